//! Racing a slow attempt against a second one. When to do so follows from a running percentile of
//! hedged calls' latencies, and a budget ("The Tail at Scale", Dean and Barroso).

use std::pin::pin;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::support::clock::{Nanos, nanos};
use crate::support::sync::Mutex;
use crate::values::budget::RetryBudget;

/// Each doubling of latency is split into `1 << STEP_BITS` buckets.
const STEP_BITS: u32 = 3;
const BUCKETS: usize = 64 << STEP_BITS;
/// The percentile is first known after this many calls, and then renewed as often.
const REVIEW_EVERY: u32 = 32;
/// Counts are halved at this total, so that old calls fade.
const MEMORY: u32 = 2048;

/// What an attempt's result is worth, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Merit {
    /// Another host may do better.
    Failure,
    /// The same, but with an answer that the caller can use if none does.
    #[cfg(feature = "http")]
    Refusal,
    /// An error that any host would give.
    Final,
    Success,
}

pub(crate) struct Hedger {
    budget: RetryBudget,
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

    /// Runs `first` and, if it is slow, a second attempt beside it. Gives the first result that
    /// the other could not better, or else the better of the two. The loser is cancelled.
    ///
    /// `prepare` is called when the hedge is due, and may decline. If the budget then allows, its
    /// future borrows from another host, and gives the second attempt.
    pub(crate) async fn race<T, Borrow, Second>(
        &self,
        first: impl Future<Output = T>,
        prepare: impl FnOnce() -> Option<Borrow>,
        mut judge: impl FnMut(&T) -> Merit,
    ) -> T
    where
        Borrow: Future<Output = Option<Second>>,
        Second: Future<Output = T>,
    {
        let began_at = Instant::now();
        let mut judge = |result: &T| {
            let merit = judge(result);
            if merit == Merit::Success {
                self.observe(nanos(began_at.elapsed()));
            }
            merit
        };
        self.budget.deposit();
        let mut first = pin!(first);
        let hedge = async {
            let delay = Duration::from_nanos(self.delay()?);
            sleep(delay).await;
            let borrow = prepare()?;
            if !self.budget.try_withdraw() {
                return None;
            }
            Some(self.watch(borrow.await?, delay))
        };
        let mut second = pin!(tokio::select! {
            biased;
            result = &mut first => {
                judge(&result);
                return result;
            }
            Some(second) = hedge => second,
        });
        let (earlier, was_first) = tokio::select! {
            biased;
            result = &mut first => (result, true),
            result = &mut second => (result, false),
        };
        let merit = judge(&earlier);
        if merit >= Merit::Final {
            return earlier;
        }
        let later = if was_first { second.await } else { first.await };
        if judge(&later) < merit {
            earlier
        } else {
            later
        }
    }

    /// Runs a hedge. One that is as slow as the first attempt suggests overload, which a burst of
    /// saved-up hedges would only deepen.
    async fn watch<T>(&self, hedge: impl Future<Output = T>, delay: Duration) -> T {
        let mut hedge = pin!(hedge);
        if let Ok(result) = timeout(delay, &mut hedge).await {
            return result;
        }
        self.budget.forfeit();
        hedge.await
    }

    /// How long a first attempt may take before it is hedged; `None` until that is known.
    fn delay(&self) -> Option<Nanos> {
        self.latencies.lock().delay
    }

    /// Takes in a first attempt's latency, or the time that it had run when it lost.
    fn observe(&self, latency: Nanos) {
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
