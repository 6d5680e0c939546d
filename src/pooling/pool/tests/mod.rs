//! The pool by itself, with no runtime. A connection is its number.

mod checks;
mod conns;
mod dials;
mod limited;
mod model;

use super::*;
use crate::error::Cause;
use crate::support::clock::{MILLISECOND as MS, Nanos, SECOND};
use crate::support::random::Rng;

/// A pool, and all that is outside it.
struct Rig {
    pool: HostPool<u32, ()>,
    limits: Limits,
    now: Nanos,
    dials: Vec<Attempt>,
    busy: Vec<host_pool::Conn<u32>>,
    closing: usize,
    dialled: u32,
    places_taken: usize,
    places_freed: usize,
    /// As the pool has last announced it.
    is_unreachable: bool,
}

impl Rig {
    fn new(max_conns: usize) -> Self {
        Self {
            pool: HostPool::new(max_conns),
            limits: Limits::default(),
            now: 0,
            dials: Vec::new(),
            busy: Vec::new(),
            closing: 0,
            dialled: 0,
            places_taken: 0,
            places_freed: 0,
            is_unreachable: false,
        }
    }

    /// With so many connections lent, and no demand for more.
    fn lending(count: usize, max_conns: usize) -> Self {
        let mut rig = Self::new(max_conns);
        for _ in 0..count {
            rig.plan(1);
            rig.succeed();
        }
        rig.plan(0);
        rig
    }

    /// With so many idle, which were last used in the order of their numbers.
    fn idle(count: usize, max_conns: usize) -> Self {
        let mut rig = Self::lending(count, max_conns);
        for _ in 0..count {
            rig.give_back(0, true);
        }
        rig
    }

    fn availability(&self) -> Availability {
        self.state().availability
    }

    fn state(&self) -> PoolState {
        self.pool.state(0, self.now, &self.limits)
    }

    /// Returns how many dials began, and when to plan again.
    fn plan(&mut self, callers: usize) -> (usize, Option<Nanos>) {
        let minimum = Some(0);
        let demand = Demand { callers, minimum };
        (self.pool).plan_dials(demand, self.now, &self.limits, || true);
        let before = self.dials.len();
        let redial = self.carry_out().redial;
        (self.dials.len() - before, redial.map(|redial| redial.at))
    }

    /// Takes over the pool's dials and connections, and returns its other actions.
    fn carry_out(&mut self) -> Box<Actions<u32, ()>> {
        let mut actions = self.pool.take_actions().unwrap_or_default();
        self.places_taken += actions.to_dial.len();
        self.dials.append(&mut actions.to_dial);
        self.closing += actions.to_close.drain(..).count();
        (self.busy).extend(actions.to_test.drain(..).map(|(conn, _)| conn));
        self.places_freed += actions.closed_conns + actions.ended_dials;
        if actions.is_reachability_new {
            self.is_unreachable = self.pool.why_unreachable().is_some();
        }
        actions
    }

    fn succeed(&mut self) {
        let (attempt, now) = (self.dials.remove(0), self.now);
        let (conn, _) =
            (self.pool).dial_succeeded(&attempt, self.dialled, Nanos::MAX, now, &self.limits);
        self.dialled += 1;
        self.busy.push(conn);
    }

    fn fail(&mut self, failure: DialFailure) -> bool {
        let (attempt, rng) = (self.dials.remove(0), &mut Rng::new(1));
        let cause = Cause::Panicked;
        (self.pool).dial_failed(&attempt, failure, cause, self.now, &self.limits, rng);
        self.carry_out();
        self.is_unreachable
    }

    fn stall(&mut self, index: usize) {
        self.pool.dial_stalled(&mut self.dials[index]);
    }

    fn cancel(&mut self, index: usize) {
        self.pool.dial_cancelled(&self.dials.remove(index));
    }

    /// Sweeps at `now`, and returns all that the sweep asks for.
    fn sweep(&mut self, now: Nanos, service: Surroundings) -> Box<Actions<u32, ()>> {
        self.carry_out();
        self.now = now;
        self.pool.sweep(&service, now, &self.limits);
        self.pool.take_actions().unwrap_or_default()
    }

    fn give_back(&mut self, index: usize, has_worked: bool) {
        let mut conn = self.busy.remove(index);
        if has_worked {
            self.pool.mark_used(&mut conn, self.now);
        }
        if self.pool.keeps(&conn) {
            return self.pool.park(conn);
        }
        self.pool.close(conn);
    }
}

/// A service that keeps no connections ready, and has no callers.
fn quiet() -> Surroundings {
    Surroundings {
        minimum: Some(0),
        ..Surroundings::default()
    }
}
