//! The figures of an [`Estimate`](super::Estimate) that a pick reads, without a lock.
//!
//! Each is read by itself, so a pick may see some from before a use ended and some from after.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::baseline::BadCounts;
use super::recent::Recent;
use crate::support::clock::Nanos;
use crate::support::sync::AtomicF32;

/// In place of the time of the next try: the last reply was a surprise, so check it soon.
pub(crate) const TRY_SOON: Nanos = 0;

/// Times are in nanoseconds.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    /// The recent mean latency, for people and other strategies; 0 while unknown.
    pub(crate) mean_latency: AtomicF32,
    /// Until the host [is measured](Self::is_measured), this is only a lower bound.
    pub(crate) typical_latency: AtomicF32,
    /// The same, but less during a warm-up.
    pub(crate) credited_latency: AtomicF32,
    /// The typical latency without a queue.
    pub(crate) unloaded_latency: AtomicF32,
    /// How uneven the replies are, from 0 to 1; about 0.2 for work that varies by half.
    pub(crate) spread: AtomicF32,
    pub(crate) recent: Recent,
    pub(crate) harm: RateRange,
    pub(crate) slow_rate: RateRange,
    /// The mean time of the slow replies.
    pub(crate) slow_time: AtomicF32,
    /// What each request in flight adds to the mean, by making slow replies likelier.
    pub(crate) blocking: AtomicF32,
    /// The fastest reply of the run; infinite if all of it failed.
    pub(crate) run_fastest: AtomicF32,
    run: AtomicU32,
    /// When the host is owed a request, whatever its cost.
    pub(crate) try_at: AtomicU64,
    pub(super) is_measured: AtomicBool,
    pub(super) is_rejecting: AtomicBool,
    pub(super) is_being_tried: AtomicBool,
    pub(super) passed_try: AtomicBool,
}

/// The least and the greatest that a rate is likely to be.
#[derive(Debug)]
pub(crate) struct RateRange {
    pub(crate) least: AtomicF32,
    pub(crate) greatest: AtomicF32,
}

impl Default for RateRange {
    fn default() -> Self {
        Self {
            least: AtomicF32::new(0.0),
            greatest: AtomicF32::new(1.0),
        }
    }
}

impl RateRange {
    pub(super) fn set(&self, (least, greatest): (f32, f32)) {
        self.least.set(least);
        self.greatest.set(greatest);
    }
}

impl Summary {
    /// Whether a success has been timed.
    pub(crate) fn is_measured(&self) -> bool {
        self.is_measured.load(Relaxed)
    }

    /// Whether the host has lately called every request wrong.
    pub(crate) fn is_rejecting(&self) -> bool {
        self.is_rejecting.load(Relaxed)
    }

    /// Whether the host's last use was a try, and went well.
    pub(crate) fn passed_try(&self) -> bool {
        self.passed_try.load(Relaxed)
    }

    /// The bad uses since the last ordinary reply.
    pub(crate) fn run(&self) -> BadCounts {
        let run = self.run.load(Relaxed);
        BadCounts {
            slow: run as u16,
            failed: (run >> 16) as u16,
        }
    }

    pub(super) fn set_run(&self, run: BadCounts) {
        self.run
            .store(u32::from(run.failed) << 16 | u32::from(run.slow), Relaxed);
    }

    /// Notes that the host is given a try. Its end sets the next; `or_else_at` is for one that
    /// never ends.
    pub(crate) fn begin_try(&self, or_else_at: Nanos) {
        self.try_at.store(or_else_at, Relaxed);
        self.passed_try.store(false, Relaxed);
        self.is_being_tried.store(true, Relaxed);
    }
}
