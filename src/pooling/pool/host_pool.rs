//! The states that a connection can be in, and what moves it.
//!
//! ```text
//!  plan_dials             dial_succeeded             close               end_close
//! ───────────▶ dialling ─────────────────▶ busy ──────────────▶ closing ───────────▶ gone
//!                 │                        │  ▲
//!    dial_failed, │                   park │  │ take, and whatever tests or closes
//!  dial_cancelled ▼                        ▼  │ idle connections
//!                gone                      idle
//! ```
//!
//! A busy connection is outside the pool: lent, being tested or reset, or changing hands. It must
//! come back to `park` or go to `close`.
//!
//! Invariants:
//! - A connection counts against `max_conns` from the start of its dial to the end of its close.
//! - Idle connections are in the order of their last use, and the newest is lent first.
//! - `renew` starts a new generation, and a connection of an older one never goes idle again.

use std::panic::Location;
use std::time::Duration;

use super::dial_limiter::{Attempt, DIAL_STALL, DialFailure, DialLimiter};
use super::idle::IdleStore;
use super::in_flight_limit::{InFlightLimit, UseEnd};
use super::silence::Silence;
use super::{Actions, Availability, Limits, PoolState, PooledConn, Redial, Test};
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

/// What a sweep needs to know of the service.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Surroundings {
    /// As in [`Demand`].
    pub(crate) minimum: Option<usize>,
    /// So many connections are safe from `idle_timeout`.
    pub(crate) prespawn: usize,
    /// Callers have waited since the last sweep.
    pub(crate) has_callers: bool,
    pub(crate) is_at_cap: bool,
    pub(crate) is_overloaded: bool,
}

/// Why a host counts as unreachable.
pub(crate) struct Unreachable<E> {
    pub(crate) cause: Cause<E>,
    /// It has every connection lent, and what failed was its check.
    pub(crate) has_hung: bool,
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
    /// It holds only while dials are failing.
    is_unreachable: bool,
    loans: Vec<WatchedLoan>,
    /// Boxed, since most changes call for none.
    actions: Option<Box<Actions<C, E>>>,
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
            is_unreachable: false,
            loans: Vec::new(),
            actions: None,
        }
    }

    pub(crate) fn idle(&self) -> usize {
        self.idle.len()
    }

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
    fn headroom(&self) -> usize {
        let limit = self.limit.get().unwrap_or(usize::MAX);
        limit.saturating_sub(self.busy)
    }

    pub(crate) fn can_lend(&self) -> bool {
        self.idle() > 0 && self.headroom() > 0
    }

    /// Whether a busy connection may go straight to another caller.
    pub(crate) fn may_pass_on(&self) -> bool {
        self.limit.get().is_none_or(|limit| self.busy <= limit)
    }

    /// `promised` callers already wait for this host.
    pub(crate) fn state(&self, promised: usize, now: Nanos, limits: &Limits) -> PoolState {
        PoolState {
            availability: self.availability(promised, now),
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

    fn availability(&self, promised: usize, now: Nanos) -> Availability {
        let has_room =
            self.busy + self.closing + promised < self.max_conns && promised < self.headroom();
        if self.is_retired {
            Availability::Broken
        } else if self.can_lend() {
            Availability::Idle
        } else if self.dials.is_troubled() && self.seems_alive(now) {
            Availability::Degraded
        } else if self.dials.is_troubled() {
            Availability::Broken
        } else if has_room && !self.dials.is_server_full(now) {
            Availability::CanDial
        } else {
            Availability::Full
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

    pub(crate) fn why_unreachable(&self) -> Option<Unreachable<E>> {
        if !self.is_unreachable {
            return None;
        }
        Some(Unreachable {
            cause: self.dial_cause.clone()?,
            has_hung: self.silence.has_hung(),
        })
    }

    /// Whether it has hung with connections lent, which may never come back.
    pub(crate) fn has_stuck_conns(&self) -> bool {
        self.silence.has_hung() && self.busy > 0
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
    pub(crate) fn keeps(&self, conn: &PooledConn<C>) -> bool {
        !self.is_retired && self.is_current(conn) && self.open() <= self.max_conns
    }
}

// What is to be done.
impl<C, E> HostPool<C, E> {
    fn actions(&mut self) -> &mut Actions<C, E> {
        self.actions.get_or_insert_default()
    }

    pub(crate) fn take_actions(&mut self) -> Option<Box<Actions<C, E>>> {
        self.actions.take()
    }

    /// Notes a change of demand, which the pool cannot see for itself.
    pub(crate) fn want_dispatch(&mut self) {
        self.actions().dispatch = true;
    }
}

// Between idle, busy and closing.
impl<C, E> HostPool<C, E> {
    /// Takes out the newest idle connection.
    pub(crate) fn take(&mut self) -> Option<Conn<C>> {
        let conn = self.idle.pop()?;
        debug_assert!(self.is_current(&conn) && !self.is_retired);
        self.busy += 1;
        Some(conn)
    }

    /// Notes that a busy connection has just worked, which makes it the newest.
    pub(crate) fn mark_used(&mut self, conn: &mut PooledConn<C>, now: Nanos) {
        self.last_order += 1;
        conn.order = self.last_order;
        conn.used_at = now;
        conn.tested_at = now;
        self.worked_at = now;
        self.last_use_broke = false;
        self.silence.note_answer();
    }

    /// Lets the in-flight limit learn from a loan, whose connection is still busy.
    pub(crate) fn note_use(&mut self, used: &UseEnd, is_overloaded: bool, now: Nanos) {
        let others = self.busy.saturating_sub(1);
        let former_limit = self.in_flight_limit();
        self.limit.note_use(used, others, self.max_conns, now);
        self.limit.review(others, is_overloaded, now);
        if self.in_flight_limit() > former_limit {
            self.want_dispatch();
        }
    }

    pub(crate) fn was_backlogged(&self, lent_at: Nanos, now: Nanos) -> bool {
        self.limit.was_backlogged(lent_at, now)
    }

    /// Closes a connection that its use has broken, and sees to those that were idle before it.
    /// A test may be blind to what broke it, so after a second break they are closed untested.
    pub(crate) fn close_broken(&mut self, conn: Conn<C>, is_stale: bool) {
        let broke_before = std::mem::replace(&mut self.last_use_broke, true);
        if is_stale || broke_before {
            self.close_older_than(conn.order);
        } else {
            self.test_older_than(conn.order);
        }
        self.close(conn);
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

    /// Has a busy connection closed. It counts against the limits until `end_close`.
    pub(crate) fn close(&mut self, conn: Conn<C>) {
        self.begin_close();
        self.actions().to_close.push(conn);
    }

    /// Frees the place of a busy connection that its borrower has taken for good.
    pub(crate) fn detach(&mut self) {
        self.begin_close();
        self.end_close(true);
    }

    fn begin_close(&mut self) {
        debug_assert!(self.busy > 0);
        self.busy -= 1;
        self.closing += 1;
        // On a host whose dials fail, waiters count on the connections that are lent.
        if self.dials.is_troubled() {
            self.actions().has_worsened = true;
        }
        // The in-flight limit has room for another.
        if self.is_limited() {
            self.want_dispatch();
        }
    }

    /// `refill` is as in [`Actions`].
    pub(crate) fn end_close(&mut self, refill: bool) {
        debug_assert!(self.closing > 0);
        self.closing -= 1;
        self.dials.note_room();
        self.actions().closed_conns += 1;
        self.actions().refill |= refill;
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

    fn close_where(&mut self, wanted: impl FnMut(&PooledConn<C>) -> bool) {
        for conn in self.take_where(wanted) {
            self.close(conn);
        }
    }

    fn test_where(&mut self, test: Test, wanted: impl FnMut(&PooledConn<C>) -> bool) {
        for conn in self.take_where(wanted) {
            self.actions().to_test.push((conn, test));
        }
    }

    /// Closes up to `count` idle connections.
    pub(crate) fn close_oldest(&mut self, count: usize) {
        let mut seen = 0;
        self.close_where(|_| {
            seen += 1;
            seen <= count
        });
    }

    /// Tests the connections that were idle already when the one of this `order` last worked. They
    /// stay out of callers' way meanwhile, so that none is paid for one by one.
    pub(crate) fn test_older_than(&mut self, order: u64) {
        self.test_where(Test::Thorough, |conn| conn.order < order);
    }

    /// Closes those connections: what ended the one of this `order` has ended them too.
    pub(crate) fn close_older_than(&mut self, order: u64) {
        self.close_where(|conn| conn.order < order);
    }

    /// Closes the idle connections beyond the new limit. Busy ones go as they come back.
    pub(crate) fn set_max_conns(&mut self, max_conns: usize) {
        if max_conns != self.max_conns {
            self.max_conns = max_conns;
            self.close_oldest(self.open().saturating_sub(max_conns));
            self.want_dispatch();
        }
    }

    /// Ends the present generation: the idle are closed, and the rest will not be kept.
    pub(crate) fn renew(&mut self) {
        self.generation += 1;
        self.close_where(|_| true);
    }

    /// As `renew`, and nothing is dialled again.
    pub(crate) fn retire(&mut self) {
        self.is_retired = true;
        self.renew();
    }

    /// Has an idle connection tested, as the host's ejection has run out. With none, a dial is the
    /// probe.
    pub(crate) fn begin_probe(&mut self) {
        self.wants_probe = true;
        match self.take() {
            Some(conn) => self.actions().to_test.push((conn, Test::Thorough)),
            None => self.want_dispatch(),
        }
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

    /// Takes out the loans that have outlasted `hold_warning`.
    pub(crate) fn take_overdue_loans(&mut self, now: Nanos, limits: &Limits) -> Vec<WatchedLoan> {
        let is_overdue = |loan: &mut WatchedLoan| is_past(loan.since, limits.hold_warning, now);
        self.loans.extract_if(.., is_overdue).collect()
    }

    /// Does all that falls due with time alone.
    pub(crate) fn sweep(&mut self, service: &Surroundings, now: Nanos, limits: &Limits) {
        // A host with an idle connection is not checked, so no check could clear it.
        if self.idle() > 0 {
            self.silence.note_answer();
        }
        let cannot_dial = self.dials.pending() == 0 && (self.room() == 0 || service.is_at_cap);
        let is_all_lent = self.busy > 0 && self.idle() == 0 && cannot_dial;
        if (self.silence).begin_check(is_all_lent, service.has_callers, now) {
            self.actions().check_at = Some(now);
        }

        let was_limited = self.is_limited();
        self.limit.review(self.busy, service.is_overloaded, now);
        self.sweep_idle(service, now, limits);

        // With no room for a dial, none could ever show that the host has mended.
        if self.dials.is_failing() && self.open() >= self.max_conns && !self.silence.has_hung() {
            self.dials.clear();
            self.note_reachable();
        }
        let is_short = self.open() < service.minimum.unwrap_or(0);
        if self.wants_probe && self.dials.pending() == 0 && service.minimum.is_some() {
            self.begin_probe();
        } else if self.dials.is_failing() || is_short || was_limited {
            self.want_dispatch();
        }
    }

    /// Closes the idle connections that are too old or too long idle, and tests those that are due.
    fn sweep_idle(&mut self, service: &Surroundings, now: Nanos, limits: &Limits) {
        let mut surplus = self.open().saturating_sub(service.prespawn);
        self.close_where(|conn| {
            let is_unused = surplus > 0 && is_past(conn.used_at, limits.idle_timeout, now);
            let goes = is_unused || conn.is_expired(now) || service.minimum.is_none();
            if goes {
                surplus = surplus.saturating_sub(1);
            }
            goes
        });
        let mut due = 0;
        self.test_where(Test::Routine, |conn| {
            let is_due = is_past(conn.tested_at, limits.test_interval, now);
            due += usize::from(is_due);
            is_due && due <= TESTS_PER_SWEEP
        });
    }
}

fn is_past(since: Nanos, limit: Option<Duration>, now: Nanos) -> bool {
    limit.is_some_and(|limit| now >= since + nanos(limit))
}

// Dials.
impl<C, E> HostPool<C, E> {
    /// Asks for a dial that no caller waits for.
    pub(crate) fn want_spare(&mut self) {
        self.wants_spare = true;
        self.want_dispatch();
    }

    /// Begins the dials that `demand` calls for, as far as `take_place` lets each in under the
    /// service's total cap.
    pub(crate) fn plan_dials(
        &mut self,
        demand: Demand,
        now: Nanos,
        limits: &Limits,
        mut take_place: impl FnMut() -> bool,
    ) {
        let wants_spare = std::mem::take(&mut self.wants_spare);
        let Some(minimum) = demand.minimum.filter(|_| !self.is_retired) else {
            return;
        };
        let wants_one = wants_spare || self.wants_probe || self.dials.is_failing();
        let missing = minimum.min(self.max_conns).saturating_sub(self.open());
        let background = missing.max(usize::from(wants_one));
        let callers = demand.callers.min(self.headroom());
        match self.dials.plan(background, callers, now, limits) {
            Ok(count) => {
                for _ in 0..count.min(self.room()) {
                    if !take_place() {
                        break;
                    }
                    let attempt = self.dials.begin(self.generation, now);
                    self.actions().to_dial.push(attempt);
                }
            }
            Err(at) if self.redial_at == Some(at) => {}
            Err(at) => {
                let former = self.redial_at.replace(at);
                self.actions().redial = Some(Redial { at, former });
            }
        }
    }

    pub(crate) fn redial_time_reached(&mut self) {
        self.redial_at = None;
        self.want_dispatch();
    }

    pub(crate) fn dial_stalled(&mut self, attempt: &mut Attempt) {
        self.dials.stall(attempt);
        self.actions().has_worsened = true;
    }

    /// Ends a dial that has no result, because its host was retired or its runtime is going.
    pub(crate) fn dial_cancelled(&mut self, attempt: &Attempt) {
        self.dials.cancel(attempt);
        self.actions().ended_dials += 1;
        self.actions().refill |= self.is_retired;
    }

    /// Takes in a new connection, which starts out busy. It also tells how long the dial took.
    pub(crate) fn dial_succeeded(
        &mut self,
        attempt: &Attempt,
        inner: C,
        expires_at: Nanos,
        now: Nanos,
        limits: &Limits,
    ) -> (Conn<C>, Nanos) {
        if self.dials.is_troubled() {
            self.actions().has_mended = true;
        }
        let took = self.dials.succeed(attempt, now, limits);
        self.note_reachable();
        if let Some(cause) = self.dial_cause.take() {
            self.actions().former_cause = Some(cause);
        }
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
        (conn, took)
    }

    pub(crate) fn dial_failed(
        &mut self,
        attempt: &Attempt,
        failure: DialFailure,
        cause: Cause<E>,
        now: Nanos,
        limits: &Limits,
        rng: &mut Rng,
    ) {
        self.dials.fail(attempt, failure, now, limits, rng);
        self.note_failure(failure, cause, now, limits);
        self.actions().ended_dials += 1;
        self.actions().refill = true;
    }

    fn note_failure(&mut self, failure: DialFailure, cause: Cause<E>, now: Nanos, limits: &Limits) {
        if failure != DialFailure::Full {
            self.dial_failures += 1;
        }
        self.actions().former_cause = self.dial_cause.replace(cause);
        self.actions().has_worsened = true;
        if self.dials.is_unreachable(limits) && !self.seems_alive(now) {
            self.is_unreachable = true;
            self.actions().is_reachability_new = true;
        } else if !self.dials.is_failing() {
            // A server that says that it is full has answered.
            self.note_reachable();
        }
    }

    fn note_reachable(&mut self) {
        debug_assert!(!self.dials.is_failing());
        if self.is_unreachable {
            self.is_unreachable = false;
            self.actions().is_reachability_new = true;
        }
    }

    /// The check that [`Silence`] describes has had an answer.
    pub(crate) fn check_passed(&mut self) {
        if self.silence.has_hung() {
            self.dials.clear();
            self.note_reachable();
        }
        self.silence.check_passed();
    }

    pub(crate) fn is_silent_since(&self, time: Nanos) -> bool {
        self.silence.has_lasted_since(time)
    }

    pub(crate) fn check_given_up(&mut self) {
        self.silence.check_given_up();
    }

    /// The check that began at `began_at` has failed. That counts as a failed dial, unless a
    /// borrower has had an answer meanwhile. Tells whether it counts.
    pub(crate) fn check_failed(
        &mut self,
        cause: Cause<E>,
        began_at: Nanos,
        now: Nanos,
        limits: &Limits,
        rng: &mut Rng,
    ) -> bool {
        if !self.silence.check_failed(began_at, now) {
            self.actions().former_cause = Some(cause);
            return false;
        }
        let attempt = self.dials.begin(self.generation, began_at);
        (self.dials).fail(&attempt, DialFailure::Lasting, now, limits, rng);
        self.note_failure(DialFailure::Lasting, cause, now, limits);
        true
    }

    /// Brings the next redial forward, because a caller has no other host.
    pub(crate) fn hurry_redial(&mut self, limits: &Limits) {
        self.dials.hurry(limits);
        self.want_dispatch();
    }

    /// Allows a redial at once, since what failed may have been mended.
    pub(crate) fn forgive_dials(&mut self, limits: &Limits) {
        self.dials.forgive(limits);
        self.want_dispatch();
    }
}
