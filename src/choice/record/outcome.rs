//! The result of one use of a host.

use std::time::Duration;

use super::Sign;
use crate::support::clock::Nanos;
use crate::values::fault::Fault;
use crate::values::score::Score;

/// What one use says about its host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Verdict {
    /// It went without error.
    Success,
    /// It failed, and the host is to blame.
    Failure,
    /// The host answered that the request was wrong. Its time says nothing of the host's speed.
    Rejected,
    /// The connection had ended before the use, or was taken out of the pool. It says nothing.
    Void,
    /// The caller left without a word. Its time is a lower bound on the host's latency.
    Abandoned,
}

/// One finished use of a host, as [`Selecter::observe`](crate::Selecter::observe) sees it.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub(crate) verdict: Verdict,
    pub(crate) score: Option<Score>,
    pub(crate) latency: Nanos,
    pub(crate) now: Nanos,
    /// How many other uses of the host were in flight when it began.
    pub(crate) queued: u32,
    pub(crate) is_long: bool,
}

impl Outcome {
    pub(crate) fn new(fault: Option<Fault>, score: Score, latency: Nanos, now: Nanos) -> Self {
        let (verdict, score) = match fault {
            None => (Verdict::Success, Some(score)),
            Some(Fault::Temporary) => (Verdict::Failure, Some(score)),
            Some(Fault::Fatal) => (Verdict::Failure, Some(Score::DOWN)),
            Some(Fault::Request) => (Verdict::Rejected, None),
            Some(Fault::Stale) => (Verdict::Void, None),
        };
        Self {
            score,
            ..Self::unscored(verdict, latency, now)
        }
    }

    pub(crate) fn unscored(verdict: Verdict, latency: Nanos, now: Nanos) -> Self {
        Self {
            verdict,
            score: None,
            latency,
            now,
            queued: 0,
            is_long: false,
        }
    }

    /// What the verdict shows by itself; `None` if the caller left without a word.
    pub(crate) fn sign(&self) -> Option<Sign> {
        match self.verdict {
            Verdict::Success | Verdict::Rejected => Some(Sign::Answer),
            Verdict::Failure => Some(Sign::Error),
            Verdict::Void => Some(Sign::Nothing),
            Verdict::Abandoned => None,
        }
    }

    /// What the use says about its host.
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// The score that went into the host's average, for a success or a failure.
    pub fn score(&self) -> Option<Score> {
        self.score
    }

    /// The time from borrowing to the reply.
    pub fn latency(&self) -> Duration {
        Duration::from_nanos(self.latency)
    }

    /// Whether the caller [said](crate::GetOptions::long) that the use is a long one. Its
    /// latency then says nothing of the host's speed.
    pub fn is_long(&self) -> bool {
        self.is_long
    }

    /// When the use ended, on the clock of [`Choice::now`](crate::select::Choice::now).
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now)
    }
}
