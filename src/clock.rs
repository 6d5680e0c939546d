//! Time as a plain number, read from tokio's clock so that tests can pause it.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::YEAR;

/// A span in nanoseconds, or a moment as the span since a [`Clock`] started.
pub(crate) type Nanos = u64;

pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000 * MILLISECOND;

/// Converts a span, cutting it at a year so that sums cannot overflow.
#[inline]
pub(crate) fn nanos(span: Duration) -> Nanos {
    match span.as_secs() < YEAR.as_secs() {
        true => span.as_secs() * SECOND + Nanos::from(span.subsec_nanos()),
        false => YEAR.as_secs() * SECOND,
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
