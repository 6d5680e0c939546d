//! The pool by itself, with no runtime. A connection is its number.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::error::Cause;
use crate::support::clock::{MILLISECOND, Nanos, SECOND};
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

#[test]
fn a_burst_of_dials_starts_with_one_and_widens_with_each_success() {
    let mut rig = Rig::new(30);
    assert_eq!([rig.plan(20).0, rig.plan(20).0], [1, 0]);
    rig.succeed();
    assert_eq!(rig.plan(19).0, 4);
    rig.succeed();
    assert_eq!(rig.plan(18).0, 5);
}

#[test]
fn failed_dials_back_off_one_at_a_time_whatever_the_demand() {
    let mut rig = Rig::new(30);
    let mut unreachable = Vec::new();
    for full_pause in [10, 10, 50, 100, 200, 400].map(|millis| millis * MILLISECOND) {
        assert_eq!(rig.plan(1_000).0, 1);
        unreachable.push(rig.fail(DialFailure::Transient));
        let (0, Some(at)) = rig.plan(1_000) else {
            panic!("no pause");
        };
        assert!((full_pause * 3 / 4..=full_pause).contains(&(at - rig.now)));
        rig.now = at;
    }
    assert_eq!(unreachable, [false, false, true, true, true, true]);
    assert_eq!(rig.state().availability, Availability::Broken);
}

#[test]
fn a_full_server_is_never_broken_and_is_redialled_within_a_second() {
    let mut rig = Rig::new(30);
    for _ in 0..50 {
        assert_eq!(rig.plan(10).0, 1);
        assert!(!rig.fail(DialFailure::Full));
        assert_eq!(rig.state().availability, Availability::Full);
        rig.now += SECOND;
        assert_eq!(rig.state().availability, Availability::CanDial);
    }
    assert_eq!(rig.pool.dial_failures(), 0);
}

#[test]
fn a_host_whose_dials_fail_is_degraded_until_nothing_has_come_back_for_a_second() {
    let mut rig = Rig::new(2);
    rig.plan(1);
    rig.succeed();
    rig.plan(1);
    rig.fail(DialFailure::Lasting);
    assert_eq!(rig.state().availability, Availability::Degraded);
    rig.now += SECOND;
    assert_eq!(rig.state().availability, Availability::Broken);
}

#[derive(Clone, Copy, Debug)]
enum Event {
    Plan(usize),
    DialSucceeds,
    DialFails(DialFailure),
    DialStalls,
    Take,
    GiveBack(usize, bool),
    CloseEnds,
    Renew,
    Resize(usize),
    Sweep(Nanos),
}

fn event() -> impl Strategy<Value = Event> {
    use DialFailure::{Full, Lasting, Transient};
    prop_oneof![
        6 => (0..6usize).prop_map(Event::Plan),
        6 => Just(Event::DialSucceeds),
        1 => proptest::sample::select(&[Transient, Lasting, Full][..]).prop_map(Event::DialFails),
        1 => Just(Event::DialStalls),
        4 => Just(Event::Take),
        8 => (0..8usize, any::<bool>()).prop_map(|(nth, worked)| Event::GiveBack(nth, worked)),
        3 => Just(Event::CloseEnds),
        1 => Just(Event::Renew),
        1 => (1..6usize).prop_map(Event::Resize),
        2 => (0..400 * SECOND).prop_map(Event::Sweep),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_events_lose_a_connection_pass_the_limit_or_lend_a_retired_one(
        events in proptest::collection::vec(event(), 0..200),
    ) {
        let (mut rig, mut max_conns) = (Rig::new(3), 3);
        let (mut gone, mut retired, mut stalled) = (0, BTreeSet::new(), false);
        for event in events {
            match event {
                Event::Plan(callers) => {
                    let (began, state) = (rig.plan(callers).0, rig.state());
                    let counted = state.open() + state.dialling + rig.closing;
                    prop_assert!(began == 0 || counted <= max_conns);
                }
                Event::DialSucceeds | Event::DialFails(_) | Event::DialStalls
                    if rig.dials.is_empty() => {}
                Event::DialStalls if std::mem::replace(&mut stalled, true) => {}
                Event::DialStalls => rig.pool.dial_stalled(&mut rig.dials[0]),
                Event::DialSucceeds => (rig.succeed(), stalled = false).1,
                Event::DialFails(failure) => (rig.fail(failure), stalled = false).1,
                Event::Take => {
                    let conn = rig.pool.take();
                    prop_assert!(conn.as_ref().is_none_or(|conn| !retired.contains(&***conn)));
                    rig.busy.extend(conn);
                }
                Event::GiveBack(..) if rig.busy.is_empty() => {}
                Event::GiveBack(nth, worked) => rig.give_back(nth % rig.busy.len(), worked),
                Event::CloseEnds if rig.closing == 0 => {}
                Event::CloseEnds => {
                    rig.pool.end_close(true);
                    rig.closing -= 1;
                    gone += 1;
                }
                Event::Renew => {
                    retired.extend(0..rig.dialled);
                    rig.pool.renew();
                }
                Event::Resize(count) => {
                    max_conns = count;
                    rig.pool.set_max_conns(count);
                }
                Event::Sweep(span) => {
                    rig.now += span;
                    let service = Surroundings {
                        minimum: Some(1),
                        prespawn: 1,
                        ..Surroundings::default()
                    };
                    rig.pool.sweep(&service, rig.now, &rig.limits);
                }
            }
            rig.carry_out();
            let state = rig.state();
            prop_assert_eq!((state.busy, state.dialling), (rig.busy.len(), rig.dials.len()));
            prop_assert_eq!(state.open() + rig.closing + gone, rig.dialled as usize);
            let places = state.open() + state.dialling + rig.closing;
            prop_assert_eq!(rig.places_taken - rig.places_freed, places);
            prop_assert_eq!(rig.is_unreachable, rig.pool.why_unreachable().is_some());
            prop_assert!(state.is_failing || !rig.is_unreachable);
        }
    }
}
