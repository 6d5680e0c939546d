//! What a service counts and times as it works, kept in memory until the next flush.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::reservoir::{Batch, Reservoir};
use crate::clock::Nanos;
use crate::random::Dice;
use crate::score::Score;
use crate::sync::Striped;

/// An event that is only counted.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// A failed try at a dial, a failed test of a connection, or a fatal release.
    ConnFails,
    /// A failed try at getting a connection.
    GetFails,
    /// A further try by `call`, after a failure.
    Retries,
    /// A further try by `call`, beside a slow one.
    Hedges,
}

/// An event that is counted and timed.
#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    Lent,
    Returned,
    Queued,
    Dialled,
}

#[derive(Debug, Default)]
struct Tally {
    counters: [AtomicU64; Counter::Hedges as usize + 1],
    timers: [AtomicU64; Timer::Dialled as usize + 1],
}

/// One service's counters and timers. Recording never allocates.
#[derive(Debug)]
pub(crate) struct Meter {
    tallies: Striped<Tally>,
    reservoirs: Box<[Reservoir; Timer::Dialled as usize + 1]>,
}

impl Meter {
    /// Keeps at most `sample_rate` of the timings. Counts are always exact.
    pub(crate) fn new(sample_rate: f64, seed: u64) -> Self {
        let mut dice = Dice::new(seed);
        let reservoir = |_| Reservoir::new(sample_rate, dice.bits());
        Self {
            tallies: Striped::default(),
            reservoirs: Box::new(std::array::from_fn(reservoir)),
        }
    }

    /// A `get_conn` succeeded after `delay`. `score` is called only if the event is sampled.
    #[inline]
    pub(crate) fn lent(&self, delay: Nanos, score: impl FnOnce() -> Option<Score>) {
        self.time(Timer::Lent, delay, score);
    }

    /// A connection was released or dropped.
    #[inline]
    pub(crate) fn returned(&self, held: Nanos) {
        self.time(Timer::Returned, held, || None);
    }

    /// A `get_conn` waited because the hosts were full.
    #[inline]
    pub(crate) fn queued(&self, wait: Nanos) {
        self.time(Timer::Queued, wait, || None);
    }

    /// A dial succeeded.
    pub(crate) fn dialled(&self, took: Nanos) {
        self.time(Timer::Dialled, took, || None);
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.tallies.local().counters[counter as usize].fetch_add(1, Relaxed);
    }

    #[inline]
    fn time(&self, timer: Timer, span: Nanos, score: impl FnOnce() -> Option<Score>) {
        let serial = self.tallies.local().timers[timer as usize].fetch_add(1, Relaxed);
        self.reservoirs[timer as usize].offer(serial, span, score);
    }

    /// How often `counter` has been counted.
    pub(super) fn counted(&self, counter: Counter) -> u64 {
        let read = |tally: &Tally| tally.counters[counter as usize].load(Relaxed);
        self.tallies.iter().map(read).sum()
    }

    /// How many events `timer` has seen.
    pub(super) fn timed(&self, timer: Timer) -> u64 {
        let read = |tally: &Tally| tally.timers[timer as usize].load(Relaxed);
        self.tallies.iter().map(read).sum()
    }

    /// Moves the samples of `timer` into `batch`.
    pub(super) fn drain(&self, timer: Timer, batch: &mut Batch) {
        self.reservoirs[timer as usize].drain(|| self.timed(timer), batch);
    }
}
