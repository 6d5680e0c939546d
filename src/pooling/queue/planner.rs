//! What a caller waits for when it finds no idle connection.
//!
//! In order of preference:
//! 1. A host that has a connection or can dial one becomes its *target*. The caller is demand on
//!    that host, and loses patience with it after [`TARGET_PATIENCE`].
//! 2. If the hosts that work are all full, it waits for whichever frees a connection first.
//! 3. If none works, it waits for their redials while one may yet succeed, and then fails.
//!
//! A waiter plans again whenever something that its plan rests on changes. One `Planner` lasts
//! for the whole wait, and keeps to its target while nothing speaks against it.

use super::acceptable::{Affinity, AllFull};
use super::checkout::FailedTests;
use super::{Acceptable, CapPressure, Checkout, Purpose, QueueHost};
use crate::choice::record::Exclusions;
use crate::choice::roster::{Found, Picked, Room, Roster};
use crate::error::GetErrorKind;
use crate::pooling::pool::{Availability, Limits, PoolState};
use crate::support::clock::{MILLISECOND, Nanos};
use crate::values::address::Address;

/// How long a caller waits on one host, or holds out for the selecter's choice, before any other
/// will do.
const TARGET_PATIENCE: Nanos = 250 * MILLISECOND;
/// How long a host that failed the caller's test is avoided while the others are full.
const FAILED_TEST_PAUSE: Nanos = 250 * MILLISECOND;
/// How often a waiter looks again at hosts that may change with nothing to say so.
const RECHECK_INTERVAL: Nanos = 250 * MILLISECOND;
/// How long a caller waits for the redial of a host that has used up its attempts.
const REDIAL_PATIENCE: Nanos = 250 * MILLISECOND;
/// The most hosts whose tests may fail one caller.
const MOST_HOSTS_TESTED: usize = 32;

pub(crate) enum Plan<H> {
    /// Take this host's idle connection, and plan again if another caller got there first.
    Take(Picked<H>),
    Wait(Acceptable<H>),
    /// No host works. Hurry the redials of [`Planner::candidates`], and then ask
    /// [`Planner::await_redials`].
    Redial,
    Fail(GetErrorKind),
}

/// What a search saw of the hosts that it passed over.
#[derive(Default)]
struct Seen {
    /// How many work, and have no room.
    full: usize,
    /// One that may mend or break with nothing to say so.
    degraded: bool,
    /// When the first of those breaks, if nothing happens before.
    breaks_at: Option<Nanos>,
    /// One that only `max_total_conns` keeps from dialling.
    capped: bool,
    /// One with a connection that will come back.
    lending: bool,
}

struct Target<H> {
    picked: Picked<H>,
    patient_until: Nanos,
}

pub(crate) struct Planner<'a, H> {
    roster: &'a Roster<H>,
    limits: &'a Limits,
    /// Whether the service is at `max_total_conns`, as of the present plan.
    is_at_cap: bool,
    target: Option<Target<H>>,
    has_left_target: bool,
    /// From when a host that failed the caller's test is better than hosts that are full.
    lenient_at: Option<Nanos>,
    is_lenient: bool,
    late_kind: GetErrorKind,
    found_full: bool,
    to_warm: Vec<H>,
}

impl<'a, H: QueueHost> Planner<'a, H> {
    pub(crate) fn new(roster: &'a Roster<H>, limits: &'a Limits) -> Self {
        Self {
            roster,
            limits,
            is_at_cap: false,
            target: None,
            has_left_target: false,
            lenient_at: None,
            is_lenient: false,
            late_kind: GetErrorKind::Timeout,
            found_full: false,
            to_warm: Vec::new(),
        }
    }

    /// Whether the caller has had to wait because hosts were full.
    pub(crate) fn found_full(&self) -> bool {
        self.found_full
    }

    /// Why the caller fails if its time runs out.
    pub(crate) fn late_kind(&self) -> GetErrorKind {
        self.late_kind
    }

    pub(crate) fn has_target(&self) -> bool {
        self.target.is_some()
    }

    /// Hosts that the selecter wanted and the caller cannot wait for. Each is worth a dial.
    pub(crate) fn take_hosts_to_warm(&mut self) -> Vec<H> {
        std::mem::take(&mut self.to_warm)
    }

    /// `first` is the selecter's pick, if it has been asked already.
    pub(crate) fn plan<E>(
        &mut self,
        checkout: &Checkout<'_, E>,
        first: Option<Picked<H>>,
        is_queued: bool,
        is_at_cap: bool,
    ) -> Plan<H> {
        let now = checkout.now;
        if is_queued && checkout.is_late() {
            return Plan::Fail(self.late_kind);
        }
        let blamed = checkout.failed_tests.iter().filter(|tests| tests.count > 0);
        if blamed.count() >= MOST_HOSTS_TESTED {
            return Plan::Fail(GetErrorKind::Unreachable);
        }
        self.late_kind = GetErrorKind::Timeout;
        self.is_at_cap = is_at_cap;
        if let Some(picked) = first.or_else(|| self.pick_by_key_again(checkout)) {
            let room = self.room_in_rotation(&picked.handle, checkout, false);
            // A key stays on a host that is full, so no other needs a look.
            if room == Room::Open || room == Room::Full && picked.is_pinned {
                return self.choose_target(picked, checkout, is_queued, &Seen::default());
            }
            self.to_warm.push(picked.handle);
        }
        if let Some(picked) = self.host_with_idle_conn(checkout) {
            self.has_left_target = true;
            return self.choose_target(picked, checkout, is_queued, &Seen::default());
        }
        if let Some(wants) = self.keep_target(checkout) {
            return Plan::Wait(wants);
        }
        let mut seen = Seen::default();
        let mut found = self.search(checkout, false, &mut seen);
        let lenient_at = *self.lenient_at.get_or_insert(now + FAILED_TEST_PAUSE);
        self.is_lenient = match found {
            _ if checkout.failed_tests.is_empty() => false,
            Found::Host(_) => false,
            Found::Full { .. } => now >= lenient_at,
            Found::Nothing => true,
        };
        if self.is_lenient {
            found = self.search(checkout, true, &mut seen);
        }
        if matches!(found, Found::Full { .. }) && seen.capped && !seen.lending {
            found = self.search_past_cap(checkout);
        }
        self.has_left_target |= self.target.take().is_some();
        match found {
            Found::Host(picked) => self.choose_target(picked, checkout, is_queued, &seen),
            Found::Full { rank, accepts_out } => {
                let wants = self.any_full_host(rank, accepts_out, checkout, &seen);
                self.wait_untargeted(wants, checkout)
            }
            Found::Nothing => Plan::Redial,
        }
    }

    /// The hosts that could serve the caller, if they worked.
    pub(crate) fn candidates<E>(&self, checkout: &Checkout<'_, E>) -> Vec<H> {
        let is_candidate = |host: &&H| {
            let record = host.record();
            !record.exclusions().has(Exclusions::UNLISTED)
                && !checkout.options.avoid.contains(&record.address)
        };
        let hosts = self.roster.handles();
        hosts.iter().filter(is_candidate).cloned().collect()
    }

    /// No host works. Waits only while the redial of one of `candidates` may yet succeed.
    pub(crate) fn await_redials<E>(
        &mut self,
        checkout: &Checkout<'_, E>,
        candidates: &[H],
        is_at_cap: bool,
    ) -> Plan<H> {
        let (fails_fast, borrower) = (self.roster.fails_fast(), &checkout.borrower);
        let mut wants = if candidates.is_empty() {
            // The first hosts may come in several tiers: the caller chooses when they do.
            Acceptable::any_host(0, false, borrower.deadline)
        } else {
            Acceptable::any_host(u32::MAX, !fails_fast, borrower.deadline)
        };
        let patient_until = borrower.arrived_at + REDIAL_PATIENCE;
        let mut has_hope = self.roster.is_awaiting_hosts();
        let mut kind = GetErrorKind::NoHosts;
        for host in candidates {
            let state = host.pool_state(0, checkout.now);
            let is_spent = self.avoids(host, checkout, true);
            let is_barred = fails_fast && !host.record().exclusions().admits();
            if state.is_failing || is_spent {
                kind = GetErrorKind::Unreachable;
                self.late_kind = kind;
            } else if is_barred && kind == GetErrorKind::NoHosts {
                kind = GetErrorKind::AllOut;
            }
            if is_spent || is_barred {
                continue;
            }
            if !state.is_exhausted {
                has_hope = true;
            } else if state.has_fresh_dial && checkout.now < patient_until {
                has_hope = true;
                wants.replan_at = wants.replan_at.min(patient_until);
            }
        }
        if is_at_cap {
            wants.cap_pressure = CapPressure::NeedsRoom;
        }
        if !has_hope {
            return Plan::Fail(kind);
        }
        self.wait_untargeted(wants, checkout)
    }

    /// Whether `wait_for_hosts` keeps the caller waiting, where it would fail with `kind`.
    pub(crate) fn waits_for_hosts<E>(
        &self,
        checkout: &Checkout<'_, E>,
        kind: GetErrorKind,
    ) -> bool {
        use GetErrorKind::{AllOut, NoHosts, Unreachable};
        if !self.limits.wait_for_hosts || checkout.is_late() {
            return false;
        }
        let avoids_hosts = !checkout.options.avoid.is_empty();
        let is_permanent = |host: &H| host.pool_state(0, checkout.now).is_permanent;
        match kind {
            NoHosts => !avoids_hosts,
            // A retry or a hedge has the hosts that it avoids to fall back on.
            _ if avoids_hosts && !matches!(checkout.purpose, Purpose::Caller) => false,
            Unreachable | AllOut => !self.candidates(checkout).iter().all(is_permanent),
            _ => false,
        }
    }

    /// No host seems reachable. Waits for any until `wait_until`, if that is given.
    pub(crate) fn await_outage<E>(
        &mut self,
        checkout: &Checkout<'_, E>,
        wait_until: Option<Nanos>,
    ) -> Plan<H> {
        self.target = None;
        self.late_kind = GetErrorKind::Unreachable;
        let Some(until) = wait_until else {
            return Plan::Fail(GetErrorKind::Unreachable);
        };
        // It takes nothing as it is: the dial that ends the outage has it choose afresh.
        let wants = Acceptable::any_host(0, false, until.min(checkout.borrower.deadline));
        self.wait_untargeted(wants, checkout)
    }

    /// The host of a waiter's key, which changes as hosts come and go.
    fn pick_by_key_again<E>(&self, checkout: &Checkout<'_, E>) -> Option<Picked<H>> {
        self.target.as_ref().filter(|t| t.picked.is_pinned)?;
        let picked = (self.roster).selecters_choice(checkout.options, checkout.now)?;
        picked.is_pinned.then_some(picked)
    }

    /// A host with an idle connection, for a caller who has waited too long to wait on a dial.
    fn host_with_idle_conn<E>(&self, checkout: &Checkout<'_, E>) -> Option<Picked<H>> {
        let may_be_pinned = match &self.target {
            Some(target) => target.picked.is_pinned,
            None => checkout.may_be_pinned,
        };
        if may_be_pinned || checkout.borrower.age(checkout.now) < TARGET_PATIENCE {
            return None;
        }
        let room = |host: &H| match self.state(host, checkout.now).availability {
            _ if self.avoids(host, checkout, false) => Room::Skip,
            Availability::Idle => Room::Open,
            Availability::Broken => Room::Skip,
            Availability::CanDial | Availability::Full | Availability::Degraded => Room::Full,
        };
        match self.roster.search(checkout.options, checkout.now, room) {
            Found::Host(picked) => Some(picked),
            Found::Full { .. } | Found::Nothing => None,
        }
    }

    /// A lenient look gives another chance to a host that was to blame for a failed test.
    fn rules_out<E>(&self, tests: &FailedTests<E>, is_lenient: bool) -> bool {
        tests.count >= self.limits.get_attempts || tests.is_blamed && !is_lenient
    }

    fn avoids<E>(&self, host: &H, checkout: &Checkout<'_, E>, is_lenient: bool) -> bool {
        let tests = checkout.tests_failed_by(&host.record().address);
        tests.is_some_and(|tests| self.rules_out(tests, is_lenient))
    }

    /// The hosts that a waiter must not be handed: it would be testing the same connection
    /// over and over.
    fn avoided<E>(&self, checkout: &Checkout<'_, E>, is_lenient: bool) -> Box<[Address]> {
        let failed = (checkout.failed_tests.iter()).filter(|t| self.rules_out(t, is_lenient));
        let failed = failed.map(|tests| &tests.last.address);
        checkout
            .options
            .avoid
            .iter()
            .chain(failed)
            .cloned()
            .collect()
    }

    fn search<E>(&self, checkout: &Checkout<'_, E>, is_lenient: bool, seen: &mut Seen) -> Found<H> {
        let room = |host: &H| self.room(host, checkout, is_lenient, seen);
        self.roster.search(checkout.options, checkout.now, room)
    }

    /// At the cap with no connection lent, none will come back, so a host must be given one.
    fn search_past_cap<E>(&self, checkout: &Checkout<'_, E>) -> Found<H> {
        let room = |host: &H| {
            let state = self.state(host, checkout.now);
            let is_broken = state.availability == Availability::Broken;
            match CapPressure::of(&state, self.is_at_cap) {
                _ if is_broken || self.avoids(host, checkout, self.is_lenient) => Room::Skip,
                CapPressure::None => Room::Full,
                CapPressure::NeedsRoom | CapPressure::NeedsFirstConn => Room::Open,
            }
        };
        self.roster.search(checkout.options, checkout.now, room)
    }

    fn target_on(&self, host: &H) -> Option<&Target<H>> {
        (self.target.as_ref()).filter(|t| std::ptr::eq(t.picked.handle.record(), host.record()))
    }

    fn state(&self, host: &H, now: Nanos) -> PoolState {
        host.pool_state(usize::from(self.target_on(host).is_some()), now)
    }

    fn room_in_rotation<E>(&self, host: &H, checkout: &Checkout<'_, E>, is_lenient: bool) -> Room {
        if !host.record().exclusions().admits() {
            return Room::Skip;
        }
        self.room(host, checkout, is_lenient, &mut Seen::default())
    }

    fn room<E>(
        &self,
        host: &H,
        checkout: &Checkout<'_, E>,
        is_lenient: bool,
        seen: &mut Seen,
    ) -> Room {
        if self.avoids(host, checkout, is_lenient) {
            return Room::Skip;
        }
        let (now, state) = (checkout.now, self.state(host, checkout.now));
        let is_patient = self.target_on(host).is_none_or(|t| now < t.patient_until);
        match state.availability {
            Availability::Idle => return Room::Open,
            Availability::Broken => {
                // A connection that comes back would bring a key back to this host.
                seen.degraded |= checkout.options.key.is_some() && state.busy > 0;
                return Room::Skip;
            }
            Availability::CanDial if self.is_at_cap => seen.capped = true,
            Availability::CanDial if is_patient && !checkout.is_late() => return Room::Open,
            Availability::CanDial | Availability::Full => {}
            Availability::Degraded => {
                seen.breaks_at = seen.breaks_at.into_iter().chain(state.breaks_at).min();
                seen.degraded = true;
            }
        }
        seen.lending |= state.busy + state.dialling > 0;
        seen.full += 1;
        Room::Full
    }

    /// So that news meant for other waiters does not ask the selecter again.
    fn keep_target<E>(&self, checkout: &Checkout<'_, E>) -> Option<Acceptable<H>> {
        let target = self.target.as_ref()?;
        let picked = &target.picked;
        let is_sound = !picked.is_pinned
            && checkout.now < target.patient_until
            && picked.handle.record().rank() == picked.rank
            && self.room_in_rotation(&picked.handle, checkout, true) == Room::Open;
        is_sound.then(|| self.wants_target(target, checkout))
    }

    /// Makes `picked` the target.
    fn choose_target<E>(
        &mut self,
        picked: Picked<H>,
        checkout: &Checkout<'_, E>,
        is_queued: bool,
        seen: &Seen,
    ) -> Plan<H> {
        let (now, borrower) = (checkout.now, &checkout.borrower);
        let state = self.state(&picked.handle, now);
        let is_barred = !picked.accepts_out && !picked.handle.record().exclusions().admits();
        // One who is queued is served through the queue, in its turn.
        if !is_queued && (state.availability == Availability::Idle || is_barred) {
            return Plan::Take(picked);
        }
        if checkout.is_late() {
            self.to_warm.push(picked.handle.clone());
        }
        // A short deadline leaves half of itself for another host.
        let patience = TARGET_PATIENCE.min(borrower.age(borrower.deadline) / 2);
        let target = Target {
            picked,
            patient_until: now + patience.max(1),
        };
        let mut wants = self.wants_target(&target, checkout);
        wants.cap_pressure = CapPressure::of(&state, self.is_at_cap);
        if target.picked.is_pinned && state.availability == Availability::Full {
            self.found_full = true;
            if !seen.degraded {
                wants.replan_at = borrower.deadline;
            }
        }
        self.target = Some(target);
        self.wait(wants, checkout)
    }

    fn wants_target<E>(&self, target: &Target<H>, checkout: &Checkout<'_, E>) -> Acceptable<H> {
        let (picked, borrower) = (&target.picked, &checkout.borrower);
        let choosy_until = borrower.arrived_at + TARGET_PATIENCE;
        let is_choosy = checkout.now < choosy_until;
        let mut replan_at = target.patient_until.min(borrower.deadline);
        if is_choosy {
            replan_at = replan_at.min(choosy_until);
        }
        let is_strict = self.roster.is_strict && !self.has_left_target && is_choosy;
        Acceptable {
            target: Some(picked.handle.clone()),
            affinity: if picked.is_pinned {
                Affinity::Pinned
            } else if is_strict {
                Affinity::Strict
            } else {
                Affinity::Loose
            },
            avoid: self.avoided(checkout, false),
            ..Acceptable::any_host(picked.rank, picked.accepts_out, replan_at)
        }
    }

    fn any_full_host<E>(
        &mut self,
        rank: u32,
        accepts_out: bool,
        checkout: &Checkout<'_, E>,
        seen: &Seen,
    ) -> Acceptable<H> {
        self.found_full = true;
        // All who wait must learn of a break at once, or a later one could move on first.
        let mut recheck_at = seen.breaks_at.unwrap_or(Nanos::MAX);
        if seen.degraded || seen.capped {
            recheck_at = recheck_at.min(checkout.now + RECHECK_INTERVAL);
        }
        let replan_at = recheck_at.min(checkout.borrower.deadline);
        let mut wants = Acceptable::any_host(rank, accepts_out, replan_at);
        if seen.capped {
            wants.cap_pressure = CapPressure::NeedsRoom;
        }
        let is_typical = checkout.takes_any_host() && checkout.options.avoid.is_empty();
        wants.all_full = (is_typical && !self.has_left_target).then_some(AllFull {
            hosts: seen.full,
            recheck_at,
        });
        wants
    }

    fn wait_untargeted<E>(&self, mut wants: Acceptable<H>, checkout: &Checkout<'_, E>) -> Plan<H> {
        wants.avoid = self.avoided(checkout, self.is_lenient);
        let awaits_leniency = !self.is_lenient && !checkout.failed_tests.is_empty();
        if let Some(lenient_at) = self
            .lenient_at
            .filter(|&at| awaits_leniency && at > checkout.now)
        {
            wants.replan_at = wants.replan_at.min(lenient_at);
        }
        self.wait(wants, checkout)
    }

    fn wait<E>(&self, wants: Acceptable<H>, checkout: &Checkout<'_, E>) -> Plan<H> {
        if checkout.is_late() {
            return Plan::Fail(self.late_kind);
        }
        Plan::Wait(wants)
    }
}
