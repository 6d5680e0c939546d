//! When to send a second attempt: a running percentile of hedged calls' latencies, and a
//! budget ("The Tail at Scale", Dean and Barroso).

use crate::support::clock::Nanos;
use crate::support::sync::Mutex;
use crate::values::budget::RetryBudget;

/// Each doubling of latency is split into `1 << STEP_BITS` buckets.
const STEP_BITS: u32 = 3;
const BUCKETS: usize = 64 << STEP_BITS;
/// The percentile is first known after this many calls, and then renewed as often.
const REVIEW_EVERY: u32 = 32;
/// Counts are halved at this total, so that old calls fade.
const MEMORY: u32 = 2048;

pub(crate) struct Hedger {
    pub(crate) budget: RetryBudget,
    percentile: f64,
    latencies: Mutex<Histogram>,
}

#[derive(Default)]
struct Histogram {
    /// Empty until a call is hedged.
    counts: Vec<u32>,
    total: u32,
    unreviewed: u32,
    delay: Option<Nanos>,
}

impl Hedger {
    pub(super) fn new(percentile: f64, share: f64) -> Self {
        Self {
            budget: RetryBudget::of(share, 0.0),
            percentile,
            latencies: Mutex::default(),
        }
    }

    /// How long a first attempt may take before it is hedged; `None` until that is known.
    pub(crate) fn delay(&self) -> Option<Nanos> {
        self.latencies.lock().delay
    }

    /// Takes in a first attempt's latency, or the time that it had run when it lost.
    pub(crate) fn observe(&self, latency: Nanos) {
        let histogram = &mut *self.latencies.lock();
        histogram.counts.resize(BUCKETS, 0);
        histogram.counts[bucket_of(latency)] += 1;
        histogram.total += 1;
        histogram.unreviewed += 1;
        if histogram.unreviewed < REVIEW_EVERY {
            return;
        }
        histogram.unreviewed = 0;
        let wanted = f64::from(histogram.total) * self.percentile;
        let mut seen = 0;
        let bucket = histogram.counts.iter().position(|count| {
            seen += count;
            f64::from(seen) >= wanted
        });
        histogram.delay = bucket.map(end_of);
        if histogram.total >= MEMORY {
            histogram.counts.iter_mut().for_each(|count| *count /= 2);
            histogram.total = histogram.counts.iter().sum();
        }
    }
}

fn bucket_of(latency: Nanos) -> usize {
    let latency = latency.max(1 << STEP_BITS);
    let shift = latency.ilog2() - STEP_BITS;
    ((u64::from(shift) << STEP_BITS) + (latency >> shift)) as usize
}

/// The least latency that lies beyond `bucket`.
fn end_of(bucket: usize) -> Nanos {
    let steps = 1 << STEP_BITS;
    ((steps + bucket % steps + 1) as Nanos) << (bucket / steps - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_ends_within_an_eighth_of_its_latencies() {
        for latency in [8, 9, 15, 16, 1_000, 50_000, 10_000_000, 1 << 55] {
            let end = end_of(bucket_of(latency));
            assert!(
                end > latency && end <= latency + latency / 8,
                "{latency}: {end}"
            );
        }
    }

    #[test]
    fn the_delay_follows_the_percentile_when_latency_moves() {
        let hedger = Hedger::new(0.9, 0.05);
        assert_eq!(hedger.delay(), None);
        for scale in [1_000, 100_000, 10] {
            (0..20_000).for_each(|n| hedger.observe((n * 37 % 100 + 1) * scale));
            let delay = hedger.delay().unwrap() / scale;
            assert!((88..=104).contains(&delay), "{delay} at scale {scale}");
        }
    }
}
