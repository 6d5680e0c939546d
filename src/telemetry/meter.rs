//! What a service counts and times as it works, kept in memory until the next flush.

use super::lanes::Counts;
use super::reservoir::{Batch, Reservoir};
use crate::support::clock::Nanos;
use crate::support::random::Rng;
use crate::values::score::Score;

/// An event that is only counted.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Counter {
    /// A failed try at a dial, a failed test of a connection, or a fatal release.
    ConnFails,
    /// A failed try at getting a connection.
    GetFails,
    /// A borrow that ended in an error, whatever its cause.
    GetErrors,
    /// One of `GetErrors` whose wait ran out.
    GetTimeouts,
    /// One of `GetErrors` that was turned away early under overload. It is not in `GetTimeouts`.
    GetShed,
    /// A borrow whose caller gave up while it waited. It is not in `GetErrors`.
    GetCancelled,
    /// A loan that was dropped with no outcome, and whose connection was closed.
    ConnsDropped,
    /// A call that failed in the end, after any retries.
    CallErrors,
    /// One of `CallErrors` that ran out of time.
    CallTimeouts,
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

const TIMERS: usize = Timer::Dialled as usize + 1;
const COUNTERS: usize = Counter::Hedges as usize + 1;

/// One service's counters and timers. Recording never allocates.
#[derive(Debug)]
pub(crate) struct Meter {
    /// The timers' counts, then the counters'.
    counts: Counts<{ TIMERS + COUNTERS }>,
    reservoirs: Box<[Reservoir; TIMERS]>,
}

impl Meter {
    /// Keeps at most `sample_rate` of the timings. Counts are always exact.
    pub(crate) fn new(sample_rate: f64, seed: u64) -> Self {
        let mut rng = Rng::new(seed);
        let reservoir = |_| Reservoir::new(sample_rate, rng.bits());
        Self {
            counts: Counts::default(),
            reservoirs: Box::new(std::array::from_fn(reservoir)),
        }
    }

    /// A `get_conn` succeeded after `delay`. `score` is called only if the event is sampled.
    pub(crate) fn lent(&self, delay: Nanos, score: impl FnOnce() -> Option<Score>) {
        self.time(Timer::Lent, delay, score);
    }

    /// A connection was released or dropped.
    #[inline]
    pub(crate) fn returned(&self, held: Nanos) {
        self.time(Timer::Returned, held, || None);
    }

    /// A `get_conn` waited because the hosts were full.
    pub(crate) fn queued(&self, wait: Nanos) {
        self.time(Timer::Queued, wait, || None);
    }

    /// A dial succeeded.
    pub(crate) fn dialled(&self, took: Nanos) {
        self.time(Timer::Dialled, took, || None);
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.counts.raise(TIMERS + counter as usize);
    }

    fn time(&self, timer: Timer, span: Nanos, score: impl FnOnce() -> Option<Score>) {
        let serial = self.counts.raise(timer as usize);
        self.reservoirs[timer as usize].offer(serial, span, score);
    }

    /// How often `counter` has been counted.
    pub(super) fn counted(&self, counter: Counter) -> u64 {
        self.counts.total(TIMERS + counter as usize)
    }

    /// How many events `timer` has seen.
    pub(super) fn timed(&self, timer: Timer) -> u64 {
        self.counts.total(timer as usize)
    }

    /// Moves the samples of `timer` into `batch`.
    pub(super) fn drain(&self, timer: Timer, batch: &mut Batch) {
        self.reservoirs[timer as usize].drain(|| self.timed(timer), batch);
    }
}
