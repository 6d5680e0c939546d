//! The default strategy: the host where a request is expected to cost least.
//!
//! A host's cost is the product of these, which are added as [levels](Level):
//! - its mean latency, or the time that it has been stalled if that is longer;
//! - a factor for its requests in flight;
//! - a penalty for doing more harm than another host, beyond chance;
//! - noise, which spreads load over hosts of about equal cost, in proportion to weight.
//!
//! A host that keeps losing is owed a try now and then, on a schedule kept with its estimate.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use super::aperture::Aperture;
use super::shortcut::Shortcut;
use super::{Candidate, Choice, Selecter};
use crate::clock::Nanos;
use crate::random::mix;
use crate::record::estimate::{Concerns, DOUBLING, Level, float, harm_level, harm_of, level};
use crate::record::{Member, Outcome, Standing};
use crate::sync::Striped;

/// The most hosts that one pick compares.
pub(super) const BREADTH: usize = 8;
/// What each request in flight adds to the cost, as a share of it.
const LOAD: f32 = 0.5;
/// Beyond this many, each adds half as much: a host that holds so many serves them side by side.
const DEEP_LOAD: f32 = 8.0;
/// A host's chance is in proportion to its weight over its cost to this power.
const SHARPNESS: Level = 8;
/// Tries take at most one in this many of the requests that a random pick would send.
const RETRY_ODDS: u64 = 4;
/// A prime, so that a caller who takes turns in a steady pattern cannot miss every try.
const RETRY_CYCLE: u64 = 31;
/// The doublings of unlikelihood that a streak of failures may reach unpunished.
const STREAK_ALLOWANCE: Level = 9 * DOUBLING;
/// Penalties are raised to this power while a sound host is idle.
const SLACK: Level = 2;
/// About the lead of a host that fails one request in four over one that fails none.
const GREAT_LEAD: Level = 13 * DOUBLING / 4;
const GREATEST_PENALTY: Level = 32 * DOUBLING;
/// A decay window shorter than this many requests is too short to retry slow hosts in.
const SHORTEST_WINDOW: f32 = 32.0;
/// Such a service retries a host after this many requests' time instead.
const SLOW_RETRY: f32 = 256.0;

/// The levels of 256 evenly spaced quantiles of the exponential distribution. The least of
/// such draws, each divided by a weight, falls to each in proportion to its weight.
static NOISE: [Level; 256] = {
    let (mut table, mut index, mut quantile) = ([0; 256], 0, 0.5 / 256.0);
    while index < 256 {
        table[index] = level(quantile);
        // The quantile is -ln(1 - p), so it grows by 1 / (1 - p).
        index += 1;
        quantile += 1.0 / (256.0 - index as f32);
    }
    table
};

/// Picks the host where a request is expected to cost least. It needs no tuning.
///
/// It weighs latency, requests in flight, stalls, failures, weights and callers' scores.
/// Failures and scores are judged beside the other hosts', so a fault that all share moves
/// no traffic, and one bad reply is forgiven. A host that it has passed over is tried again
/// within half of `decay_duration`, given enough requests. A pick looks at 8 hosts at most.
#[derive(Default)]
pub struct Adaptive {
    shortcuts: Striped<Shortcut>,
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
        let shortcut = self.shortcuts.local();
        shortcut
            .take(choice)
            .unwrap_or_else(|| compare(choice, shortcut))
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        self.shortcuts.local().note_freed(host.member, outcome);
    }

    fn is_strict(&self) -> bool {
        false
    }
}

/// What comparing a field of hosts found.
struct Winner {
    index: usize,
    /// A host that would have won with a connection ready.
    warm: Option<usize>,
    /// The least pace in the field, unless it called for care.
    least_pace: Option<f32>,
}

#[inline(never)]
fn compare(choice: &mut Choice<'_>, shortcut: &Shortcut) -> usize {
    let (count, is_weighted) = (choice.count(), !choice.lineup.running_weights.is_empty());
    let aperture = Aperture::of(choice).filter(|_| !is_weighted);
    let winner = match count {
        ..=BREADTH => Field::new(choice, count, is_weighted).winner(|lane| lane),
        _ => winner_of_many(choice, aperture, is_weighted),
    };
    shortcut.set_par(winner.least_pace.filter(|_| !is_weighted), choice.now);
    choice.warm = winner.warm;
    // By turn and not by chance, so that the processor can predict it.
    if !(choice.dice.turn % RETRY_CYCLE).is_multiple_of(RETRY_ODDS) {
        return winner.index;
    }
    let bits = choice.dice.bits();
    let other = match aperture {
        Some(aperture) => aperture.draw(bits),
        None => (((bits >> 32) * count as u64) >> 32) as usize,
    };
    let gauges = &choice.lineup.members[other].gauges;
    let is_owed = choice.now >= gauges.estimate.retry_at.load(Relaxed);
    if is_owed || gauges.standing.has(Standing::TRIAL) {
        return retry(choice, other, winner.index);
    }
    winner.index
}

/// The winner among hosts drawn from more than can be compared.
fn winner_of_many(
    choice: &mut Choice<'_>,
    aperture: Option<Aperture>,
    is_weighted: bool,
) -> Winner {
    let winner_of = |choice: &mut Choice<'_>, drawn: [usize; BREADTH]| {
        Field::new(choice, BREADTH, false).winner(|lane| drawn[lane % BREADTH])
    };
    if let Some(aperture) = aperture {
        let bits = choice.dice.bits();
        let drawn = std::array::from_fn(|lane| aperture.index(lane, bits >> (8 * lane)));
        let winner = winner_of(choice, drawn);
        // Keeping to a few hosts must never be what makes a request queue.
        if choice.lineup.members[winner.index].in_flight() == 0 {
            return winner;
        }
    }
    let drawn = match is_weighted {
        true => std::array::from_fn(|_| choice.draw()),
        false => one_from_each_part(choice.count(), choice.dice.bits()),
    };
    winner_of(choice, drawn)
}

/// A random index from each eighth of `count`, so that hosts listed together, which tend
/// to fail together, never make up the whole field.
#[inline]
fn one_from_each_part(count: usize, bits: u64) -> [usize; BREADTH] {
    let mut bits = bits | 1;
    std::array::from_fn(|part| {
        bits = bits.wrapping_mul(0xd134_2543_de82_ef95);
        let point = (part as u64) << 32 | bits >> 32;
        ((point * count as u64) >> 32) as usize / BREADTH
    })
}

/// Gives the request to `owed` in place of `winner`, if that is still worth it.
#[cold]
fn retry(choice: &mut Choice<'_>, owed: usize, winner: usize) -> usize {
    let (member, now) = (&choice.lineup.members[owed], choice.now);
    let (gauges, best) = (&member.gauges, &choice.lineup.members[winner].gauges);
    let (pace, window) = (best.estimate.pace.get(), member.rules.window);
    let retry_at = gauges.estimate.retry_at.load(Relaxed);
    let is_too_soon = pace * SHORTEST_WINDOW > float(window)
        && retry_at > 0
        && float(now.saturating_sub(retry_at)) < pace * SLOW_RETRY;
    // Tries follow weight too, or a host meant to get next to nothing would get its turn.
    let is_too_light = choice.random() as f32 * gauges.lightness.get() > 1.0;
    if is_too_soon || is_too_light || !gauges.standing.admits() {
        return winner;
    }
    if gauges.dial_wait.get() > best.dial_wait.get() + pace {
        choice.warm = Some(owed);
        return winner;
    }
    // The end of the try sets the next. This is for one that never ends.
    gauges.estimate.retry_at.store(now + window / 2, Relaxed);
    owed
}

/// The hosts that one pick compares, each in a lane.
struct Field<'a> {
    members: &'a [std::sync::Arc<Member>],
    lanes: usize,
    now: Nanos,
    noise: u64,
    /// False when the lanes were drawn by weight already.
    uses_weights: bool,
}

impl<'a> Field<'a> {
    #[inline]
    fn new(choice: &mut Choice<'a>, lanes: usize, uses_weights: bool) -> Self {
        Self {
            members: &choice.lineup.members,
            lanes,
            now: choice.now,
            noise: choice.dice.bits(),
            uses_weights,
        }
    }

    /// Finds the cheapest host.
    #[inline(always)]
    fn winner(&self, index: impl Fn(usize) -> usize) -> Winner {
        let (mut best, mut concerns) = (Level::MAX, Concerns::default());
        let mut least_pace = f32::INFINITY;
        for lane in 0..self.lanes {
            let member = &self.members[index(lane)];
            let pace = member.gauges.estimate.pace.get();
            least_pace = if pace < least_pace { pace } else { least_pace };
            concerns = concerns.union(member.gauges.estimate.concerns());
            let cost = self.expected_time(member, pace);
            best = best.min(self.bid(lane, member, level(cost)));
        }
        let winner = &self.members[index(lane_of(best))];
        let is_plain = concerns == Concerns::default() && winner.rules.computer.is_none();
        if is_plain && winner.gauges.dial_wait.get() == 0.0 {
            return Winner {
                index: index(lane_of(best)),
                warm: None,
                least_pace: Some(least_pace),
            };
        }
        self.winner_with_care(&std::array::from_fn(index))
    }

    /// The same, allowing for harm, dials and hosts that have not been measured.
    #[inline(never)]
    fn winner_with_care(&self, indices: &[usize; BREADTH]) -> Winner {
        let lanes = || {
            indices[..self.lanes]
                .iter()
                .map(|&index| &*self.members[index])
        };
        let mut harms = [(0, 0); BREADTH];
        let mut is_any_serving = false;
        let (mut fastest, mut standard) = (f32::INFINITY, harm_level(1.0));
        for (member, harm) in lanes().zip(&mut harms) {
            let estimate = &member.gauges.estimate;
            *harm = self.harm_range(member);
            is_any_serving |= !estimate.concerns().is_rejecting();
            if estimate.concerns().is_measured() {
                fastest = fastest.min(estimate.pace.get());
                standard = standard.min(harm.1);
            }
        }
        let fastest = if fastest.is_finite() { fastest } else { 1.0 };
        let (mut penalties, mut has_slack) = ([0; BREADTH], false);
        for ((member, harm), owed) in lanes().zip(harms).zip(&mut penalties) {
            *owed = penalty(harm.0, member.gauges.estimate.concerns().streak(), standard);
            has_slack |= *owed == 0 && member.gauges.in_flight.load(Relaxed) == 0;
        }
        let (mut best, mut best_if_warm) = (Level::MAX, Level::MAX);
        for (lane, (member, penalty)) in lanes().zip(penalties).enumerate() {
            let gauges = &member.gauges;
            // A host that has not been measured is taken to match the fastest.
            let time = self.expected_time(member, gauges.estimate.pace.get().max(fastest));
            // While sound hosts are all busy, shunning the rest too hard would swamp them.
            let mut penalty = if has_slack { SLACK * penalty } else { penalty };
            if gauges.estimate.concerns().is_rejecting() && is_any_serving {
                // Quick rejections leave it always idle, which must not win it more than its turn.
                let has_turn = (mix(self.noise) >> 32) as usize % self.lanes == lane;
                penalty += if has_turn { -DOUBLING } else { 2 * DOUBLING };
            }
            let bid = |time| self.bid(lane, member, level(time) + penalty);
            best_if_warm = best_if_warm.min(bid(time));
            best = best.min(bid(time + gauges.dial_wait.get()));
        }
        let (index, warm) = (indices[lane_of(best)], indices[lane_of(best_if_warm)]);
        Winner {
            index,
            warm: (warm != index).then_some(warm),
            least_pace: None,
        }
    }

    /// The levels of the least and the greatest harm that the host is likely to do.
    #[inline]
    fn harm_range(&self, member: &Member) -> (Level, Level) {
        let estimate = &member.gauges.estimate;
        let range = (
            estimate.concerns().least_harm(),
            estimate.greatest_harm.load(Relaxed),
        );
        if member.rules.computer.is_none() {
            return range;
        }
        let computed = member
            .score(self.now)
            .map(|score| harm_level(harm_of(score.value())));
        computed.map_or(range, |harm| (harm.max(range.0), harm.max(range.1)))
    }

    #[inline(always)]
    fn expected_time(&self, member: &Member, pace: f32) -> f32 {
        let gauges = &member.gauges;
        let in_flight = gauges.in_flight.load(Relaxed);
        let load = in_flight.wrapping_add(gauges.streaming.load(Relaxed));
        if load == 0 {
            return pace;
        }
        let load = load as i32 as f32;
        let silence = self.now.saturating_sub(gauges.progress_at.load(Relaxed));
        let stall = float(if in_flight > 0 { silence } else { 0 });
        let time = if stall > pace { stall } else { pace };
        let load = load * gauges.lightness.get();
        time * (1.0 + LOAD / 2.0 * (load + if load < DEEP_LOAD { load } else { DEEP_LOAD }))
    }

    /// `cost` with noise, and with the lane in the lowest bits, so that the least bid names it.
    #[inline(always)]
    fn bid(&self, lane: usize, member: &Member, cost: Level) -> Level {
        let mut noise = NOISE[usize::from((self.noise >> (8 * lane)) as u8)];
        if self.uses_weights {
            noise += level(member.gauges.lightness.get());
        }
        (cost * SHARPNESS + noise) & -(BREADTH as Level) | lane as Level
    }
}

#[inline]
fn lane_of(bid: Level) -> usize {
    bid as usize % BREADTH
}

/// What a host's harm adds to its cost, when the best host's is at most `standard`.
#[inline]
fn penalty(least_harm: Level, streak: u8, standard: Level) -> Level {
    // It steepens, so that a slight lead in harm is weighed against speed and a great one is not.
    let lead = (least_harm - standard).max(0);
    let for_rate = lead * 5 / 4 + 4 * (lead - GREAT_LEAD).max(0);
    // Where others fail too, streaks come by chance all day, so the standard is overstated.
    let unlikelihood = Level::from(streak) * (harm_level(1.0) - standard * 7 / 5);
    (for_rate + (unlikelihood - STREAK_ALLOWANCE).max(0)).min(GREATEST_PENALTY)
}
