//! The default strategy: the host where a request is expected to cost least.
//!
//! A pick compares the [costs](cost) of up to 8 hosts, with a little noise on each time, which
//! shares the load among like hosts in proportion to their weights.
//!
//! A host that loses teaches nothing, so one pick in `TRY_EVERY` may be a *try*. It goes to a host
//! whose last reply was a surprise, if there is one. Otherwise the hosts take turns, and each uses
//! its turn if it has long gone unused, or else with a chance of the best cost over its own; so
//! tries add about the same time, however bad the host. One with a bad record gets no such
//! chance, because one good reply would prove nothing. When its try goes well it gets another at
//! once, until it fails or is cleared.

mod cost;
mod explain;
mod reuse;

use std::fmt;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;

use self::cost::{BestFigures, Cost};
use self::reuse::Reuse;
use super::{Candidate, Choice, Selecter};
use crate::choice::record::estimate::{BadCounts, TRY_SOON, longest_try_wait, slow_limit};
use crate::choice::record::{Exclusions, HostRecord, Outcome, tuning};
use crate::support::clock::Nanos;
use crate::support::sync::Striped;

/// The most hosts that one pick compares: one for each byte of a random word.
const MOST_COMPARED: usize = 8;

/// Evenly spaced quantiles of the exponential distribution, to the power 1 / `SHARPNESS`. The
/// least of several exponential draws, each divided by a weight, falls to each by its weight.
static NOISE: LazyLock<[f32; 256]> =
    LazyLock::new(|| std::array::from_fn(|index| noise_root(-((index as f32 + 0.5) / 256.0).ln())));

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
/// requests. A pick compares 8 hosts at most.
#[derive(Default)]
pub struct Adaptive {
    reuse: Striped<Reuse>,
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
        let reused = reuse.take(choice, may_try);
        reused.unwrap_or_else(|| compare(choice, may_try, reuse))
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        self.reuse.local().note_freed(host.record, outcome);
    }

    fn explain(&self, choice: &Choice<'_>, index: usize) -> Option<String> {
        explain::explain(choice, index)
    }

    fn is_strict(&self) -> bool {
        false
    }
}

/// One of the hosts that a pick compares.
#[derive(Clone, Copy)]
struct PricedHost<'a> {
    index: usize,
    host: &'a HostRecord,
    cost: Cost,
}

#[inline(never)]
fn compare(choice: &mut Choice<'_>, may_try: bool, reuse: &Reuse) -> usize {
    let (hosts, now) = (&choice.list.records, choice.now);
    let mut compared = draw_hosts(choice).map(|index| PricedHost {
        index,
        host: &hosts[index],
        cost: Cost::default(),
    });
    let compared = &mut compared[..hosts.len().min(MOST_COMPARED)];
    let best_figures = BestFigures::of(compared.iter().map(|one| one.host));
    let (mut best_time, mut is_any_special) = (f32::INFINITY, false);
    for PricedHost { host, cost, .. } in &mut *compared {
        *cost = best_figures.cost(host, now);
        best_time = best_time.min(cost.time * cost.penalty);
        is_any_special |= cost.has_bad_record() || host.signals.estimate.is_rejecting();
    }
    if choice.list.running_weights.is_empty() {
        reuse.note_comparison(best_time, may_try, now);
    }
    let winner = cheapest(choice, compared, best_time, best_figures.blocking);
    match may_try || is_any_special {
        true => instead_of(choice, compared, winner, may_try).unwrap_or(winner.index),
        false => winner.index,
    }
}

/// The indices of the hosts to compare. With fewer hosts than that, the last is repeated.
#[inline]
fn draw_hosts(choice: &mut Choice<'_>) -> [usize; MOST_COMPARED] {
    let count = choice.count();
    match count {
        ..=MOST_COMPARED => std::array::from_fn(|index| index.min(count - 1)),
        // One from each eighth, as hosts that are listed together tend to fail together.
        _ if choice.list.running_weights.is_empty() => {
            std::array::from_fn(|part| (part * count + choice.rng.below(count)) / MOST_COMPARED)
        }
        _ => std::array::from_fn(|_| choice.draw()),
    }
}

/// The host that costs least with its load and the wait for a dial. If another would win with a
/// connection ready, it is named for dialling.
#[inline]
fn cheapest<'a>(
    choice: &mut Choice<'_>,
    compared: &[PricedHost<'a>],
    best_time: f32,
    blocking: f32,
) -> PricedHost<'a> {
    // A larger fleet was drawn by weight already.
    let uses_weights = choice.count() <= MOST_COMPARED && !choice.list.running_weights.is_empty();
    let (noise, draws) = (&*NOISE, choice.rng.bits().to_le_bytes());
    let (mut best, mut best_if_ready) = ((f32::INFINITY, 0), (f32::INFINITY, 0));
    for (place, (PricedHost { host, cost, .. }, draw)) in compared.iter().zip(draws).enumerate() {
        if host.signals.estimate.is_rejecting() {
            continue;
        }
        let inverse_weight = host.signals.inverse_weight.get();
        let noise = noise[usize::from(draw)]
            * if uses_weights {
                noise_root(inverse_weight)
            } else {
                1.0
            };
        let price = (tuning::LOAD_PRICE + host.signals.estimate.congestion.get()) * best_time
            + tuning::TAIL_PRICE * blocking;
        let load = host.in_flight() as f32 * inverse_weight * price;
        let if_ready = ((cost.time + cost.slow_excess) * noise + load) * cost.penalty;
        let total = if_ready + host.signals.dial_wait.get();
        if if_ready < best_if_ready.0 {
            best_if_ready = (if_ready, place);
        }
        if total < best.0 {
            best = (total, place);
        }
    }
    choice.warm = (best_if_ready.1 != best.1).then(|| compared[best_if_ready.1].index);
    compared[best.1]
}

/// The host that gets the request although it is not the cheapest, if any does.
#[inline(never)]
fn instead_of(
    choice: &mut Choice<'_>,
    compared: &[PricedHost<'_>],
    winner: PricedHost<'_>,
    may_try: bool,
) -> Option<usize> {
    let (now, best_cost) = (choice.now, winner.cost.when_idle());
    let drawn = choice.rng.below(compared.len());
    let PricedHost { index, host, .. } = compared[drawn];
    // Quick rejections leave a host always idle, which must not win it more than its turn.
    if host.signals.estimate.is_rejecting() && passes_by_weight(choice, host) {
        return Some(index);
    }
    let is_next = |one: &PricedHost<'_>| {
        let could_win = one.cost.latency < slow_limit(best_cost);
        let is_proving = one.host.signals.estimate.passed_try() && one.cost.has_bad_record();
        is_proving && could_win || may_try && needs_check(one.host, now)
    };
    // From a random start, so that hosts that all need a check share the tries.
    let (early, late) = compared.split_at(drawn);
    let mut tried =
        (late.iter().chain(early)).find(|one| is_next(one) && can_be_tried(choice, one, &winner));
    if tried.is_none() && may_try {
        let one = &compared[(choice.rng.turn / tuning::TRY_EVERY % compared.len() as u64) as usize];
        // By the quicker of the two, or a far winner would keep a near host waiting.
        let latency = winner.cost.latency.min(one.cost.latency);
        let extra_wait = (latency * tuning::TRY_WAIT_LATENCIES) as Nanos;
        let is_owed =
            now.saturating_sub(extra_wait) > one.host.signals.estimate.try_at.load(Relaxed);
        let is_lucky = !one.cost.has_bad_record()
            && one.host.signals.load.silence(now).is_none()
            && (choice.random() as f32) < best_cost / one.cost.when_idle();
        tried = ((is_owed || is_lucky) && can_be_tried(choice, one, &winner)).then_some(one);
    }
    let PricedHost { index, host, .. } = tried?;
    host.signals
        .estimate
        .begin_try(now + longest_try_wait(host.rules.window));
    Some(*index)
}

/// Whether what is known of the host may well be overturned by one request.
fn needs_check(host: &HostRecord, now: Nanos) -> bool {
    let summary = &host.signals.estimate;
    let is_surprising = match host.signals.load.silence(now) {
        None => summary.try_at.load(Relaxed) == TRY_SOON,
        // Requests that go on and on may be listeners, which only another request can show.
        Some(silence) => {
            let patience = summary.typical_latency.get() * tuning::TRY_WAIT_LATENCIES;
            let is_endless = silence.newest_age as f32 > patience * (silence.uses as f32).powi(2);
            is_endless && summary.run() == BadCounts::default()
        }
    };
    is_surprising || host.exclusions().has(Exclusions::TRIAL)
}

/// Whether a try would cost the caller no more than the host's own time. If it would cost a long
/// dial, the host is named for dialling instead.
fn can_be_tried(choice: &mut Choice<'_>, one: &PricedHost<'_>, winner: &PricedHost<'_>) -> bool {
    let host = one.host;
    if !host.exclusions().admits()
        || host.signals.estimate.is_rejecting()
        || !passes_by_weight(choice, host)
    {
        return false;
    }
    let is_ready =
        host.signals.dial_wait.get() <= winner.host.signals.dial_wait.get() + winner.cost.time;
    if !is_ready {
        choice.warm = Some(one.index);
    }
    is_ready
}

/// Holds less often for a light host, or one meant to get next to nothing would get a full turn.
fn passes_by_weight(choice: &mut Choice<'_>, host: &HostRecord) -> bool {
    choice.random() as f32 * host.signals.inverse_weight.get() < 1.0
}
