//! Time as a plain number, read from tokio's clock so that tests can pause it.

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

/// The longest that any duration may be, so that no deadline overflows.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// A span in nanoseconds, or a moment as the span since a [`Clock`] started.
pub(crate) type Nanos = u64;

pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000 * MILLISECOND;

/// Converts a span, cutting it at a year so that sums cannot overflow.
pub(crate) fn nanos(span: Duration) -> Nanos {
    if span.as_secs() < YEAR.as_secs() {
        span.as_secs() * SECOND + Nanos::from(span.subsec_nanos())
    } else {
        YEAR.as_secs() * SECOND
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock {
    start: Instant,
}

impl Clock {
    pub(crate) fn start() -> Self {
        let start = Instant::now();
        Self { start }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        let span = Instant::now().saturating_duration_since(self.start);
        span.as_secs() * SECOND + Nanos::from(span.subsec_nanos())
    }

    pub(crate) fn instant(&self, moment: Nanos) -> Instant {
        self.start + Duration::from_nanos(moment)
    }
}

/// A timer that fires later than this shows that the process, or its runtime, was not running.
pub(crate) const TIMER_LATENESS: Duration = Duration::from_millis(20);

/// The most extra time that [`grace_after_pause`] gives.
const MAX_GRACE: Duration = Duration::from_millis(250);

/// For how long this process was not running, if a timer for `due_at` has fired only `now`.
fn pause_before(due_at: Instant, now: Instant) -> Option<Duration> {
    Some(now.saturating_duration_since(due_at)).filter(|&lateness| lateness > TIMER_LATENESS)
}

/// How much longer to wait for a reply that was due at `due_at`, if this process was not running
/// then. After a pause, timers fire before the tasks that carry a reply have had their turn.
pub(crate) fn grace_after_pause(due_at: Instant, now: Instant) -> Option<Duration> {
    pause_before(due_at, now).map(|pause| pause.min(MAX_GRACE))
}

/// Runs `work` for up to `limit`, not counting time in which this process did not run. A peer
/// is then never blamed for our own pause.
///
/// The limit is served in slices, and one whose timer fires late is served again. A pause that
/// goes unseen costs less than a slice, and at most twice the limit is served in all.
pub(crate) async fn timeout_awake<F: Future>(limit: Duration, work: F) -> Option<F::Output> {
    const SLICES: u32 = 4;
    let mut work = pin!(work);
    let (mut end, mut served) = (Instant::now(), 0);
    for _ in 0..2 * SLICES {
        end += limit.min(YEAR) / SLICES;
        if let Ok(output) = timeout_at(end, &mut work).await {
            return Some(output);
        }
        match pause_before(end, Instant::now()) {
            Some(pause) => end += pause,
            None => served += 1,
        }
        if served == SLICES {
            break;
        }
    }
    None
}
