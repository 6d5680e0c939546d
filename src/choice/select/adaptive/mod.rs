//! The default strategy: the host where a request is expected to cost least.
//!
//! A pick compares the [costs](cost) of up to 8 hosts, with a little noise on each time, which
//! shares the load among like hosts in proportion to their weights. A busy client draws them from
//! all the hosts, and a quiet one mostly from its [working set](working_set). Now and then a
//! host that lost is [tried](tries) instead.

mod cost;
mod explain;
mod hints;
mod reuse;
mod tries;
mod working_set;

use std::array::from_fn;
use std::fmt;
use std::sync::{LazyLock, OnceLock};

use self::cost::{BestFigures, Cost};
use self::reuse::Reuse;
use self::working_set::{Lineup, NEWCOMER, WorkingSet};
use super::{Candidate, Choice, Selecter};
use crate::choice::record::estimate::slow_limit;
use crate::choice::record::{HostRecord, Outcome, tuning};
use crate::support::sync::Striped;

/// The most hosts that one pick compares: one for each byte of a random word.
const MOST_COMPARED: usize = 8;

/// Evenly spaced quantiles of the exponential distribution, to the power 1 / `SHARPNESS`. The
/// least of several exponential draws, each divided by a weight, falls to each by its weight.
static NOISE: LazyLock<[f32; 256]> =
    LazyLock::new(|| from_fn(|index| noise_root(-((index as f32 + 0.5) / 256.0).ln())));

// Inlined, the power would be worked out on every pick, in case the hosts have weights.
#[inline(never)]
fn noise_root(factor: f32) -> f32 {
    factor.powf(1.0 / tuning::SHARPNESS)
}

/// Picks the host where a request is expected to cost least. It needs no tuning.
///
/// It weighs latency, requests in flight, stalls, failures, weights and callers' scores. It
/// learns how common slow and failed requests are in the whole service, and holds against a host
/// only what sets it apart. So a long request, or a fault that all hosts share, moves no traffic.
/// A host that it has passed over is tried again within half of `decay_duration`, given enough
/// requests. With few requests in flight it keeps to a few hosts at a time, and visits the rest
/// in turn. A pick compares 8 hosts at most.
#[derive(Default)]
pub struct Adaptive {
    reuse: Striped<Reuse>,
    working_set: OnceLock<WorkingSet>,
}

impl fmt::Debug for Adaptive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Adaptive").finish_non_exhaustive()
    }
}

impl Adaptive {
    /// The strategy.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Selecter for Adaptive {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        if choice.count() == 1 {
            return 0;
        }
        // By turn and not by chance, so that the processor can predict it.
        let may_try = choice.rng.turn.is_multiple_of(tuning::TRY_EVERY);
        let reuse = self.reuse.local();
        if let Some(index) = reuse.take(choice, may_try) {
            return index;
        }
        let new_set = || WorkingSet::new(choice.rng.bits() as u32);
        let set = self.working_set.get_or_init(new_set);
        compare(choice, set, may_try, reuse)
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        self.reuse.local().note_freed(host.record, outcome);
    }

    fn explain(&self, choice: &Choice<'_>, index: usize) -> Option<String> {
        explain::explain(choice, index, self.working_set.get())
    }

    fn is_strict(&self) -> bool {
        false
    }
}

/// One of the hosts that a pick compares.
struct Compared<'a> {
    index: usize,
    host: &'a HostRecord,
    /// Whether the client has a working set, and the host was drawn from outside it.
    is_outsider: bool,
    /// Its requests in flight, divided by its relative weight.
    load: f32,
    dial_wait: f32,
    cost: Cost,
    /// What the [`hints`] multiply its cost by; 1 for a busy client.
    hint_factor: f32,
}

impl<'a> Compared<'a> {
    fn new(host: &'a HostRecord, index: usize) -> Self {
        Self {
            index,
            host,
            is_outsider: false,
            load: host.in_flight() as f32 * host.signals.inverse_weight.get(),
            dial_wait: host.signals.dial_wait.get(),
            cost: Cost::default(),
            hint_factor: 1.0,
        }
    }

    /// The cost by lasting figures alone, if the host had one worker.
    fn rough_cost(&self) -> f32 {
        self.cost.latency * self.cost.run_factor * self.cost.penalty * (1.0 + self.load)
    }

    fn is_rejecting(&self) -> bool {
        self.host.signals.estimate.is_rejecting()
    }
}

// Inlined, its large stack frame would be set up for every pick that reuses a host.
#[inline(never)]
fn compare(choice: &mut Choice<'_>, set: &WorkingSet, may_try: bool, reuse: &Reuse) -> usize {
    let hosts = &choice.list.records;
    let lineup = set.lineup(choice, may_try);
    let (indices, count) = draw_hosts(choice, lineup.as_ref());
    let members = lineup.as_ref().map_or(count, |lineup| lineup.members);
    let is_quiet = set.is_quiet(choice);
    let best = BestFigures::of(indices[..count].iter().map(|&index| &*hosts[index]));
    let mut compared = indices.map(|index| Compared::new(&hosts[index], index));
    let compared = &mut compared[..count];
    for (place, one) in compared.iter_mut().enumerate() {
        one.is_outsider = place >= members;
        one.cost = best.cost(one.host, choice.now);
    }
    if is_quiet {
        hints::apply(choice, set, compared);
    }
    if choice.list.running_weights.is_empty() {
        reuse.note_comparison(best.fastest, may_try, choice.now);
    }
    let winner = &compared[cheapest(choice, compared, best.blocking, is_quiet)];
    if is_quiet {
        // Now and then all start level, so that no host is kept for good.
        set.note_winner((!may_try).then_some(winner.index));
    }

    let turn = if let Some(lineup) = &lineup {
        set.note_load(&compared[..members], lineup.size);
        set.review(choice, lineup, compared);
        NEWCOMER
    } else {
        set.note_load(compared, hosts.len());
        (choice.rng.turn / tuning::TRY_EVERY % count as u64) as usize
    };
    let turn = may_try.then_some(&compared[turn]);
    tries::instead_of(choice, compared, winner, turn).unwrap_or(winner.index)
}

/// The indices of the hosts to compare, and how many there are. The last fills any spare room.
fn draw_hosts(choice: &mut Choice<'_>, lineup: Option<&Lineup>) -> ([usize; MOST_COMPARED], usize) {
    let count = choice.count();
    let points = match lineup {
        Some(lineup) => lineup.points,
        None if count <= MOST_COMPARED => return (from_fn(|index| index.min(count - 1)), count),
        // One from each eighth, as hosts that are listed together tend to fail together.
        None => from_fn(|eighth| (eighth as u32) << 29 | choice.rng.bits() as u32 >> 3),
    };
    (points.map(|point| choice.index_at(point)), MOST_COMPARED)
}

/// The place of the host that costs least with its load and the wait for a dial. If another would
/// win with a connection ready, it is named for dialling.
fn cheapest(
    choice: &mut Choice<'_>,
    compared: &[Compared<'_>],
    blocking: f32,
    is_quiet: bool,
) -> usize {
    let best_time = least(compared.iter().map(|one| one.cost.time * one.cost.penalty));
    let is_good = |one: &&Compared<'_>| one.cost.when_idle() <= slow_limit(best_time);
    let least_load = least(compared.iter().filter(is_good).map(|one| one.load));
    // Luck and a few quick replies are no reason for a quiet client to open another connection.
    let is_ready = |one: &&Compared<'_>| is_quiet && one.dial_wait == 0.0 && !one.is_rejecting();
    let ready = compared.iter().filter(is_ready);
    let worth_a_dial = least(ready.map(Compared::rough_cost)) * tuning::DIAL_GAIN;
    let uses_weights =
        are_all_compared(choice, compared) && !choice.list.running_weights.is_empty();

    let draws = choice.rng.bits().to_le_bytes();
    let mut best = (f32::INFINITY, 0);
    let mut best_if_ready = best;
    for (place, one) in compared.iter().enumerate() {
        let needs_dial = one.dial_wait > 0.0 && one.load > 0.0;
        if one.is_rejecting() || needs_dial && one.rough_cost() > worth_a_dial {
            continue;
        }
        let mut factor = NOISE[usize::from(draws[place])] * one.hint_factor;
        if uses_weights {
            factor *= noise_root(one.host.signals.inverse_weight.get());
        }
        if one.is_outsider {
            factor *= tuning::OUTSIDER_PRICE;
        }
        let surplus = (one.load - least_load).max(0.0);
        let price = tuning::LOAD_PRICE * one.load + tuning::SURPLUS_PRICE * surplus;
        let load =
            price * best_time * one.cost.load_factor + tuning::BLOCKING_PRICE * blocking * one.load;
        let if_ready = one.cost.when_idle() * factor + load * one.cost.penalty;
        if if_ready < best_if_ready.0 {
            best_if_ready = (if_ready, place);
        }
        if if_ready + one.dial_wait < best.0 {
            best = (if_ready + one.dial_wait, place);
        }
    }
    choice.warm = (best_if_ready.1 != best.1).then(|| compared[best_if_ready.1].index);
    best.1
}

/// Whether the pick compares every host once. If not, its hosts were drawn by weight.
fn are_all_compared(choice: &Choice<'_>, compared: &[Compared<'_>]) -> bool {
    choice.count() <= MOST_COMPARED && !compared[compared.len() - 1].is_outsider
}

fn least(figures: impl Iterator<Item = f32>) -> f32 {
    figures.fold(f32::INFINITY, f32::min)
}
