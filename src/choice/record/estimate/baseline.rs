//! What is usual for a whole service, against which one host's run of bad uses is judged.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::choice::record::tuning;
use crate::support::sync::AtomicF32;

/// Odds stop here, so that costs stay finite and ordered.
const GREATEST_ODDS: f32 = 1e9;

/// All hosts write it without a lock. A race loses one sample of a rate, which does no harm.
#[derive(Debug, Default)]
pub(crate) struct Baseline {
    uses: AtomicU64,
    slow_rate: AtomicF32,
    failure_rate: AtomicF32,
    last_failed: AtomicBool,
}

/// Counts of requests that were slow and that failed. One that timed out is both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BadCounts {
    pub(crate) slow: u16,
    pub(crate) failed: u16,
}

impl Baseline {
    /// Adds uses, of which only the last may be slow or failed. Returns the count of all so far.
    pub(super) fn add(&self, uses: u32, is_slow: bool, is_failure: bool) -> u64 {
        let total = self.uses.fetch_add(uses.into(), Relaxed) + u64::from(uses);
        let memory = memory(total);
        let kept = (1.0 - uses as f32 / memory).max(0.0);
        for (rate, is_hit) in [(&self.slow_rate, is_slow), (&self.failure_rate, is_failure)] {
            rate.set((rate.get() * kept + f32::from(is_hit) / memory).max(least_rate()));
        }
        self.last_failed.store(is_failure, Relaxed);
        total
    }

    pub(crate) fn uses(&self) -> u64 {
        self.uses.load(Relaxed)
    }

    /// Whether the last use that was added failed, on whichever host.
    pub(super) fn last_failed(&self) -> bool {
        self.last_failed.load(Relaxed)
    }

    /// The odds that a run of bad uses means that the host has changed, and is not chance.
    ///
    /// Bad uses are less of a surprise from a host whose own rates are known to be higher.
    pub(crate) fn odds(&self, run: BadCounts, own_slow_rate: f32, own_failure_rate: f32) -> f32 {
        // The rates hold the run itself, so one bad use is left out, lest it excuse itself.
        let one_bad_use = 1.0 / memory(self.uses().max(1));
        let rate =
            |usual: &AtomicF32, own: f32| (usual.get() - one_bad_use).max(own).max(least_rate());
        // If most replies are slow, it is the typical latencies that are out of date.
        let slow_rate = rate(&self.slow_rate, own_slow_rate).min(0.5);
        let chance = slow_rate.powi(run.slow.into())
            * rate(&self.failure_rate, own_failure_rate).powi(run.failed.into());
        (1.0 / (tuning::RATE_MEMORY * chance)).min(GREATEST_ODDS)
    }
}

/// The rarest that a slow or failed request is taken to be.
fn least_rate() -> f32 {
    1.0 / (tuning::RATE_MEMORY * tuning::SINGLE_USE_ODDS)
}

/// How many uses the rates rest on.
fn memory(uses: u64) -> f32 {
    (uses as f32).min(tuning::RATE_MEMORY)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many slow requests in a row are believed, where one in `period` is slow.
    fn believed_after(period: u32) -> Option<u16> {
        let baseline = Baseline::default();
        for turn in 1..=20_000 {
            baseline.add(1, turn % period == 0, false);
        }
        (1..100).find(|&slow| baseline.odds(BadCounts { slow, failed: 0 }, 0.0, 0.0) > 1.0)
    }

    #[test]
    fn the_commoner_long_requests_are_the_more_it_takes() {
        assert_eq!(
            [u32::MAX, 100, 20, 1].map(believed_after),
            [Some(1), Some(2), Some(3), Some(11)]
        );
    }
}
