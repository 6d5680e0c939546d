//! How a use ended. This is decided here, once, for the host's record, for blame and for overload.
//!
//! The result of a use is the caller's, if it reports an error. Otherwise it is what the driver
//! saw, and only failing that is it the caller's success, or nothing at all.
//!
//! A drop alone is ambiguous: some programs end every use so, and in others it means that the
//! caller was cut off. A drop that tells less than the program's uses usually do is the latter.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::Relaxed};

use crate::choice::record::Sign;
use crate::pooling::queue::Finish;
use crate::support::clock::{MILLISECOND, Nanos};
use crate::values::fault::Fault;
use crate::values::score::Score;

/// A caller who is cut off in mid-exchange after this long is taken to have timed out.
const LONG_SILENCE: Nanos = 250 * MILLISECOND;
/// The warning about dropped connections takes at least this many of them.
const DROPS_TO_WARN: u64 = 20;

/// What the borrower says of its use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Report {
    Outcome(Option<Fault>, Score),
    /// Nothing. It may have finished, met an error or been cancelled.
    Dropped,
    /// It ended with an error that is not known to be the driver's.
    OwnError,
    /// Its work was cancelled.
    Cancelled,
    /// Its work was cancelled at the caller's deadline.
    TimedOut,
    /// Its work outlasted the limit that the caller set for any one host.
    TooSlow,
}

/// A use's fault, if any, and its score.
pub(super) type UseResult = (Option<Fault>, Score);

/// `seen` is the driver's evidence: whether it saw the use end, and then with what fault.
pub(super) fn result(report: Report, seen: Option<Option<Fault>>) -> Option<UseResult> {
    match (report, seen) {
        // A wrong request that the caller took in its stride leaves its score standing.
        (Report::Outcome(None, _), Some(Some(fault))) if fault != Fault::Request => {
            Some((Some(fault), Score::DOWN))
        }
        (Report::Outcome(fault, score), _) => Some((fault, score)),
        (Report::TooSlow, _) => Some((Some(Fault::Fatal), Score::DOWN)),
        (_, Some(None)) => Some((None, Score::UP)),
        (_, Some(fault)) => Some((fault, Score::DOWN)),
        (_, None) => None,
    }
}

/// How much a use's ending tells, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// Dropped with no result, perhaps in mid-exchange.
    Dirty,
    /// Dropped with no result, but between exchanges.
    Clean,
    /// With a result, from the caller or the driver.
    Reported,
}

impl Ending {
    pub(super) fn of(report: Report, has_result: bool, is_clean: bool) -> Self {
        match report {
            Report::Cancelled | Report::TimedOut | Report::TooSlow => Self::Dirty,
            Report::Dropped if !has_result && is_clean => Self::Clean,
            Report::Dropped if !has_result => Self::Dirty,
            Report::Dropped | Report::OwnError | Report::Outcome(..) => Self::Reported,
        }
    }
}

/// What a use shows of its host, and of its caller.
pub(super) struct Meaning {
    pub(super) sign: Sign,
    pub(super) finish: Finish,
}

/// The most telling way in which this program's uses have ended well.
#[derive(Debug, Default)]
pub(super) struct UsualEnding(AtomicU8);

impl UsualEnding {
    /// `sign` is what the use's result shows, if it has one.
    #[inline]
    pub(super) fn interpret(
        &self,
        report: Report,
        ending: Ending,
        sign: Option<Sign>,
        latency: Nanos,
    ) -> Meaning {
        let usual = self.0.load(Relaxed);
        let is_unusual = (ending as u8) < usual;
        let sign = match (sign, report) {
            (Some(sign @ (Sign::Answer | Sign::Nothing)), _) => sign,
            (_, Report::TimedOut | Report::TooSlow) => Sign::Timeout,
            (Some(sign), _) => sign,
            (None, Report::OwnError) => Sign::Doubt,
            (None, _) if !is_unusual => Sign::Answer,
            (None, _) if ending == Ending::Dirty && latency >= LONG_SILENCE => Sign::Timeout,
            (None, _) => Sign::Dropped,
        };
        if sign == Sign::Answer && ending as u8 > usual {
            self.0.fetch_max(ending as u8, Relaxed);
        }
        let finish = match report {
            Report::Cancelled | Report::TimedOut | Report::TooSlow => Finish::OutOfTime,
            _ if !is_unusual => Finish::InTime,
            _ if ending == Ending::Clean => Finish::Unclear,
            _ => Finish::OutOfTime,
        };
        Meaning { sign, finish }
    }
}

/// Notices a program that gets no pooling, because it drops connections that may be dirty.
#[derive(Debug, Default)]
pub(super) struct DropWatch {
    opened: AtomicU64,
    dropped: AtomicU64,
    has_warned: AtomicBool,
}

impl DropWatch {
    pub(super) fn note_opened(&self) {
        self.opened.fetch_add(1, Relaxed);
    }

    /// A connection is closed because its first borrower dropped it.
    pub(super) fn note_dropped(&self, service: &str) {
        let dropped = self.dropped.fetch_add(1, Relaxed) + 1;
        let is_most = dropped >= DROPS_TO_WARN && 2 * dropped > self.opened.load(Relaxed);
        if is_most && !self.has_warned.swap(true, Relaxed) {
            tracing::warn!(
                service,
                "most connections are closed after one use, because they are dropped without a \
                 release; use `run`, call `release`, implement `Driver::is_clean`, or set \
                 `keep_on_drop`"
            );
        }
    }
}
