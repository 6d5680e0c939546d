//! A bounded, uniform sample of one timer's events.
//!
//! Each event draws a random ticket and is kept if the ticket is under a limit. When the buffer
//! fills, the limit is halved and applied to what is already there, so early and late events
//! have the same chance. A second of `n` events takes the lock about `CAPACITY × log n` times.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::support::clock::Nanos;
use crate::support::random::scramble;
use crate::support::sync::Mutex;
use crate::values::score::Score;

/// The most samples that a timer holds between flushes.
pub(super) const CAPACITY: usize = 128;
const TICKETS: u64 = 1 << 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub(super) span: Nanos,
    /// NaN when there is none.
    score: f32,
    ticket: u32,
}

impl Sample {
    pub(super) fn score(&self) -> Option<f32> {
        (!self.score.is_nan()).then_some(self.score)
    }
}

/// The samples of one flush.
#[derive(Debug, Default)]
pub(super) struct Batch {
    pub(super) samples: Vec<Sample>,
    /// How many events the samples stand for; never fewer than there are samples.
    pub(super) events: u64,
}

impl Batch {
    /// Each sample with the events that it stands for. Those are whole numbers, because
    /// statsd_exporter drops any fraction. They differ by at most 1, and add up to `events`.
    pub(super) fn weighted(&self) -> impl Iterator<Item = (&Sample, u64)> {
        let before = |index: usize| self.events * index as u64 / self.samples.len() as u64;
        let samples = self.samples.iter().enumerate();
        samples.map(move |(index, sample)| (sample, before(index + 1) - before(index)))
    }
}

#[derive(Debug)]
pub(super) struct Reservoir {
    gate: Gate,
    full_limit: u64,
    store: Mutex<Store>,
}

/// What every event reads, on a cache line that keeping a sample does not write.
#[derive(Debug)]
#[repr(align(128))]
struct Gate {
    limit: AtomicU64,
    salt: u64,
}

#[derive(Debug)]
struct Store {
    samples: Vec<Sample>,
    /// The events that earlier batches stood for.
    reported: u64,
}

impl Reservoir {
    pub(super) fn new(sample_rate: f64, salt: u64) -> Self {
        let full_limit = (sample_rate * TICKETS as f64).ceil() as u64;
        let limit = AtomicU64::new(full_limit);
        let samples = Vec::with_capacity(CAPACITY);
        Self {
            gate: Gate { limit, salt },
            full_limit,
            store: Mutex::new(Store {
                samples,
                reported: 0,
            }),
        }
    }

    /// Offers an event, which `serial` tells apart from the others on its thread.
    pub(super) fn offer(&self, serial: u64, span: Nanos, score: impl FnOnce() -> Option<Score>) {
        let ticket = scramble(serial.wrapping_add(self.gate.salt)) as u32;
        if u64::from(ticket) < self.gate.limit.load(Relaxed) {
            self.keep(ticket, span, score());
        }
    }

    #[cold]
    #[inline(never)]
    fn keep(&self, ticket: u32, span: Nanos, score: Option<Score>) {
        let mut store = self.store.lock();
        let mut limit = self.gate.limit.load(Relaxed);
        while store.samples.len() == CAPACITY {
            limit /= 2;
            self.gate.limit.store(limit, Relaxed);
            store.samples.retain(|kept| u64::from(kept.ticket) < limit);
        }
        if u64::from(ticket) < limit {
            let score = score.map_or(f32::NAN, |score| score.value() as f32);
            store.samples.push(Sample {
                span,
                score,
                ticket,
            });
        }
    }

    /// Moves the samples into `batch`. `total` counts all events so far.
    pub(super) fn drain(&self, total: impl FnOnce() -> u64, batch: &mut Batch) {
        let mut store = self.store.lock();
        self.gate.limit.store(self.full_limit, Relaxed);
        let events = total().saturating_sub(store.reported);
        // An event that raced the last flush was counted there, and its sample came late.
        let most = usize::try_from(events).unwrap_or(usize::MAX);
        store.samples.truncate(most);
        batch.samples.clear();
        batch.samples.append(&mut store.samples);
        // Events with no sample to stand for them wait for the next one.
        batch.events = if batch.samples.is_empty() { 0 } else { events };
        store.reported += batch.events;
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn flush(reservoir: &Reservoir, serials: Range<u64>) -> Batch {
        let total = serials.end;
        serials.for_each(|serial| reservoir.offer(serial, serial, || None));
        let mut batch = Batch::default();
        reservoir.drain(|| total, &mut batch);
        batch
    }

    #[test]
    fn a_flood_is_sampled_evenly_within_the_bound() {
        let mut quarters = [0; 4];
        for salt in 0..20 {
            let reservoir = Reservoir::new(1.0, scramble(salt));
            let batch = flush(&reservoir, 0..40_000);
            assert!((CAPACITY / 3..=CAPACITY).contains(&batch.samples.len()));
            assert_eq!(batch.events, 40_000);
            assert_eq!(reservoir.store.lock().samples.capacity(), CAPACITY);
            for sample in &batch.samples {
                quarters[sample.span as usize / 10_000] += 1;
            }
        }
        let mean = quarters.iter().sum::<i32>() / 4;
        let is_even = quarters.iter().all(|n| (n - mean).abs() < mean / 8);
        assert!(is_even, "{quarters:?}");
    }

    #[test]
    fn every_event_is_kept_again_after_a_flood() {
        let reservoir = Reservoir::new(1.0, 1);
        flush(&reservoir, 0..10_000);
        let batch = flush(&reservoir, 10_000..10_100);
        assert_eq!((batch.samples.len(), batch.events), (100, 100));
    }

    #[test]
    fn events_without_a_sample_are_counted_with_the_next() {
        let reservoir = Reservoir::new(0.01, 1);
        let batches = (0..2_000).map(|serial| (serial, flush(&reservoir, serial..serial + 1)));
        let (mut counted, mut kept) = (0, 0);
        for (serial, batch) in batches.filter(|(_, batch)| !batch.samples.is_empty()) {
            counted += batch.events;
            kept += 1;
            assert_eq!(counted, serial + 1);
        }
        assert!((8..40).contains(&kept), "{kept}");
    }

    #[test]
    fn a_sample_that_raced_a_flush_is_not_counted_twice() {
        let reservoir = Reservoir::new(1.0, 1);
        let mut batch = Batch::default();
        reservoir.offer(0, 5, || None);
        reservoir.drain(|| 2, &mut batch);
        reservoir.offer(1, 5, || None);
        reservoir.drain(|| 2, &mut batch);
        assert_eq!((batch.samples.len(), batch.events), (0, 0));
    }
}
