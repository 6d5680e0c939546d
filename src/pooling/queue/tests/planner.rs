//! What one caller waits for, among hosts whose pools the test sets. Times are in milliseconds.

use std::panic::Location;
use std::time::Duration;

use super::*;
use crate::choice::roster::{ChoiceSettings, Roster};
use crate::choice::select::{Adaptive, ConsistentHash, First, RoundRobin, Selecter};
use crate::error::{Cause, HostFailure, Step};
use crate::pooling::pool::Availability::{self, Broken, CanDial, Degraded, Full, Idle};
use crate::values::options::GetOptions;

const ANY: &GetOptions = &GetOptions::new();
const DEADLINE: Nanos = 30_000;

struct Fleet {
    roster: Roster<TestHost>,
    hosts: Vec<TestHost>,
    limits: Limits,
    is_at_cap: bool,
}

impl Fleet {
    fn new(selecter: impl Selecter, states: &[Availability]) -> Self {
        let mut settings = ChoiceSettings::new("test".into());
        settings.selecter = Box::new(selecter);
        Self::with_settings(settings, states)
    }

    fn with_settings(mut settings: ChoiceSettings, states: &[Availability]) -> Self {
        settings.seed = Some(1);
        let (roster, _) = settings.build().unwrap();
        for index in 0..states.len() {
            roster.add(&host(index), TestHost::of).unwrap();
        }
        let fleet = Self {
            hosts: roster.handles().to_vec(),
            roster,
            limits: Limits::default(),
            is_at_cap: false,
        };
        for (index, &availability) in states.iter().enumerate() {
            fleet.set(index, availability);
        }
        fleet
    }

    fn set(&self, index: usize, availability: Availability) {
        let is_failing = matches!(availability, Degraded | Broken);
        self.hosts[index].state.set(PoolState {
            availability,
            idle: usize::from(availability == Idle),
            busy: usize::from(matches!(availability, Full | Degraded)),
            room: usize::from(availability != Full),
            is_failing,
            is_troubled: is_failing,
            ..empty_pool()
        });
    }

    fn change(&self, index: usize, change: impl FnOnce(&mut PoolState)) {
        let mut state = self.hosts[index].state.get();
        change(&mut state);
        self.hosts[index].state.set(state);
    }

    fn take_out(&self, index: usize) {
        self.roster.set_down(&self.hosts[index].record, true, None);
    }

    fn make_backup(&self, index: usize) {
        let backup = host(index).with_priority(1);
        self.roster.add(&backup, TestHost::of).unwrap();
    }

    /// One who arrives at time 0.
    fn caller<'a>(&'a self, options: &'a GetOptions) -> Caller<'a> {
        let site = Location::caller();
        Caller {
            fleet: self,
            planner: Planner::new(&self.roster, &self.limits),
            checkout: Checkout::new(options, Purpose::Caller, site, 0, &self.limits),
            wants: None,
        }
    }
}

fn host(index: usize) -> Host {
    Host::new(format!("h{index}:1")).unwrap()
}

/// A plan in short. Hosts are given by their indexes, and then the time of the next plan.
#[derive(Debug, PartialEq)]
enum Does {
    Take(usize),
    Target(usize, Nanos),
    WaitForAny(Nanos),
    Redial,
    Fail(GetErrorKind),
}

use Does::{Fail, Redial, Take, Target, WaitForAny};

struct Caller<'a> {
    fleet: &'a Fleet,
    planner: Planner<'a, TestHost>,
    checkout: Checkout<'a, ()>,
    /// What it waits for, once it is queued.
    wants: Option<Acceptable<TestHost>>,
}

impl Caller<'_> {
    fn plan_at(&mut self, now: Nanos) -> Does {
        self.checkout.now = now * MS;
        let (is_queued, is_at_cap) = (self.wants.is_some(), self.fleet.is_at_cap);
        let plan = (self.planner).plan(&self.checkout, None, is_queued, is_at_cap);
        self.follow(plan)
    }

    fn await_redials_at(&mut self, now: Nanos) -> Does {
        self.checkout.now = now * MS;
        let hosts = &self.fleet.hosts;
        let plan = self.planner.await_redials(&self.checkout, hosts, false);
        self.follow(plan)
    }

    fn follow(&mut self, plan: Plan<TestHost>) -> Does {
        let index = |host: &TestHost| {
            let mut hosts = self.fleet.hosts.iter();
            hosts.position(|it| it.record.id == host.record.id).unwrap()
        };
        match plan {
            Plan::Take(picked) => Take(index(&picked.handle)),
            Plan::Redial => Redial,
            Plan::Fail(kind) => Fail(kind),
            Plan::Wait(wants) => {
                let wants = self.wants.insert(wants);
                match &wants.target {
                    Some(host) => Target(index(host), wants.replan_at / MS),
                    None => WaitForAny(wants.replan_at / MS),
                }
            }
        }
    }

    fn fail_test(&mut self, index: usize, is_blamed: bool) {
        let failure = HostFailure {
            address: host(index).address().clone(),
            failure: Step::Test.failed(Cause::Unanswered),
        };
        self.checkout.note_failed_test(failure, is_blamed);
    }

    fn wants(&self) -> &Acceptable<TestHost> {
        self.wants.as_ref().expect("it is queued")
    }
}

#[test]
fn an_idle_connection_is_taken_by_a_newcomer_and_reaches_a_waiter_through_the_queue() {
    let fleet = Fleet::new(First, &[Full, Full]);
    let mut waiter = fleet.caller(ANY);
    assert_eq!(waiter.plan_at(0), WaitForAny(DEADLINE));
    fleet.set(1, Idle);
    assert_eq!(fleet.caller(ANY).plan_at(0), Take(1));
    assert_eq!(waiter.plan_at(0), Target(1, 250));
}

#[test]
fn a_caller_keeps_to_its_target_for_250_ms_and_then_takes_any_host() {
    let fleet = Fleet::new(First, &[CanDial, CanDial]);
    let mut caller = fleet.caller(ANY);
    assert!(!caller.planner.has_target());
    assert_eq!(caller.plan_at(0), Target(0, 250));
    assert_eq!(caller.wants().affinity, Affinity::Strict);
    assert_eq!(caller.plan_at(249), Target(0, 250));
    assert_eq!(caller.plan_at(250), Target(1, 500));
    assert_eq!(caller.wants().affinity, Affinity::Loose);
    assert!(caller.planner.has_target() && !caller.planner.found_full());
}

#[test]
fn the_selecter_is_asked_again_only_if_something_speaks_against_the_target() {
    let fleet = Fleet::new(RoundRobin::new(), &[CanDial, CanDial]);
    let mut caller = fleet.caller(ANY);
    let Target(first, _) = caller.plan_at(0) else {
        panic!("no target");
    };
    assert_eq!(
        [1, 2].map(|now| caller.plan_at(now)),
        [(); 2].map(|()| Target(first, 250))
    );
    fleet.make_backup(first);
    assert_eq!(caller.plan_at(3), Target(1 - first, 250));
    assert_eq!(caller.wants().affinity, Affinity::Loose);
}

#[test]
fn a_caller_holds_out_for_the_pick_only_of_a_strict_selecter_and_only_at_first() {
    let fleet = Fleet::new(Adaptive::new(), &[CanDial]);
    let mut caller = fleet.caller(ANY);
    caller.plan_at(0);
    assert_eq!(caller.wants().affinity, Affinity::Loose);

    let fleet = Fleet::new(First, &[CanDial]);
    for (now, next, affinity) in [
        (1_249, 1_250, Affinity::Strict),
        (1_250, 1_500, Affinity::Loose),
    ] {
        let mut caller = fleet.caller(ANY);
        caller.checkout.borrower.arrived_at = SECOND;
        assert_eq!(caller.plan_at(now), Target(0, next));
        assert_eq!(caller.wants().affinity, affinity);
    }
}

#[test]
fn a_short_deadline_leaves_half_for_another_host_and_with_none_no_dial_is_awaited() {
    let fleet = Fleet::new(First, &[CanDial, Idle]);
    for (timeout, expected) in [(100, Target(0, 50)), (0, Take(1))] {
        let options = GetOptions::new().timeout(Duration::from_millis(timeout));
        assert_eq!(fleet.caller(&options).plan_at(0), expected);
    }
}

#[test]
fn one_who_has_waited_for_250_ms_takes_an_idle_connection_and_waits_for_no_dial() {
    for are_out in [false, true] {
        let fleet = Fleet::new(First, &[CanDial, Idle]);
        if are_out {
            (0..2).for_each(|index| fleet.take_out(index));
        }
        assert_eq!(fleet.caller(ANY).plan_at(249), Target(0, 250));
        assert_eq!(fleet.caller(ANY).plan_at(250), Take(1));
        assert_eq!(fleet.caller(ANY).plan_at(251), Take(1));
    }
}

#[test]
fn a_pick_that_the_caller_cannot_wait_for_is_dialled_for_later_ones() {
    let fleet = Fleet::new(First, &[Full, Idle]);
    let mut caller = fleet.caller(ANY);
    let first = fleet.roster.first_choice(ANY, 0);
    let plan = caller.planner.plan(&caller.checkout, first, false, false);
    assert_eq!(caller.follow(plan), Take(1));
    let warmed = caller.planner.take_hosts_to_warm();
    assert!(matches!(&warmed[..], [host] if host.record.id == fleet.hosts[0].record.id));
}

/// A fleet of two idle hosts, and the index of the one where `options` belong.
fn keyed(options: &GetOptions) -> (Fleet, usize) {
    let fleet = Fleet::new(ConsistentHash::new(), &[Idle, Idle]);
    let Take(home) = fleet.caller(options).plan_at(0) else {
        panic!("both are idle");
    };
    (fleet, home)
}

#[test]
fn a_key_waits_for_its_own_host_and_needs_no_look_at_the_others() {
    let options = GetOptions::new().key("k");
    for (availability, next) in [(Full, DEADLINE), (CanDial, 550)] {
        let (fleet, home) = keyed(&options);
        fleet.set(home, availability);
        let mut caller = fleet.caller(&options);
        assert_eq!(caller.plan_at(300), Target(home, next));
        assert!(caller.wants().is_pinned());
        assert_eq!(caller.planner.found_full(), availability == Full);
        fleet.hosts[1 - home].looks.set(0);
        caller.plan_at(301);
        assert_eq!(fleet.hosts[1 - home].looks.get(), 0);
    }
}

#[test]
fn a_key_whose_host_is_broken_looks_back_only_while_a_connection_may_return_there() {
    let options = GetOptions::new().key("k");
    for (busy, next) in [(0, DEADLINE), (1, 250)] {
        let (fleet, home) = keyed(&options);
        fleet.set(home, Broken);
        fleet.change(home, |state| state.busy = busy);
        fleet.set(1 - home, Full);
        assert_eq!(fleet.caller(&options).plan_at(0), Target(1 - home, next));
        assert_eq!(fleet.caller(ANY).plan_at(0), WaitForAny(DEADLINE));
    }
}

#[test]
fn full_hosts_are_looked_at_again_only_if_one_may_change_with_nothing_to_say_so() {
    for (other, is_at_cap, next) in [
        (Full, true, DEADLINE),
        (Degraded, false, 1_250),
        (CanDial, true, 1_250),
    ] {
        let mut fleet = Fleet::new(First, &[Full, other]);
        fleet.is_at_cap = is_at_cap;
        let mut caller = fleet.caller(ANY);
        assert_eq!(caller.plan_at(1_000), WaitForAny(next));
        assert_eq!(caller.wants().finds_all_full(), next == DEADLINE);
        assert!(caller.planner.found_full());
    }
}

#[test]
fn only_the_plan_of_a_caller_like_any_other_can_be_followed() {
    let fleet = Fleet::new(First, &[Full, Full]);
    let full_hosts = |caller: &mut Caller<'_>| {
        caller.plan_at(0);
        caller.plan_at(250);
        caller.wants().all_full.map(|all_full| all_full.hosts)
    };
    assert_eq!(full_hosts(&mut fleet.caller(ANY)), Some(2));
    let keyed = GetOptions::new().key("k");
    assert_eq!(full_hosts(&mut fleet.caller(&keyed)), None);
    let avoiding = GetOptions::new().avoid(host(0).address().clone());
    assert_eq!(full_hosts(&mut fleet.caller(&avoiding)), None);
    let mut tested = fleet.caller(ANY);
    tested.fail_test(0, false);
    assert_eq!(full_hosts(&mut tested), None);

    fleet.set(0, CanDial);
    assert_eq!(full_hosts(&mut fleet.caller(ANY)), None, "it left a target");
}

#[test]
fn one_who_settles_for_hosts_that_are_out_wants_to_hear_of_any_that_mends() {
    let fleet = Fleet::new(First, &[Full]);
    fleet.take_out(0);
    let mut caller = fleet.caller(ANY);
    assert_eq!(caller.plan_at(0), WaitForAny(DEADLINE));
    assert!(!caller.wants().finds_all_full());
}

#[test]
fn at_the_cap_with_nothing_lent_a_host_that_works_is_given_a_connection() {
    let mut fleet = Fleet::new(First, &[Broken, CanDial, CanDial]);
    fleet.is_at_cap = true;
    (1..3).for_each(|index| fleet.make_backup(index));
    let mut caller = fleet.caller(ANY);
    caller.fail_test(1, true);
    assert_eq!(caller.plan_at(0), Target(2, 250));
    assert_eq!(caller.wants().cap_pressure, CapPressure::NeedsFirstConn);
    assert_eq!(*caller.wants().avoid, [host(1).address().clone()]);
}

#[test]
fn a_host_that_failed_the_callers_test_gets_another_chance_after_250_ms_of_full_ones() {
    let fleet = Fleet::new(First, &[CanDial, Full]);
    let mut caller = fleet.caller(ANY);
    caller.fail_test(0, true);
    assert_eq!(caller.plan_at(0), WaitForAny(250));
    assert_eq!(caller.plan_at(249), WaitForAny(250));
    assert_eq!(caller.plan_at(250), Target(0, 500));
}

#[test]
fn a_waiter_is_never_told_to_plan_again_at_a_time_that_has_come() {
    let fleet = Fleet::new(First, &[CanDial, Full]);
    let mut caller = fleet.caller(ANY);
    caller.fail_test(0, true);
    caller.plan_at(0);
    caller.checkout.now = 250 * MS;
    let plan = caller.planner.await_outage(&caller.checkout, Some(SECOND));
    assert_eq!(caller.follow(plan), WaitForAny(1_000));

    let hurried = GetOptions::new().timeout(Duration::from_millis(100));
    let mut caller = fleet.caller(&hurried);
    assert_eq!(caller.plan_at(0), Target(0, 50));
    fleet.set(0, Idle);
    assert_eq!(caller.plan_at(50), Target(0, 100));
}

#[test]
fn a_caller_gives_up_once_32_hosts_are_to_blame_for_its_failed_tests() {
    let fleet = Fleet::new(First, &[Idle; 33]);
    for (is_last_blamed, expected) in [(false, Take(31)), (true, Fail(GetErrorKind::Unreachable))] {
        let mut caller = fleet.caller(ANY);
        (0..31).for_each(|index| caller.fail_test(index, true));
        caller.fail_test(31, is_last_blamed);
        assert_eq!(caller.plan_at(0), expected);
    }
}

#[test]
fn a_host_that_has_used_up_its_attempts_is_awaited_briefly_and_only_while_it_dials() {
    let fleet = Fleet::new(First, &[Broken]);
    let mut caller = fleet.caller(ANY);
    assert_eq!(caller.plan_at(0), Redial);
    assert_eq!(caller.await_redials_at(0), WaitForAny(DEADLINE));
    fleet.change(0, |state| state.is_exhausted = true);
    assert_eq!(caller.await_redials_at(0), Fail(GetErrorKind::Unreachable));
    fleet.change(0, |state| state.has_fresh_dial = true);
    assert_eq!(caller.await_redials_at(249), WaitForAny(250));
    assert_eq!(
        caller.await_redials_at(250),
        Fail(GetErrorKind::Unreachable)
    );
}

#[test]
fn with_fail_fast_hosts_that_are_out_are_not_awaited_and_a_failing_one_names_the_cause() {
    for (first, kind) in [
        (Idle, GetErrorKind::AllOut),
        (Broken, GetErrorKind::Unreachable),
    ] {
        let mut settings = ChoiceSettings::new("test".into());
        settings.fail_fast = true;
        let fleet = Fleet::with_settings(settings, &[first, Idle]);
        fleet.take_out(0);
        assert_eq!(fleet.caller(ANY).await_redials_at(0), WaitForAny(DEADLINE));
        fleet.take_out(1);
        assert_eq!(fleet.caller(ANY).await_redials_at(0), Fail(kind));
    }
}

#[test]
fn wait_for_hosts_does_not_hold_a_retry_that_has_other_hosts_to_fall_back_on() {
    let mut fleet = Fleet::new(First, &[Idle, Broken]);
    fleet.limits.wait_for_hosts = true;
    let avoiding = &GetOptions::new().avoid(host(0).address().clone());
    for (options, purpose, waits) in [
        (avoiding, Purpose::Optional, false),
        (avoiding, Purpose::Caller, true),
        (ANY, Purpose::Optional, true),
    ] {
        let mut caller = fleet.caller(options);
        caller.checkout.purpose = purpose;
        let kind = GetErrorKind::Unreachable;
        assert_eq!(
            caller.planner.waits_for_hosts(&caller.checkout, kind),
            waits
        );
    }
}
