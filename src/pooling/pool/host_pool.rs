//! The states that a connection can be in, and what moves it.
//!
//! ```text
//!  plan_dials             dial_succeeded          begin_close             end_close
//! ───────────▶ dialling ─────────────────▶ busy ──────────────▶ closing ───────────▶ gone
//!                 │                        │  ▲
//!    dial_failed, │                   park │  │ take, take_oldest, take_older_than, begin_probe,
//!  dial_cancelled ▼                        ▼  │ sweep, renew, retire, set_max_conns
//!                gone                      idle
//! ```
//!
//! A busy connection is outside the pool: lent, being tested or reset, or changing hands. So
//! whatever a method hands out is busy, and must come back to `park` or go to `begin_close`.
//!
//! Invariants:
//! - A connection counts against `max_conns` from the start of its dial to the end of its close.
//! - Idle connections are in the order of their last use, and the newest is lent first.
//! - `renew` starts a new generation, and a connection of an older one never goes idle again.

use std::panic::Location;

use super::dial_limiter::{Attempt, DIAL_STALL, DialFailure, DialLimiter};
use super::idle::IdleStore;
use super::in_flight_limit::{InFlightLimit, UseEnd};
use super::silence::Silence;
use super::{Availability, Limits, PoolState, PooledConn};
use crate::error::Cause;
use crate::support::clock::{Nanos, SECOND, nanos};
use crate::support::random::Rng;

/// How long callers wait for a returned connection from a host whose dials fail.
const DEGRADED_GRACE: Nanos = SECOND;
/// The most routine tests that one sweep starts on a host, so that some connections stay idle.
const TESTS_PER_SWEEP: usize = 4;

pub(super) type Conn<C> = Box<PooledConn<C>>;

/// A lent connection that `hold_warning` watches.
pub(crate) struct WatchedLoan {
    pub(crate) order: u64,
    pub(crate) since: Nanos,
    pub(crate) borrowed_at: &'static Location<'static>,
}

/// Why a host should dial.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) callers: usize,
    /// The connections to keep open; `None` for a host that is spare and so left alone.
    pub(crate) minimum: Option<usize>,
}

/// The dials to start now, and when to plan again.
#[derive(Default)]
#[must_use]
pub(crate) struct DialPlan {
    pub(crate) attempts: Vec<Attempt>,
    /// The former time of the host's redial, if any, and its new one.
    pub(crate) redial: Option<(Option<Nanos>, Nanos)>,
}

/// A dial that succeeded.
pub(crate) struct Dialled<C, E> {
    pub(crate) conn: Conn<C>,
    pub(crate) took: Nanos,
    /// Waiters may have passed the host over.
    pub(crate) was_troubled: bool,
    /// To be dropped outside the lock, as it is the driver's.
    pub(crate) former_cause: Option<Cause<E>>,
}

/// What a sweep asks for.
pub(crate) struct Sweep<C> {
    pub(crate) to_close: Vec<Conn<C>>,
    pub(crate) to_test: Vec<Conn<C>>,
    pub(crate) overdue: Vec<WatchedLoan>,
    /// Its failed dials have been forgotten.
    pub(crate) is_cleared: bool,
    pub(crate) wants_probe: bool,
    pub(crate) wants_dial: bool,
}

pub(crate) struct HostPool<C, E> {
    idle: IdleStore<Conn<C>>,
    busy: usize,
    closing: usize,
    max_conns: usize,
    generation: u64,
    last_order: u64,
    /// When a connection last showed that it works.
    worked_at: Nanos,
    last_use_broke: bool,
    is_retired: bool,
    dials: DialLimiter,
    silence: Silence,
    limit: InFlightLimit,
    /// An ejection has run out, and a good dial or test is to start the trial.
    wants_probe: bool,
    /// One dial is wanted with no caller waiting for it.
    wants_spare: bool,
    redial_at: Option<Nanos>,
    dial_cause: Option<Cause<E>>,
    dial_failures: u64,
    loans: Vec<WatchedLoan>,
}

// What can be read.
impl<C, E> HostPool<C, E> {
    pub(crate) fn new(max_conns: usize) -> Self {
        Self {
            idle: IdleStore::new(),
            busy: 0,
            closing: 0,
            max_conns,
            generation: 0,
            last_order: 0,
            worked_at: 0,
            last_use_broke: false,
            is_retired: false,
            dials: DialLimiter::default(),
            silence: Silence::default(),
            limit: InFlightLimit::default(),
            wants_probe: false,
            wants_spare: false,
            redial_at: None,
            dial_cause: None,
            dial_failures: 0,
            loans: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn idle(&self) -> usize {
        self.idle.len()
    }

    #[inline]
    fn open(&self) -> usize {
        self.idle() + self.busy
    }

    fn room(&self) -> usize {
        (self.max_conns).saturating_sub(self.open() + self.closing + self.dials.pending())
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.limit.get().is_some()
    }

    /// The most connections that may be lent at once.
    pub(crate) fn in_flight_limit(&self) -> usize {
        self.limit.get().unwrap_or(usize::MAX).min(self.max_conns)
    }

    /// How many more connections the in-flight limit lets be lent.
    #[inline]
    fn headroom(&self) -> usize {
        let limit = self.limit.get().unwrap_or(usize::MAX);
        limit.saturating_sub(self.busy)
    }

    #[inline]
    pub(crate) fn can_lend(&self) -> bool {
        self.idle() > 0 && self.headroom() > 0
    }

    /// Whether a busy connection may go straight to another caller.
    pub(crate) fn may_pass_on(&self) -> bool {
        self.limit.get().is_none_or(|limit| self.busy <= limit)
    }

    /// `promised` callers already wait for this host.
    pub(crate) fn state(&self, promised: usize, now: Nanos, limits: &Limits) -> PoolState {
        let has_room =
            self.busy + self.closing + promised < self.max_conns && promised < self.headroom();
        let availability = match self.dials.is_troubled() {
            _ if self.is_retired => Availability::Broken,
            _ if self.can_lend() => Availability::Idle,
            true if self.seems_alive(now) => Availability::Degraded,
            true => Availability::Broken,
            false if has_room && !self.dials.is_server_full(now) => Availability::CanDial,
            false => Availability::Full,
        };
        PoolState {
            availability,
            idle: self.idle(),
            busy: self.busy,
            dialling: self.dials.pending(),
            room: self.room().min(self.headroom()),
            is_failing: self.dials.is_failing(),
            is_troubled: self.dials.is_troubled(),
            is_exhausted: self.dials.is_exhausted(limits),
            is_permanent: self.dials.is_permanent(),
            has_fresh_dial: self.dials.has_fresh_dial(),
            breaks_at: self.breaks_at(),
        }
    }

    /// Whether anything shows that the host still serves, whatever its dials do.
    fn seems_alive(&self, now: Nanos) -> bool {
        let is_in_grace = self.breaks_at().is_none_or(|end| now < end) && !self.silence.has_hung();
        self.idle() > 0 || self.busy > 0 && is_in_grace
    }

    fn breaks_at(&self) -> Option<Nanos> {
        Some(self.dials.failing_since()?.max(self.worked_at) + DEGRADED_GRACE)
    }

    /// How long a caller would wait for a connection; `None` if no dial can help.
    #[inline]
    pub(crate) fn dial_wait(&self) -> Option<Nanos> {
        if self.can_lend() {
            return Some(0);
        }
        let can_dial = self.busy < self.in_flight_limit() && !self.dials.is_troubled();
        let usual = self.usual_dial_time().filter(|_| !self.dials.was_refused());
        can_dial.then(|| usual.unwrap_or(DIAL_STALL))
    }

    pub(crate) fn usual_dial_time(&self) -> Option<Nanos> {
        self.dials.usual_time()
    }

    /// When the host should dial to show that it has mended, if it has that to show.
    pub(crate) fn redial_due(&self) -> Option<Nanos> {
        let is_in_doubt = self.wants_probe || self.dials.is_failing();
        let could_dial = self.dials.pending() == 0 && self.room() > 0;
        (is_in_doubt && could_dial).then(|| self.dials.retry_at())
    }

    /// Why the host gives no new connections at present.
    pub(crate) fn dial_cause(&self) -> Option<&Cause<E>> {
        let is_current = self.dials.is_failing() || self.dials.was_refused();
        self.dial_cause.as_ref().filter(|_| is_current)
    }

    pub(crate) fn dial_failures(&self) -> u64 {
        self.dial_failures
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.is_retired
    }

    pub(crate) fn is_current(&self, conn: &PooledConn<C>) -> bool {
        conn.generation == self.generation
    }

    /// Whether a busy connection is still wanted.
    #[inline]
    pub(crate) fn keeps(&self, conn: &PooledConn<C>) -> bool {
        !self.is_retired && self.is_current(conn) && self.open() <= self.max_conns
    }
}

// Between idle, busy and closing.
impl<C, E> HostPool<C, E> {
    /// Takes out the newest idle connection.
    #[inline]
    pub(crate) fn take(&mut self) -> Option<Conn<C>> {
        let conn = self.idle.pop()?;
        debug_assert!(self.is_current(&conn) && !self.is_retired);
        self.busy += 1;
        Some(conn)
    }

    /// Notes that a busy connection has just worked, which makes it the newest.
    #[inline]
    pub(crate) fn mark_used(&mut self, conn: &mut PooledConn<C>, now: Nanos) {
        self.last_order += 1;
        (conn.order, conn.used_at, conn.tested_at) = (self.last_order, now, now);
        self.worked_at = now;
        self.last_use_broke = false;
        self.silence.note_answer();
    }

    /// Lets the in-flight limit learn from a loan, whose connection is still busy.
    pub(crate) fn note_use(&mut self, used: &UseEnd, is_overloaded: bool, now: Nanos) {
        let others = self.busy.saturating_sub(1);
        self.limit.note_use(used, others, self.max_conns, now);
        self.limit.review(others, is_overloaded, now);
    }

    pub(crate) fn was_backlogged(&self, lent_at: Nanos, now: Nanos) -> bool {
        self.limit.was_backlogged(lent_at, now)
    }

    pub(crate) fn review_limit(&mut self, is_overloaded: bool, now: Nanos) {
        self.limit.review(self.busy, is_overloaded, now);
    }

    /// Notes that a use broke its connection, and tells whether the one before did too.
    pub(crate) fn mark_broken(&mut self) -> bool {
        std::mem::replace(&mut self.last_use_broke, true)
    }

    /// Makes idle a busy connection that the pool [`keeps`](Self::keeps).
    #[inline]
    pub(crate) fn park(&mut self, conn: Conn<C>) {
        debug_assert!(self.busy > 0 && self.keeps(&conn));
        self.busy -= 1;
        if conn.order == self.last_order {
            return self.idle.push(conn);
        }
        self.idle.insert_sorted(conn, |conn| conn.order);
    }

    /// Counts a busy connection as closing. Tells whether waiters may have counted on it, as
    /// they do on a host whose dials fail.
    pub(crate) fn begin_close(&mut self) -> bool {
        debug_assert!(self.busy > 0);
        self.busy -= 1;
        self.closing += 1;
        self.dials.is_troubled()
    }

    pub(crate) fn end_close(&mut self) {
        debug_assert!(self.closing > 0);
        self.closing -= 1;
        self.dials.note_room();
    }

    /// Takes out the idle connections that `wanted` picks, oldest first.
    fn take_where(&mut self, mut wanted: impl FnMut(&PooledConn<C>) -> bool) -> Vec<Conn<C>> {
        let taken: Vec<_> = self.idle.edit(|idle| {
            debug_assert!(idle.is_sorted_by_key(|conn| conn.order));
            idle.extract_if(.., |conn| wanted(conn)).collect()
        });
        self.busy += taken.len();
        taken
    }

    pub(crate) fn take_oldest(&mut self, count: usize) -> Vec<Conn<C>> {
        let mut turns = 0..count;
        self.take_where(|_| turns.next().is_some())
    }

    /// Takes out the connections that were idle already when the one of this `order` last worked.
    pub(crate) fn take_older_than(&mut self, order: u64) -> Vec<Conn<C>> {
        self.take_where(|conn| conn.order < order)
    }

    /// Takes out the idle connections beyond the new limit. Busy ones go as they come back.
    pub(crate) fn set_max_conns(&mut self, max_conns: usize) -> Vec<Conn<C>> {
        self.max_conns = max_conns;
        self.take_oldest(self.open().saturating_sub(max_conns))
    }

    /// Ends the present generation: the idle are taken out, and the rest will not be kept.
    pub(crate) fn renew(&mut self) -> Vec<Conn<C>> {
        self.generation += 1;
        self.take_where(|_| true)
    }

    /// As `renew`, and nothing is dialled again.
    pub(crate) fn retire(&mut self) -> Vec<Conn<C>> {
        self.is_retired = true;
        self.renew()
    }

    /// Asks for a probe, and takes out a connection to test. With none, a dial is the probe.
    pub(crate) fn begin_probe(&mut self) -> Option<Conn<C>> {
        self.wants_probe = true;
        self.take()
    }

    /// A dial or a test has passed. Tells whether a probe was waiting for that.
    pub(crate) fn end_probe(&mut self) -> bool {
        std::mem::take(&mut self.wants_probe)
    }

    pub(crate) fn watch_loan(&mut self, loan: WatchedLoan) {
        self.loans.push(loan);
    }

    pub(crate) fn unwatch_loan(&mut self, conn: &PooledConn<C>) {
        self.loans.retain(|loan| loan.order != conn.order);
    }

    /// Takes out the idle connections that are too old, too long idle, or due for a test.
    /// `minimum` is as in [`Demand`], and up to `spared` are safe from `idle_timeout`.
    pub(crate) fn sweep(
        &mut self,
        minimum: Option<usize>,
        spared: usize,
        now: Nanos,
        limits: &Limits,
    ) -> Sweep<C> {
        let is_past = |since, limit: Option<_>| limit.is_some_and(|l| now >= since + nanos(l));
        let mut surplus = self.open().saturating_sub(spared);
        let to_close = self.take_where(|conn| {
            let is_unused = surplus > 0 && is_past(conn.used_at, limits.idle_timeout);
            let goes = is_unused || conn.is_expired(now) || minimum.is_none();
            surplus = surplus.saturating_sub(usize::from(goes));
            goes
        });
        let mut turns = 0..TESTS_PER_SWEEP;
        let to_test = self.take_where(|conn| {
            is_past(conn.tested_at, limits.test_interval) && turns.next().is_some()
        });
        // With no room for a dial, none could ever show that the host has mended.
        let is_cleared =
            self.dials.is_failing() && self.open() >= self.max_conns && !self.silence.has_hung();
        if is_cleared {
            self.dials.clear();
        }
        let is_overdue = |loan: &mut WatchedLoan| is_past(loan.since, limits.hold_warning);
        Sweep {
            to_close,
            to_test,
            overdue: self.loans.extract_if(.., is_overdue).collect(),
            is_cleared,
            wants_probe: self.wants_probe && self.dials.pending() == 0 && minimum.is_some(),
            wants_dial: self.dials.is_failing() || self.open() < minimum.unwrap_or(0),
        }
    }
}

// Dials.
impl<C, E> HostPool<C, E> {
    /// Has the next plan include a dial that no caller waits for.
    pub(crate) fn want_spare(&mut self) {
        self.wants_spare = true;
    }

    /// Begins the dials that `demand` calls for, as far as `take_place` lets each in under the
    /// service's total cap.
    pub(crate) fn plan_dials(
        &mut self,
        demand: Demand,
        now: Nanos,
        limits: &Limits,
        mut take_place: impl FnMut() -> bool,
    ) -> DialPlan {
        let mut plan = DialPlan::default();
        let wants_spare = std::mem::take(&mut self.wants_spare);
        let Some(minimum) = demand.minimum.filter(|_| !self.is_retired) else {
            return plan;
        };
        let wants_one = wants_spare || self.wants_probe || self.dials.is_failing();
        let missing = minimum.min(self.max_conns).saturating_sub(self.open());
        let background = missing.max(usize::from(wants_one));
        let callers = demand.callers.min(self.headroom());
        match self.dials.plan(background, callers, now, limits) {
            Ok(count) => {
                let allowed = (0..count.min(self.room())).take_while(|_| take_place());
                let attempts = allowed.map(|_| self.dials.begin(self.generation, now));
                plan.attempts.extend(attempts);
            }
            Err(at) if self.redial_at == Some(at) => {}
            Err(at) => plan.redial = Some((self.redial_at.replace(at), at)),
        }
        plan
    }

    /// The time that a plan asked for has come.
    pub(crate) fn redial_time_reached(&mut self) {
        self.redial_at = None;
    }

    pub(crate) fn dial_stalled(&mut self, attempt: &mut Attempt) {
        self.dials.stall(attempt);
    }

    pub(crate) fn dial_cancelled(&mut self, attempt: &Attempt) {
        self.dials.cancel(attempt);
    }

    /// Takes in a new connection, which starts out busy.
    pub(crate) fn dial_succeeded(
        &mut self,
        attempt: &Attempt,
        inner: C,
        expires_at: Nanos,
        now: Nanos,
        limits: &Limits,
    ) -> Dialled<C, E> {
        let was_troubled = self.dials.is_troubled();
        let took = self.dials.succeed(attempt, now, limits);
        self.busy += 1;
        self.idle.reserve(self.open());
        let mut conn = Box::new(PooledConn {
            inner,
            expires_at,
            used_at: now,
            tested_at: now,
            order: 0,
            generation: attempt.generation,
        });
        self.mark_used(&mut conn, now);
        Dialled {
            conn,
            took,
            was_troubled,
            former_cause: self.dial_cause.take(),
        }
    }

    /// Tells whether the host now counts as unreachable. The former cause is returned too, to be
    /// dropped outside the lock.
    pub(crate) fn dial_failed(
        &mut self,
        attempt: &Attempt,
        (failure, cause): (DialFailure, Cause<E>),
        now: Nanos,
        limits: &Limits,
        rng: &mut Rng,
    ) -> (bool, Option<Cause<E>>) {
        self.dials.fail(attempt, failure, now, limits, rng);
        self.dial_failures += u64::from(failure != DialFailure::Full);
        let is_unreachable = self.dials.is_unreachable(limits) && !self.seems_alive(now);
        (is_unreachable, self.dial_cause.replace(cause))
    }

    /// Tells whether the host is to be checked now, as [`Silence`] describes.
    pub(crate) fn begin_check(&mut self, has_callers: bool, is_at_cap: bool, now: Nanos) -> bool {
        let cannot_dial = self.dials.pending() == 0 && (self.room() == 0 || is_at_cap);
        let is_all_lent = self.busy > 0 && self.idle() == 0 && cannot_dial;
        self.silence.begin_check(is_all_lent, has_callers, now)
    }

    /// Tells whether the host had been taken to have hung.
    pub(crate) fn check_passed(&mut self) -> bool {
        let had_hung = self.silence.has_hung();
        self.silence.check_passed();
        if had_hung {
            self.dials.clear();
        }
        had_hung
    }

    /// As [`dial_failed`](Self::dial_failed), for the check that began at `began_at`.
    pub(crate) fn check_failed(
        &mut self,
        cause: Cause<E>,
        began_at: Nanos,
        now: Nanos,
        limits: &Limits,
        rng: &mut Rng,
    ) -> (bool, Option<Cause<E>>) {
        if !self.silence.check_failed(began_at, now) {
            return (false, Some(cause));
        }
        let attempt = self.dials.begin(self.generation, began_at);
        self.dial_failed(&attempt, (DialFailure::Lasting, cause), now, limits, rng)
    }

    /// Brings the next redial forward, because a caller has no other host.
    pub(crate) fn hurry_redial(&mut self, limits: &Limits) {
        self.dials.hurry(limits);
    }

    /// Allows a redial at once, since what failed may have been mended.
    pub(crate) fn forgive_dials(&mut self, limits: &Limits) {
        self.dials.forgive(limits);
    }
}
