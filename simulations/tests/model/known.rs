//! Scripts for corners that random ones seldom reach.

use banditpool::Fault;

use crate::checks::homes_of;
use crate::script::Call::{Close, Dial, Test};
use crate::script::Step::{Add, Cancel, Get, Part, Remove, Reset, Set};
use crate::script::{Ask, Call, Conduct, End, KEYS, Parting, Pause, Picker, Script, Setup, Step};

const ASK: Ask = Ask {
    is_total: false,
    millis: 5_000,
    key: None,
    avoid: None,
};
const GET: Step = Get(ASK);

/// Hosts of one connection each, tried in order.
fn hosts(count: usize) -> Setup {
    Setup {
        seed: 0,
        priorities: vec![0; count],
        selecter: Picker::First,
        max_conns: 1,
        max_total_conns: None,
        prespawn: false,
        max_dials: 1,
        max_waiters: None,
        subset: None,
        ejects: false,
        fail_fast: false,
        spill_when_full: false,
        short_lived: false,
    }
}

fn set(host: usize, call: Call, millis: u64, end: End) -> Step {
    Set(host, call, Conduct { millis, end })
}

fn release(loan: usize, fault: impl Into<Option<Fault>>) -> Step {
    Part(loan, Parting::Release(fault.into()))
}

fn get_at(host: usize, hosts: usize) -> Step {
    let is_home = |&key: &u8| homes_of(key).into_iter().find(|&h| h < hosts) == Some(host);
    let key = Some((0..KEYS).find(is_home).expect("some key lives there"));
    Get(Ask { key, ..ASK })
}

/// Each step is followed by so many milliseconds.
fn play(setup: Setup, steps: &[(Step, u64)]) {
    let steps = steps.iter().map(|&(step, ms)| (step, Pause::Millis(ms)));
    let steps = steps.collect();
    if let Err(breach) = crate::run::run(&Script { setup, steps }) {
        panic!("{breach}");
    }
}

#[test]
fn a_waiter_is_not_handed_the_connection_that_just_failed_its_test() {
    let busy = set(0, Test, 0, End::Fail(Fault::Temporary));
    let steps = [GET, GET, release(0, None), busy, GET];
    play(hosts(2), &steps.map(|step| (step, 0)));
}

#[test]
fn a_caller_does_not_wait_on_one_dial_after_another_beside_an_idle_connection() {
    let hang = |host| set(host, Dial, 0, End::Hang);
    let steps = [
        GET,
        GET,
        GET,
        hang(0),
        hang(1),
        release(0, Fault::Stale),
        release(0, Fault::Stale),
        release(0, None),
        GET,
    ];
    play(hosts(3), &steps.map(|step| (step, 0)));
}

#[test]
fn a_test_that_panics_when_overtaken_loses_no_connection() {
    let steps = [
        GET,
        release(0, None),
        set(0, Test, 0, End::HangThenPanic),
        GET,
    ];
    play(hosts(2), &steps.map(|step| (step, 0)));
}

#[test]
fn a_host_forgiven_during_its_trial_takes_requests() {
    let setup = Setup {
        ejects: true,
        fail_fast: true,
        max_conns: 2,
        ..hosts(1)
    };
    let eject = release(0, Fault::Temporary);
    play(
        setup,
        &[(GET, 0), (eject, 1_100), (GET, 0), (Reset, 0), (GET, 0)],
    );
}

#[test]
fn an_ejected_host_is_probed_though_another_holds_every_place() {
    let setup = Setup {
        ejects: true,
        max_total_conns: Some(1),
        ..hosts(2)
    };
    play(setup, &[(GET, 0), (release(0, Fault::Fatal), 0), (GET, 0)]);
}

#[test]
fn a_keyed_waiter_whose_place_goes_to_another_host_gets_one_back() {
    let setup = Setup {
        selecter: Picker::ConsistentHash,
        max_total_conns: Some(1),
        ..hosts(2)
    };
    let steps = [
        get_at(0, 2),
        get_at(0, 2),
        get_at(1, 2),
        release(0, Fault::Stale),
        Cancel(1),
        release(0, None),
    ];
    play(setup, &steps.map(|step| (step, 0)));
}

#[test]
fn waiters_rest_while_the_only_place_is_being_closed() {
    let setup = Setup {
        max_total_conns: Some(1),
        ..hosts(2)
    };
    let steps = [
        set(0, Close, 400, End::Pass),
        GET,
        GET,
        GET,
        release(0, Fault::Stale),
        Remove(1),
        Add(1, 0),
    ];
    play(setup, &steps.map(|step| (step, 0)));
}

#[test]
fn a_caller_does_not_wait_for_the_place_of_a_connection_whose_close_hangs() {
    let stuck = |host| set(host, Close, 0, End::Hang);
    let broken = release(0, Fault::Stale);
    let steps = [GET, GET, stuck(0), stuck(1), broken, broken, GET];
    play(hosts(3), &steps.map(|step| (step, 0)));
}

#[test]
fn waiters_who_settled_for_ejected_hosts_take_a_backup_whose_slow_dial_has_ended() {
    let setup = Setup {
        priorities: vec![0, 1],
        ejects: true,
        ..hosts(2)
    };
    let steps = [
        (GET, 0),
        (GET, 0),
        (GET, 0),
        (set(1, Dial, 400, End::Pass), 0),
        (release(0, Fault::Temporary), 600),
    ];
    play(setup, &steps);
}

#[test]
fn a_key_goes_back_to_its_host_when_a_connection_shows_that_it_works() {
    let setup = Setup {
        selecter: Picker::ConsistentHash,
        max_conns: 2,
        ..hosts(2)
    };
    let (home, other) = (get_at(0, 2), get_at(1, 2));
    let steps = [
        (home, 0),
        (other, 0),
        (other, 0),
        (set(0, Dial, 0, End::Fail(Fault::Fatal)), 0),
        (home, 40),
        (Cancel(0), 1_000),
        (home, 0),
        (release(0, None), 600),
    ];
    play(setup, &steps);
}

#[test]
fn a_long_waiter_takes_an_idle_connection_before_a_dial_when_tiers_merge() {
    let setup = Setup {
        priorities: vec![0, 2, 1],
        ..hosts(3)
    };
    let elsewhere = Get(Ask {
        avoid: Some(0),
        ..ASK
    });
    let steps = [
        (GET, 0),
        (elsewhere, 0),
        (release(1, None), 0),
        (GET, 300),
        (set(1, Dial, 0, End::Hang), 0),
        (Add(1, 1), 0),
        (Add(0, 1), 1),
        (GET, 0),
    ];
    play(setup, &steps);
}

#[test]
fn a_free_place_under_the_cap_is_used_when_those_who_claimed_it_have_left() {
    let setup = Setup {
        max_total_conns: Some(1),
        ..hosts(2)
    };
    let hasty = Get(Ask {
        millis: 100,
        avoid: Some(0),
        ..ASK
    });
    let steps = [
        (GET, Pause::UntilIdle),
        (GET, Pause::UntilIdle),
        (hasty, Pause::Yields(0)),
        (Remove(0), Pause::Yields(0)),
        (set(0, Close, 100, End::Pass), Pause::Millis(1)),
        (release(0, None), Pause::UntilIdle),
        (GET, Pause::UntilIdle),
    ];
    let steps = steps.into();
    assert_eq!(crate::run::run(&Script { setup, steps }), Ok(()));
}

#[test]
fn a_host_that_failed_the_check_of_its_silence_comes_back_with_every_connection_idle() {
    let steps = [
        (set(0, Test, 100, End::Fail(Fault::Temporary)), 0),
        (Step::Rush(40), 0),
        (GET, 0),
        (release(0, None), 1_100),
        (GET, 0),
        (GET, 40),
    ];
    let setup = Setup {
        seed: 11_839_007_720_484_343_790,
        ..hosts(1)
    };
    play(setup, &steps);
}
