//! Decides what a caller waits for: a dial to one host, the first connection that any
//! frees, or nothing, because no host can serve.

use std::sync::Arc;

use super::hunt::{Hunt, Setback};
use super::seat::{Lease, Seat};
use super::shared::Shared;
use super::wait::PickedSeat;
use super::wants::{Bond, Squeeze, Wants};
use crate::address::Address;
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::error::GetErrorKind;
use crate::pool::{Outlook, PATIENCE};
use crate::record::Standing;
use crate::roster::{Found, Room};

pub(super) enum Plan<D: Driver> {
    Take(Lease<D>),
    Wait(Wants<D>),
    /// Another caller got there first.
    Again,
    Fail(GetErrorKind),
}

/// What a search saw of the hosts that it passed over.
#[derive(Default)]
struct Seen {
    /// One that may mend or break with nothing to say so.
    strained: bool,
    /// When the first of those breaks, if nothing happens before.
    breaks_at: Option<Nanos>,
    /// One that only `max_total_conns` keeps from dialling.
    capped: bool,
    /// One with a connection that will come back.
    lending: bool,
}

pub(super) struct Planner<'a, D: Driver> {
    shared: &'a Shared<D>,
    /// The host that dials for the caller, and when the caller loses patience with it.
    target: Option<(PickedSeat<D>, Nanos)>,
    has_moved: bool,
    /// When a host that failed the caller's test becomes better than hosts that are full.
    relents_at: Option<Nanos>,
    /// Why the caller fails if its time runs out.
    excuse: GetErrorKind,
    pub(super) found_full: bool,
}

impl<'a, D: Driver> Planner<'a, D> {
    pub(super) fn new(shared: &'a Shared<D>) -> Self {
        Self {
            shared,
            target: None,
            has_moved: false,
            relents_at: None,
            excuse: GetErrorKind::Timeout,
            found_full: false,
        }
    }

    /// `first` is the selecter's pick, if it has been asked already.
    pub(super) fn plan(
        &mut self,
        hunt: &Hunt<'_, D::Error>,
        first: Option<PickedSeat<D>>,
        is_queued: bool,
    ) -> Plan<D> {
        let (shared, now) = (self.shared, hunt.now);
        if shared.is_closed() {
            return Plan::Fail(GetErrorKind::Closed);
        }
        if is_queued && now >= hunt.deadline {
            return Plan::Fail(self.excuse);
        }
        self.excuse = GetErrorKind::Timeout;
        if let Some(picked) = first {
            let is_open = picked.seat.member.standing().admits()
                && self.room(&picked.seat, hunt, false, &mut Seen::default()) == Room::Open;
            if is_open {
                return self.aim(picked, hunt, is_queued, &Seen::default());
            }
            picked.seat.warm(now);
        }
        if let Some(picked) = self.ready_host(hunt) {
            self.has_moved = true;
            return self.aim(picked, hunt, is_queued, &Seen::default());
        }
        if let Some(plan) = self.stay(hunt) {
            return plan;
        }
        let mut seen = Seen::default();
        let mut found = self.search(hunt, false, &mut seen);
        let relents_at = *self.relents_at.get_or_insert(now + PATIENCE);
        let is_lenient = match found {
            _ if hunt.setbacks.is_empty() => false,
            Found::Host(_) => false,
            Found::Full { .. } => now >= relents_at,
            Found::Nothing => true,
        };
        if is_lenient {
            found = self.search(hunt, true, &mut seen);
        }
        if matches!(found, Found::Full { .. }) && seen.capped && !seen.lending {
            // No connection will come back, so a host must be given one.
            let room = |seat: &Arc<Seat<D>>| match self.outlook(seat, now) {
                Outlook::Broken => Room::Skip,
                _ if self.shuns(seat, hunt, is_lenient) => Room::Skip,
                _ if seat.squeeze() == Squeeze::None => Room::Full,
                _ => Room::Open,
            };
            found = shared.roster.search(hunt.options, now, room);
        }
        self.has_moved |= self.target.take().is_some();
        let mut wants = match found {
            Found::Host(picked) => return self.aim(picked, hunt, is_queued, &seen),
            Found::Full { rank, anyway } => self.roam(rank, anyway, hunt, &seen),
            Found::Nothing => match self.hold_out(hunt) {
                Ok(wants) => wants,
                Err(kind) => return Plan::Fail(kind),
            },
        };
        wants.avoid = self.avoided(hunt, is_lenient);
        if !is_lenient && !hunt.setbacks.is_empty() {
            wants.wake_at = wants.wake_at.min(relents_at);
        }
        self.wait(wants, hunt)
    }

    /// A host with an idle connection, for a caller who has waited too long to wait on a dial.
    fn ready_host(&self, hunt: &Hunt<'_, D::Error>) -> Option<PickedSeat<D>> {
        let may_be_pinned = match &self.target {
            Some((target, _)) => target.is_pinned,
            None => hunt.options.key.is_some(),
        };
        if may_be_pinned || hunt.now < hunt.started + PATIENCE {
            return None;
        }
        let room = |seat: &Arc<Seat<D>>| match self.outlook(seat, hunt.now) {
            _ if self.shuns(seat, hunt, false) => Room::Skip,
            Outlook::Ready => Room::Open,
            Outlook::Broken => Room::Skip,
            Outlook::Open | Outlook::Full | Outlook::Strained => Room::Full,
        };
        match self.shared.roster.search(hunt.options, hunt.now, room) {
            Found::Host(picked) if !picked.anyway => Some(picked),
            _ => None,
        }
    }

    /// A lenient look gives another chance to a host that was to blame for a failed test.
    fn rules_out(&self, setback: &Setback<D::Error>, is_lenient: bool) -> bool {
        setback.count >= self.shared.limits.get_attempts || setback.is_blamed && !is_lenient
    }

    fn shuns(&self, seat: &Seat<D>, hunt: &Hunt<'_, D::Error>, is_lenient: bool) -> bool {
        let setback = hunt.setback(&seat.member.address);
        setback.is_some_and(|setback| self.rules_out(setback, is_lenient))
    }

    /// The hosts that a waiter must not be handed: it would be testing the same connection
    /// over and over.
    fn avoided(&self, hunt: &Hunt<'_, D::Error>, is_lenient: bool) -> Box<[Address]> {
        let shunned = (hunt.setbacks.iter()).filter(|setback| self.rules_out(setback, is_lenient));
        let shunned = shunned.map(|setback| &setback.failure.address);
        hunt.options.avoid.iter().chain(shunned).cloned().collect()
    }

    fn search(
        &self,
        hunt: &Hunt<'_, D::Error>,
        is_lenient: bool,
        seen: &mut Seen,
    ) -> Found<Arc<Seat<D>>> {
        let room = |seat: &Arc<Seat<D>>| self.room(seat, hunt, is_lenient, seen);
        self.shared.roster.search(hunt.options, hunt.now, room)
    }

    fn is_target(&self, seat: &Arc<Seat<D>>) -> bool {
        self.target
            .as_ref()
            .is_some_and(|(target, _)| Arc::ptr_eq(&target.seat, seat))
    }

    fn outlook(&self, seat: &Arc<Seat<D>>, now: Nanos) -> Outlook {
        seat.outlook(usize::from(self.is_target(seat)), now)
    }

    fn room(
        &self,
        seat: &Arc<Seat<D>>,
        hunt: &Hunt<'_, D::Error>,
        is_lenient: bool,
        seen: &mut Seen,
    ) -> Room {
        if self.shuns(seat, hunt, is_lenient) {
            return Room::Skip;
        }
        let is_tired = self.is_target(seat)
            && self
                .target
                .as_ref()
                .is_some_and(|(_, until)| hunt.now >= *until);
        match self.outlook(seat, hunt.now) {
            Outlook::Ready => return Room::Open,
            Outlook::Broken => {
                // A connection that comes back would bring a key back to this host.
                seen.strained |= hunt.options.key.is_some() && seat.stock.lock().busy() > 0;
                return Room::Skip;
            }
            Outlook::Open if self.shared.is_at_cap() => seen.capped = true,
            Outlook::Open if !is_tired && hunt.now < hunt.deadline => return Room::Open,
            Outlook::Open | Outlook::Full => {}
            Outlook::Strained => {
                let end = seat.stock.lock().grace_ends_at();
                seen.breaks_at = seen.breaks_at.into_iter().chain(end).min();
                seen.strained = true;
            }
        }
        let stock = seat.stock.lock();
        seen.lending |= stock.busy() + stock.gate.pending() > 0;
        Room::Full
    }

    /// Keeps to the present target while nothing speaks against it, so that a nudge meant
    /// for others does not ask the selecter again.
    fn stay(&mut self, hunt: &Hunt<'_, D::Error>) -> Option<Plan<D>> {
        let (target, until) = self.target.as_ref()?;
        let member = &target.seat.member;
        let is_sound = !target.is_pinned
            && hunt.now < *until
            && member.standing().admits()
            && member.rank() == target.rank
            && self.room(&target.seat, hunt, true, &mut Seen::default()) == Room::Open;
        is_sound.then(|| Plan::Wait(self.wants_target(target, *until, hunt)))
    }

    fn aim(
        &mut self,
        picked: PickedSeat<D>,
        hunt: &Hunt<'_, D::Error>,
        is_queued: bool,
        seen: &Seen,
    ) -> Plan<D> {
        let (seat, now) = (&picked.seat, hunt.now);
        // One who is queued is served through the queue, in its turn.
        if !is_queued {
            if let Some(slot) = seat.take_idle(picked.anyway, now) {
                return Plan::Take(Lease {
                    seat: picked.seat,
                    slot,
                });
            }
            if !picked.anyway && !seat.member.standing().admits() {
                return Plan::Again;
            }
        }
        if now >= hunt.deadline {
            seat.warm(now);
        }
        // A short deadline leaves half of itself for another host.
        let until = now
            + PATIENCE
                .min(hunt.deadline.saturating_sub(hunt.started) / 2)
                .max(1);
        let mut wants = self.wants_target(&picked, until, hunt);
        let outlook = self.outlook(seat, now);
        wants.squeeze = seat.squeeze();
        if picked.is_pinned && outlook == Outlook::Full {
            self.found_full = true;
            if !seen.strained {
                wants.wake_at = hunt.deadline;
            }
        }
        self.target = Some((picked, until));
        self.wait(wants, hunt)
    }

    fn wants_target(
        &self,
        picked: &PickedSeat<D>,
        until: Nanos,
        hunt: &Hunt<'_, D::Error>,
    ) -> Wants<D> {
        let patient_until = Some(hunt.started + PATIENCE).filter(|&end| hunt.now < end);
        let wake_at = until.min(patient_until.unwrap_or(until)).min(hunt.deadline);
        let is_strict = self.shared.roster.is_strict && !self.has_moved && patient_until.is_some();
        Wants {
            target: Some(picked.seat.clone()),
            bond: match picked.is_pinned {
                true => Bond::Pinned,
                false if is_strict => Bond::Strict,
                false => Bond::Loose,
            },
            avoid: self.avoided(hunt, false),
            ..Wants::roaming(picked.rank, picked.anyway, wake_at)
        }
    }

    fn roam(
        &mut self,
        rank: u32,
        anyway: bool,
        hunt: &Hunt<'_, D::Error>,
        seen: &Seen,
    ) -> Wants<D> {
        self.found_full = true;
        let mut wants = Wants::roaming(rank, anyway, hunt.deadline);
        if seen.strained || seen.capped {
            wants.wake_at = hunt.deadline.min(hunt.now + PATIENCE);
        }
        // All who wait must learn of it at once, or a later one could move on first.
        if let Some(breaks_at) = seen.breaks_at {
            wants.wake_at = wants.wake_at.min(breaks_at);
        }
        if seen.capped {
            wants.squeeze = Squeeze::Crowded;
        }
        let is_usual = hunt.options.is_plain() && hunt.setbacks.is_empty() && !self.has_moved;
        wants.is_typical = is_usual && !seen.strained && !seen.capped;
        wants
    }

    /// No host works. Hurries their redials, and waits only while one may yet succeed.
    fn hold_out(&mut self, hunt: &Hunt<'_, D::Error>) -> Result<Wants<D>, GetErrorKind> {
        let (shared, limits) = (self.shared, &self.shared.limits);
        let fails_fast = shared.roster.fails_fast();
        let mut wants = Wants::roaming(u32::MAX, !fails_fast, hunt.deadline);
        let mut is_hopeful = shared.roster.is_awaiting_hosts();
        let mut kind = GetErrorKind::NoHosts;
        let seats = shared.roster.seats();
        if seats.is_empty() {
            // The first hosts may come in several tiers: the caller chooses when they do.
            (wants.rank, wants.anyway) = (0, false);
        }
        for seat in seats.iter() {
            let (member, standing) = (&seat.member, seat.member.standing());
            if standing.has(Standing::UNLISTED) || hunt.options.avoid.contains(&member.address) {
                continue;
            }
            seat.stock.lock().gate.hurry(limits);
            seat.settle();
            let is_spent = hunt
                .setback(&member.address)
                .is_some_and(|s| s.count >= limits.get_attempts);
            let is_barred = fails_fast && !standing.admits();
            let stock = seat.stock.lock();
            if stock.gate.is_failing() || is_spent {
                kind = GetErrorKind::Unreachable;
            } else if is_barred && kind == GetErrorKind::NoHosts {
                kind = GetErrorKind::AllOut;
            }
            if is_spent || is_barred {
                continue;
            }
            if !stock.gate.is_hopeless(limits) {
                is_hopeful = true;
            } else if stock.gate.has_young_dial() && hunt.now < hunt.started + PATIENCE {
                is_hopeful = true;
                wants.wake_at = wants.wake_at.min(hunt.started + PATIENCE);
            }
        }
        if kind == GetErrorKind::Unreachable {
            self.excuse = kind;
        }
        if shared.is_at_cap() {
            wants.squeeze = Squeeze::Crowded;
        }
        if is_hopeful { Ok(wants) } else { Err(kind) }
    }

    fn wait(&self, wants: Wants<D>, hunt: &Hunt<'_, D::Error>) -> Plan<D> {
        if hunt.now < hunt.deadline {
            Plan::Wait(wants)
        } else {
            Plan::Fail(self.excuse)
        }
    }
}
