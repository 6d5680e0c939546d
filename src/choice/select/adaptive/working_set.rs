//! The few hosts that a quiet client keeps to, so that it knows them well. The idea is that of
//! Finagle's aperture balancer.
//!
//! A client that spreads a few requests over many hosts has only stale news of each. When a host
//! turns slow, every such client must find that out with requests of its own, and together they
//! swamp it. So the set has a few *places* for each request that the client has in flight, and
//! hosts outside it are used only when its members are much worse.
//!
//! A place holds a point on a line along which the hosts lie, each as long as its weight. So
//! weights hold, and the set needs no upkeep when hosts come and go. At each *turn* a newcomer
//! takes one place. Newcomers lie a golden ratio of the line apart, from a random start, which
//! reaches each of n equal hosts within 2n turns.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::{Compared, MOST_COMPARED, least};
use crate::choice::record::tuning;
use crate::choice::select::Choice;
use crate::support::clock::Nanos;
use crate::support::sync::AtomicF32;

/// A client that would need more places than this uses every host.
const MOST_PLACES: usize = 32;
/// The rest of a pick's hosts are outsiders, in case the members are all busy or bad.
const MOST_MEMBERS_COMPARED: usize = 6;
/// The outsider that may take a place.
pub(super) const NEWCOMER: usize = MOST_COMPARED - 1;
/// The golden ratio's fraction, of 2^32.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
const NO_WINNER: usize = usize::MAX;

/// Threads share it without a lock. A race loses one change of a place, which does no harm.
pub(super) struct WorkingSet {
    places: [AtomicU32; MOST_PLACES],
    turn: AtomicU32,
    next_turn_at: AtomicU64,
    /// The mean of the client's requests in flight.
    load: AtomicF32,
    last_winner: AtomicUsize,
}

/// The hosts of one pick: members from `first_place` on, and then outsiders.
pub(super) struct Lineup {
    pub(super) points: [u32; MOST_COMPARED],
    pub(super) members: usize,
    pub(super) size: usize,
    first_place: usize,
    is_turn: bool,
}

impl WorkingSet {
    pub(super) fn new(turn: u32) -> Self {
        let earlier = |place| AtomicU32::new(point_of(turn.wrapping_sub(place as u32 + 1)));
        Self {
            places: std::array::from_fn(earlier),
            turn: AtomicU32::new(turn),
            next_turn_at: AtomicU64::new(0),
            load: AtomicF32::new(0.0),
            last_winner: AtomicUsize::new(NO_WINNER),
        }
    }

    /// Whether the client's own requests in flight are too few to show how busy each host is.
    pub(super) fn is_quiet(&self, choice: &Choice<'_>) -> bool {
        self.load.get() * tuning::PLACES_PER_REQUEST < choice.count() as f32
    }

    /// The places in use; `None` if the client uses every host on offer.
    pub(super) fn places(&self, choice: &Choice<'_>) -> Option<&[AtomicU32]> {
        let size = (self.load.get().max(1.0) * tuning::PLACES_PER_REQUEST) as usize;
        // A set of nearly all the hosts would gain little, and make their shares less even.
        let is_small = 3 * size <= 2 * choice.count();
        // In a list that was shortened for one request, the points would fall on other hosts.
        if !is_small || choice.list.is_shortened {
            return None;
        }
        self.places.get(..size)
    }

    pub(super) fn lineup(&self, choice: &mut Choice<'_>, may_try: bool) -> Option<Lineup> {
        let places = self.places(choice)?;
        let size = places.len();
        let mut lineup = Lineup {
            points: std::array::from_fn(|_| choice.rng.bits() as u32),
            members: size.min(MOST_MEMBERS_COMPARED),
            size,
            first_place: choice.rng.below(size),
            is_turn: may_try || choice.now >= self.next_turn_at.load(Relaxed),
        };
        if lineup.is_turn {
            let turn = self.turn.fetch_add(1, Relaxed);
            lineup.points[NEWCOMER] = point_of(turn);
            lineup.first_place = turn as usize % size;
        }
        for member in 0..lineup.members {
            lineup.points[member] = places[(lineup.first_place + member) % size].load(Relaxed);
        }
        Some(lineup)
    }

    pub(super) fn note_winner(&self, index: Option<usize>) {
        self.last_winner.store(index.unwrap_or(NO_WINNER), Relaxed);
    }

    /// After a change of hosts it may name another, for one pick.
    pub(super) fn is_last_winner(&self, index: usize) -> bool {
        self.last_winner.load(Relaxed) == index
    }

    /// Learns the client's load from `sample`, which stands for `hosts` hosts.
    pub(super) fn note_load(&self, sample: &[Compared<'_>], hosts: usize) {
        let in_flight: usize = sample.iter().map(|one| one.host.in_flight()).sum();
        let load = (in_flight * hosts) as f32 / sample.len() as f32;
        let mean = self.load.get();
        let mean = mean + (load - mean) / tuning::LATENCY_MEMORY;
        // The floor keeps clear of slow subnormal numbers.
        self.load.set(mean.max(f32::EPSILON));
    }

    /// Gives the newcomer the place whose turn it is, or else that of a member that is far worse.
    pub(super) fn review(&self, choice: &Choice<'_>, lineup: &Lineup, compared: &[Compared<'_>]) {
        let members = &compared[..lineup.members];
        let replace = |member: usize| {
            let place = (lineup.first_place + member) % lineup.size;
            self.places[place].store(lineup.points[NEWCOMER], Relaxed);
        };
        if lineup.is_turn {
            // Members leave in order, whatever they cost, so that equal hosts have equal spells.
            replace(0);
            // However few the requests, the turns reach every host in one decay window, unless a
            // member would then have no time to be judged.
            let share = members[0].host.rules.window / (2 * choice.count() as Nanos);
            let latency = least(members.iter().map(|member| member.cost.latency));
            let wait = share.max((latency * tuning::TRY_WAIT_LATENCIES) as Nanos);
            self.next_turn_at.store(choice.now + wait, Relaxed);
            return;
        }
        let cost = |one: &Compared<'_>| one.cost.when_idle() * one.hint_factor;
        let standard = least(members.iter().map(cost)).max(cost(&compared[NEWCOMER]));
        let costs = members.iter().map(cost).enumerate();
        if let Some((worst, cost)) = costs.max_by(|(_, a), (_, b)| a.total_cmp(b))
            && cost > tuning::FAR_WORSE * standard
        {
            replace(worst);
        }
    }
}

fn point_of(turn: u32) -> u32 {
    turn.wrapping_mul(GOLDEN_STEP)
}
