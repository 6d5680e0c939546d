//! When a dial is started.
//!
//! A host dials when it has more demand than dials under way. Demand is its waiting callers or,
//! with none, its minimum of open connections, a probe, or a redial after a failure.
//!
//! | The last dial | Dials at once | Pause before the next |
//! |---|---|---|
//! | succeeded | 1, and [`WIDENING`] times as many after each success, up to `max_dials` | none |
//! | stalled | one more, where dials are usually quick | none |
//! | failed | 1 | `retry_delay` for `conn_retries` tries, then doubling up to `max_backoff` |
//! | found the server full | 1 | doubling up to [`LONGEST_FULL_PAUSE`] |
//!
//! Starting with one dial means that a spike which returned connections can absorb leaves few
//! new ones behind. No number of callers shortens a back-off below [`URGENT_PAUSE`].

use super::Limits;
use crate::support::clock::{MILLISECOND, Nanos, SECOND, nanos};
use crate::support::random::Rng;

/// A dial with no answer for this long has stalled, and callers look to other hosts.
pub(crate) const DIAL_STALL: Nanos = 250 * MILLISECOND;
/// The longest pause between failed dials while callers have no other host.
const URGENT_PAUSE: Nanos = 500 * MILLISECOND;
/// The longest pause between dials to a server that is full.
const LONGEST_FULL_PAUSE: Nanos = SECOND;
/// The first pause of a back-off, as a multiple of `retry_delay`.
const FIRST_BACKOFF: u64 = 5;
const WIDENING: usize = 4;
/// Each pause is shortened by up to this share, so that clients do not redial in step.
const JITTER: f64 = 0.25;

/// One dial under way.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    began_at: Nanos,
    epoch: u64,
    is_stalled: bool,
    pub(super) generation: u64,
}

/// What a failed dial says of the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DialFailure {
    /// It may succeed at once.
    Transient,
    /// It would fail too, as after a timeout.
    Lasting,
    /// It will fail until someone mends it, as with a wrong password.
    Permanent,
    /// The server, or this process, has no room for another connection. Nothing is broken.
    Full,
}

#[derive(Debug, Default)]
pub(super) struct DialLimiter {
    pending: usize,
    /// Those of the pending that have outlasted [`DIAL_STALL`].
    stalled: usize,
    /// How many may be pending beyond the first.
    extra_width: usize,
    /// Moves on with each result that counts, so that an older dial's failure does not.
    epoch: u64,
    /// A dial has stalled, and none has succeeded since it began.
    is_silent: bool,
    /// Failures in a row, and refusals for lack of room in a row. One of them is 0.
    failures: u32,
    refusals: u32,
    /// `None` once it is worth waiting for another try, whatever the last one did.
    last_failure: Option<DialFailure>,
    failing_since: Nanos,
    failed_at: Nanos,
    retry_at: Nanos,
    usual_time: Option<Nanos>,
}

impl DialLimiter {
    pub(super) fn pending(&self) -> usize {
        self.pending
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failures > 0
    }

    pub(super) fn failing_since(&self) -> Option<Nanos> {
        self.is_failing().then_some(self.failing_since)
    }

    pub(super) fn is_troubled(&self) -> bool {
        self.is_failing() || self.is_silent
    }

    /// Whether the last dial found no room.
    pub(super) fn was_refused(&self) -> bool {
        self.refusals > 0
    }

    /// Whether a dial for one more caller would be of no use, for lack of room at the server.
    pub(super) fn is_server_full(&self, now: Nanos) -> bool {
        self.was_refused() && (self.pending > 0 || now < self.retry_at)
    }

    fn is_lasting(&self) -> bool {
        self.last_failure == Some(DialFailure::Lasting) || self.is_permanent()
    }

    pub(super) fn is_permanent(&self) -> bool {
        self.last_failure == Some(DialFailure::Permanent)
    }

    pub(super) fn is_unreachable(&self, limits: &Limits) -> bool {
        self.failures >= limits.conn_retries
    }

    /// Whether the host has used up the attempts that a caller would wait for.
    pub(super) fn is_exhausted(&self, limits: &Limits) -> bool {
        self.is_lasting() || self.failures >= limits.conn_retries + limits.get_attempts - 1
    }

    pub(super) fn retry_at(&self) -> Nanos {
        self.retry_at
    }

    pub(super) fn has_fresh_dial(&self) -> bool {
        self.pending > self.stalled
    }

    /// How long a dial takes, once one has succeeded.
    pub(super) fn usual_time(&self) -> Option<Nanos> {
        self.usual_time
    }

    /// How many dials to start now, or else when to ask again.
    pub(super) fn plan(
        &mut self,
        background: usize,
        callers: usize,
        now: Nanos,
        limits: &Limits,
    ) -> Result<usize, Nanos> {
        // Where dials are quick, one that stalls is probably lost, and callers get another.
        let is_quick = self.usual_time.is_none_or(|usual| 2 * usual < DIAL_STALL);
        let lost = if is_quick { self.stalled } else { 0 };
        let needed = (background.saturating_sub(self.pending))
            .max(callers.saturating_sub(self.pending - lost));
        if needed == 0 && self.pending == 0 {
            self.extra_width = 0;
        }
        if !self.is_failing() && !self.was_refused() {
            let most = (1 + self.extra_width + lost.min(1)).min(limits.max_dials);
            return Ok(needed.min(most.saturating_sub(self.pending)));
        }
        if needed == 0 || self.pending > 0 {
            Ok(0)
        } else if now < self.retry_at {
            Err(self.retry_at)
        } else {
            Ok(1)
        }
    }

    pub(super) fn begin(&mut self, generation: u64, now: Nanos) -> Attempt {
        self.pending += 1;
        Attempt {
            began_at: now,
            epoch: self.epoch,
            is_stalled: false,
            generation,
        }
    }

    pub(super) fn stall(&mut self, attempt: &mut Attempt) {
        attempt.is_stalled = true;
        self.stalled += 1;
        // A full server may hold a newcomer for a while before it says so.
        self.is_silent |= attempt.epoch == self.epoch && !self.was_refused();
    }

    /// Ends an attempt that has no result.
    pub(super) fn cancel(&mut self, attempt: &Attempt) {
        self.pending -= 1;
        self.stalled -= usize::from(attempt.is_stalled);
        self.is_silent &= self.stalled > 0;
        debug_assert!(self.stalled <= self.pending);
    }

    /// Returns how long the dial took.
    pub(super) fn succeed(&mut self, attempt: &Attempt, now: Nanos, limits: &Limits) -> Nanos {
        self.cancel(attempt);
        let took = now.saturating_sub(attempt.began_at);
        self.usual_time = Some(self.usual_time.map_or(took, |usual| (3 * usual + took) / 4));
        self.extra_width = ((self.extra_width + 1) * WIDENING).min(limits.max_dials) - 1;
        self.clear();
        took
    }

    /// Forgets every failure.
    pub(super) fn clear(&mut self) {
        self.epoch += 1;
        self.failures = 0;
        self.refusals = 0;
        self.last_failure = None;
        self.is_silent = false;
    }

    pub(super) fn fail(
        &mut self,
        attempt: &Attempt,
        failure: DialFailure,
        now: Nanos,
        limits: &Limits,
        rng: &mut Rng,
    ) {
        self.cancel(attempt);
        // A dial that began beside one that succeeded still shows that no room is left.
        let is_news = failure == DialFailure::Full && !self.is_failing() && !self.was_refused();
        if attempt.epoch != self.epoch && !is_news {
            return;
        }
        let delay = nanos(limits.retry_delay);
        let backoff =
            |doublings: u32| (FIRST_BACKOFF * delay).saturating_mul(1 << doublings.min(40));
        let pause = if failure == DialFailure::Full {
            let refusals = self.refusals;
            self.clear();
            self.refusals = refusals.saturating_add(1);
            backoff(refusals).min(LONGEST_FULL_PAUSE.max(delay))
        } else {
            if !self.is_failing() {
                self.failing_since = now;
            }
            self.last_failure = Some(failure);
            self.failures = self.failures.saturating_add(1);
            let mut least_pause = 0;
            if self.is_lasting() {
                self.failures = self.failures.max(limits.conn_retries);
                least_pause = URGENT_PAUSE;
            }
            self.epoch += 1;
            self.refusals = 0;
            let redials = self.failures.checked_sub(limits.conn_retries);
            redials.map_or(delay, backoff).max(least_pause)
        };
        self.extra_width = 0;
        self.failed_at = now;
        self.retry_at = now + rng.shorten(pause.min(nanos(limits.max_backoff)), JITTER);
    }

    /// One of our connections has closed, which leaves a full server room for another.
    pub(super) fn note_room(&mut self) {
        if self.was_refused() {
            self.retry_at = 0;
        }
    }

    /// Brings the next dial forward, because a caller has no other host.
    pub(super) fn hurry(&mut self, limits: &Limits) {
        let pause = URGENT_PAUSE.max(nanos(limits.retry_delay));
        self.retry_at = self.retry_at.min(self.failed_at + pause);
    }

    /// Allows a dial at once, and makes it worth waiting for: what failed may have been mended.
    pub(super) fn forgive(&mut self, limits: &Limits) {
        self.failures = self.failures.min(limits.conn_retries);
        self.last_failure = None;
        self.retry_at = 0;
        // A dial that is under way began before the mending, so its failure is no news.
        self.epoch += u64::from(self.is_failing());
    }
}
