//! What one more request should cost at a host, beside the others that a pick compares.
//!
//! ```text
//! time = latency × (1 + QUEUE_PRICE × spread) × run factor
//! cost = (time + slow excess + the price of its load) × penalty
//! ```
//!
//! A request that is only on its way to a far host delays no other, and one in a queue does. A
//! queue makes replies uneven and distance does not, so their spread tells the two apart, whichever
//! client made the queue. Load is priced in the *best* host's time, so the busier all hosts are,
//! the more load alone decides.

use crate::choice::record::estimate::{BadCounts, Summary, slow_limit};
use crate::choice::record::{HostRecord, tuning};
use crate::support::clock::Nanos;

/// The best that the hosts of one pick show, figure by figure. Times are in nanoseconds.
pub(super) struct BestFigures {
    /// The least typical latency that has been measured, if any has.
    pub(super) fastest: f32,
    /// The least of the hosts' greatest likely rates.
    harm: f32,
    slow_rate: f32,
    /// The latency, without a queue, of the host that does least harm.
    sound_latency: f32,
    /// The typical latency of the host that is slow least often, and the time of its slow replies.
    steady_latency: f32,
    steady_slow_time: f32,
    /// The hosts' mean, as what blocks one is mostly the kind of request that all get.
    pub(super) blocking: f32,
}

/// The parts of a host's cost that do not depend on its load.
#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    /// The latency that the host is credited with.
    pub(super) latency: f32,
    /// How many times slower it may be now, because it is stalled or has just gone wrong.
    pub(super) run_factor: f32,
    /// The latency with the price of queueing, times that factor.
    pub(super) time: f32,
    /// The price of its surplus of slow replies.
    pub(super) slow_excess: f32,
    /// The factor for doing more harm than the best host; 1 if it does not.
    pub(super) penalty: f32,
    /// What each request in flight counts for: less if it is mostly in transit, and more if the
    /// host has slowed.
    pub(super) load_factor: f32,
}

impl BestFigures {
    pub(super) fn of<'a>(hosts: impl Iterator<Item = &'a HostRecord>) -> Self {
        let mut best = Self {
            fastest: f32::INFINITY,
            harm: 1.0,
            slow_rate: 1.0,
            sound_latency: 0.0,
            steady_latency: 0.0,
            steady_slow_time: 0.0,
            blocking: 0.0,
        };
        let mut count = 0.0;
        for host in hosts {
            let summary = &host.signals.estimate;
            if summary.is_measured() {
                best.fastest = best.fastest.min(summary.typical_latency.get());
            }
            let slow_rate = summary.slow_rate.greatest.get();
            if slow_rate < best.slow_rate {
                best.slow_rate = slow_rate;
                best.steady_latency = summary.typical_latency.get();
                best.steady_slow_time = summary.slow_time.get();
            }
            best.blocking += summary.blocking.get();
            count += 1.0;
            let harm = summary.harm.greatest.get();
            if harm < best.harm {
                best.harm = harm;
                best.sound_latency = summary.unloaded_latency.get();
            }
        }
        best.blocking /= count;
        if best.fastest.is_infinite() {
            best.fastest = tuning::RESOLUTION;
        }
        best
    }

    pub(super) fn cost(&self, host: &HostRecord, now: Nanos) -> Cost {
        let summary = &host.signals.estimate;
        // A host that has not been measured is taken to match the fastest.
        let floor = if summary.is_measured() {
            0.0
        } else {
            self.fastest
        };
        let latency = summary.credited_latency.get().max(floor);
        let run_factor = run_factor(host, summary.typical_latency.get().max(floor), now);
        let spread = summary.spread.get();
        let queue_factor = 1.0 + tuning::QUEUE_PRICE * spread;
        let mut time = latency * queue_factor * run_factor;
        // Time that is all work and queueing has a spread of about a quarter.
        let at_work = (4.0 * spread + self.fastest / latency).min(1.0);
        // A host that has slowed by more than its spread explains has little room for requests.
        let former = summary.unloaded_latency.get().max(floor);
        let crowding = (latency / slow_limit(former * queue_factor)).max(1.0);
        let mut penalty = 1.0;
        let harm = summary.harm.least.get();
        if harm > self.harm {
            let lead = harm - self.harm;
            // A failed request has to be made again, elsewhere and later.
            let retries = 1.0 / (1.0 - lead).max(f32::EPSILON);
            // The more the best host fails too, the less a given lead means.
            let price = tuning::FAILURE_PRICE * lead / (harm + tuning::SLIGHT_LEAD);
            penalty = (1.0 + price) * retries * retries;
            // So failing quickly earns nothing, unless the lead is too slight to count.
            time += (self.sound_latency - time).max(0.0) * price.min(1.0);
        }
        Cost {
            latency,
            run_factor,
            time,
            slow_excess: self.slow_excess(summary),
            penalty,
            load_factor: at_work * crowding,
        }
    }

    /// A far host's distance hides some replies that would be slow at a near one. So a surplus
    /// must show in time as well as in number, and only what the steadiest host would call slow
    /// too is a tail.
    fn slow_excess(&self, summary: &Summary) -> f32 {
        let (rate, time) = (summary.slow_rate.least.get(), summary.slow_time.get());
        if rate <= self.slow_rate {
            return 0.0;
        }
        let lead = rate - self.slow_rate * (self.steady_slow_time / time).max(1.0);
        let tail = (time - slow_limit(self.steady_latency)).max(0.0);
        lead.max(0.0) * (time + tuning::TAIL_PRICE * tail)
    }
}

impl Cost {
    /// Whether the host's rates count against it, which only a run of good uses can undo.
    pub(super) fn has_bad_record(&self) -> bool {
        self.penalty > 1.0 || self.slow_excess > 0.0
    }

    /// The cost of the host with nothing in flight.
    pub(super) fn when_idle(&self) -> f32 {
        (self.time + self.slow_excess) * self.penalty
    }
}

/// How many times slower than `typical` the host may be now, by its run of bad uses and its
/// overdue requests: as slow as those show, but by no more than the odds that they are no chance.
fn run_factor(host: &HostRecord, typical: f32, now: Nanos) -> f32 {
    let summary = &host.signals.estimate;
    let mut run = summary.run();
    let mut shown = summary.run_fastest.get();
    let is_overdue = |age: Nanos| age as f32 > slow_limit(typical);
    let silence = host.signals.load.silence(now);
    if let Some(silence) = silence.filter(|silence| is_overdue(silence.length)) {
        let length = silence.length as f32;
        shown = if run == BadCounts::default() {
            length
        } else {
            shown.max(length)
        };
        let overdue = (silence.uses - u32::from(!is_overdue(silence.newest_age))).max(1);
        let overdue = u16::try_from(overdue).unwrap_or(u16::MAX);
        run.slow = run.slow.saturating_add(overdue);
    }
    if run == BadCounts::default() {
        return 1.0;
    }
    let baseline = &host.rules.baseline;
    let odds = baseline.odds(run, summary.slow_rate.least.get(), summary.harm.least.get());
    (shown / typical).min(odds).max(1.0)
}
