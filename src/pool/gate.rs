//! The pace of dials to one host.
//!
//! A burst starts with one dial, and each success that still finds callers waiting widens
//! it: a spike that returned connections can absorb leaves few new ones behind. While dials
//! fail there is one at a time, with a back-off that no number of callers shortens below
//! [`URGENT_PAUSE`].

use super::Limits;
use crate::clock::{MILLISECOND, Nanos, nanos};
use crate::random::Dice;

/// How long a caller waits on one host's dial or test before it tries another.
pub(crate) const PATIENCE: Nanos = 250 * MILLISECOND;
/// The longest pause between dials while callers have no other host.
const URGENT_PAUSE: Nanos = 500 * MILLISECOND;
const WIDENING: usize = 4;
const JITTER: f64 = 0.25;

/// One dial under way.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attempt {
    began_at: Nanos,
    epoch: u64,
    is_stalled: bool,
}

#[derive(Debug, Default)]
pub(crate) struct DialGate {
    pending: usize,
    /// Those of the pending that have outlasted [`PATIENCE`].
    stalled: usize,
    /// How many may be pending, less 1.
    breadth: usize,
    /// Moves on with each result that counts, so that an older dial's failure does not.
    epoch: u64,
    /// A dial has stalled, and none has succeeded since it began.
    is_silent: bool,
    failures: u32,
    /// The last failure was of a kind that a prompt retry will not cure.
    is_final: bool,
    failing_since: Nanos,
    failed_at: Nanos,
    retry_at: Nanos,
    typical: Option<Nanos>,
}

impl DialGate {
    #[inline]
    pub(crate) fn pending(&self) -> usize {
        self.pending
    }

    #[inline]
    pub(crate) fn is_failing(&self) -> bool {
        self.failures > 0
    }

    pub(crate) fn failing_since(&self) -> Option<Nanos> {
        self.is_failing().then_some(self.failing_since)
    }

    #[inline]
    pub(crate) fn is_troubled(&self) -> bool {
        self.is_failing() || self.is_silent
    }

    pub(crate) fn is_unreachable(&self, limits: &Limits) -> bool {
        self.failures >= limits.conn_retries
    }

    /// Whether the host has used up the attempts that a caller would wait for.
    pub(crate) fn is_hopeless(&self, limits: &Limits) -> bool {
        self.is_final || self.failures >= limits.conn_retries + limits.get_attempts - 1
    }

    pub(crate) fn retry_at(&self) -> Nanos {
        self.retry_at
    }

    pub(crate) fn has_young_dial(&self) -> bool {
        self.pending > self.stalled
    }

    /// How long a dial takes, once one has succeeded.
    #[inline]
    pub(crate) fn typical(&self) -> Option<Nanos> {
        self.typical
    }

    /// How many dials to start now, or else when to ask again.
    pub(crate) fn plan(
        &mut self,
        background: usize,
        callers: usize,
        now: Nanos,
        limits: &Limits,
    ) -> Result<usize, Nanos> {
        // Where dials are quick, one that stalls is probably lost, and callers get another.
        let is_quick = self.typical.is_none_or(|typical| 2 * typical < PATIENCE);
        let lost = if is_quick { self.stalled } else { 0 };
        let needed = (background.saturating_sub(self.pending))
            .max(callers.saturating_sub(self.pending - lost));
        if needed == 0 && self.pending == 0 {
            self.breadth = 0;
        }
        if !self.is_failing() {
            let most = (1 + self.breadth + lost.min(1)).min(limits.max_dials);
            return Ok(needed.min(most.saturating_sub(self.pending)));
        }
        match needed > 0 && self.pending == 0 {
            true if now < self.retry_at => Err(self.retry_at),
            may_dial => Ok(usize::from(may_dial)),
        }
    }

    pub(crate) fn begin(&mut self, now: Nanos) -> Attempt {
        self.pending += 1;
        Attempt {
            began_at: now,
            epoch: self.epoch,
            is_stalled: false,
        }
    }

    pub(crate) fn stall(&mut self, attempt: &mut Attempt) {
        attempt.is_stalled = true;
        self.stalled += 1;
        self.is_silent |= attempt.epoch == self.epoch;
    }

    /// Every attempt ends here, before its result, if it has one, is given.
    pub(crate) fn end(&mut self, attempt: &Attempt) {
        self.pending -= 1;
        self.stalled -= usize::from(attempt.is_stalled);
        self.is_silent &= self.stalled > 0;
    }

    /// Returns how long the dial took.
    pub(crate) fn succeed(&mut self, attempt: &Attempt, now: Nanos, limits: &Limits) -> Nanos {
        let took = now.saturating_sub(attempt.began_at);
        self.typical = Some(
            self.typical
                .map_or(took, |typical| (3 * typical + took) / 4),
        );
        self.breadth = ((self.breadth + 1) * WIDENING).min(limits.max_dials) - 1;
        self.clear();
        took
    }

    pub(crate) fn clear(&mut self) {
        self.epoch += 1;
        (self.failures, self.is_final, self.is_silent) = (0, false, false);
    }

    pub(crate) fn fail(
        &mut self,
        attempt: &Attempt,
        is_final: bool,
        now: Nanos,
        limits: &Limits,
        dice: &mut Dice,
    ) {
        if attempt.epoch != self.epoch {
            return;
        }
        if !self.is_failing() {
            self.failing_since = now;
        }
        let least = if is_final { limits.conn_retries } else { 1 };
        self.failures = self.failures.saturating_add(1).max(least);
        (self.epoch, self.breadth) = (self.epoch + 1, 0);
        (self.is_final, self.failed_at) = (is_final, now);
        let delay = nanos(limits.retry_delay);
        let pause = match self.failures.checked_sub(limits.conn_retries) {
            None => delay,
            Some(redials) => (5 * delay).saturating_mul(1 << redials.min(40)),
        };
        let pause = if is_final {
            pause.max(URGENT_PAUSE)
        } else {
            pause
        };
        self.retry_at = now + dice.shorten(pause.min(nanos(limits.max_backoff)), JITTER);
    }

    /// Brings the next dial forward, because a caller has no other host.
    pub(crate) fn hurry(&mut self, limits: &Limits) {
        let pause = URGENT_PAUSE.max(nanos(limits.retry_delay));
        self.retry_at = self.retry_at.min(self.failed_at + pause);
    }

    /// Allows a dial at once, and makes it worth waiting for: what failed may have been mended.
    pub(crate) fn forgive(&mut self, limits: &Limits) {
        self.failures = self.failures.min(limits.conn_retries);
        (self.is_final, self.retry_at) = (false, 0);
    }
}
