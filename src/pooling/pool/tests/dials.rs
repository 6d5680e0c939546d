//! When a host is dialled.

use super::Availability::{Broken, CanDial, Degraded, Full};
use super::*;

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
    for full_pause in [10, 10, 50, 100, 200, 400].map(|millis| millis * MS) {
        assert_eq!(rig.plan(1_000).0, 1);
        unreachable.push(rig.fail(DialFailure::Transient));
        let (0, Some(at)) = rig.plan(1_000) else {
            panic!("no pause");
        };
        assert!((full_pause * 3 / 4..=full_pause).contains(&(at - rig.now)));
        rig.now = at;
    }
    assert_eq!(unreachable, [false, false, true, true, true, true]);
    assert_eq!(rig.availability(), Broken);
}

#[test]
fn a_full_server_is_never_broken_and_is_redialled_within_a_second() {
    let mut rig = Rig::new(30);
    for _ in 0..50 {
        assert_eq!(rig.plan(10).0, 1);
        assert!(!rig.fail(DialFailure::Full));
        assert_eq!(rig.availability(), Full);
        rig.now += SECOND;
        assert_eq!(rig.availability(), CanDial);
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
    assert_eq!(rig.availability(), Degraded);
    rig.now += SECOND;
    assert_eq!(rig.availability(), Broken);
}

/// A working host with `count` dials under way, which began together.
fn dialling(count: usize) -> Rig {
    let mut rig = Rig::new(30);
    rig.plan(1);
    rig.succeed();
    assert_eq!(rig.plan(count).0, count);
    rig
}

/// How long it is until the next dial, which must not be now.
fn pause(rig: &mut Rig) -> Nanos {
    let (began, redial_at) = rig.plan(10);
    assert_eq!(began, 0);
    redial_at.expect("a redial is set") - rig.now
}

#[test]
fn the_next_burst_starts_with_one_again() {
    assert_eq!(Rig::lending(3, 30).plan(20).0, 1);
}

#[test]
fn connections_count_against_the_limit_while_they_dial_and_while_they_close() {
    let mut rig = Rig::lending(3, 6);
    rig.pool.close(rig.busy.remove(0));
    rig.plan(1);
    assert_eq!(rig.state().room, 2);
    let availability = |promised| rig.pool.state(promised, 0, &rig.limits).availability;
    assert_eq!([2, 3].map(availability), [CanDial, Full]);
}

#[test]
fn a_stalled_dial_is_joined_by_another_only_where_dials_are_quick() {
    for (usual, others) in [(124 * MS, 1), (125 * MS, 0), (SECOND, 0)] {
        let mut rig = Rig::new(30);
        rig.plan(1);
        rig.now = usual;
        rig.succeed();
        rig.plan(1);
        rig.stall(0);
        assert_eq!(rig.plan(1).0, others);
    }
}

#[test]
fn a_caller_is_told_to_expect_the_usual_time_of_a_dial_if_one_can_help() {
    let mut rig = Rig::new(3);
    let mut waits = vec![rig.pool.dial_wait()];
    for took in [100, 20, 20] {
        rig.plan(1);
        rig.now += took * MS;
        rig.succeed();
        waits.push(rig.pool.dial_wait());
    }
    rig.give_back(0, true);
    waits.push(rig.pool.dial_wait());
    let expected = [Some(250 * MS), Some(100 * MS), Some(80 * MS), None, Some(0)];
    assert_eq!(waits, expected);

    for (failure, wait) in [
        (DialFailure::Full, Some(250 * MS)),
        (DialFailure::Transient, None),
    ] {
        let mut rig = dialling(1);
        rig.fail(failure);
        assert_eq!(rig.pool.dial_wait(), wait);
    }
}

#[test]
fn a_host_is_in_trouble_for_as_long_as_any_of_its_stalled_dials_goes_on() {
    let mut rig = dialling(2);
    let look = |rig: &Rig| (rig.state().is_troubled, rig.state().has_fresh_dial);
    assert_eq!(look(&rig), (false, true));
    rig.stall(0);
    assert_eq!(look(&rig), (true, true));
    rig.stall(1);
    rig.cancel(0);
    assert_eq!(look(&rig), (true, false));
    rig.cancel(0);
    assert_eq!(look(&rig), (false, false));
}

#[test]
fn a_stall_is_no_trouble_beside_a_success_or_at_a_full_server() {
    let mut rig = dialling(3);
    rig.succeed();
    rig.stall(0);
    rig.cancel(1);
    assert!(!rig.state().is_troubled);

    let mut rig = dialling(1);
    rig.fail(DialFailure::Full);
    rig.now += SECOND;
    rig.plan(1);
    rig.stall(0);
    assert!(!rig.state().is_troubled);
}

#[test]
fn dials_that_began_together_fail_as_one() {
    use DialFailure::{Full, Transient};
    for (failures, is_failing, longest_pause) in [
        ([Transient, Transient, Transient], true, 10 * MS),
        ([Transient, Full, Full], true, 10 * MS),
        ([Full, Full, Full], false, 50 * MS),
    ] {
        let mut rig = dialling(3);
        for failure in failures {
            rig.fail(failure);
        }
        assert_eq!(rig.state().is_failing, is_failing);
        assert!(pause(&mut rig) <= longest_pause);
    }
}

#[test]
fn beside_a_success_a_failure_is_no_news_but_a_refusal_is() {
    for (failure, availability) in [(DialFailure::Lasting, CanDial), (DialFailure::Full, Full)] {
        let mut rig = dialling(2);
        rig.succeed();
        rig.fail(failure);
        assert_eq!(rig.availability(), availability);
    }
}

#[test]
fn a_full_server_gets_one_dial_when_its_pause_ends_and_only_for_a_caller() {
    let mut rig = dialling(1);
    rig.fail(DialFailure::Full);
    assert_eq!(rig.plan(0), (0, None));
    rig.now += pause(&mut rig);
    assert_eq!(rig.availability(), CanDial);
    assert_eq!([rig.plan(10).0, rig.plan(10).0], [1, 0]);
    assert_eq!(rig.availability(), Full);
}

#[test]
fn a_full_server_is_dialled_at_once_when_one_of_our_connections_has_closed() {
    let mut rig = dialling(1);
    rig.fail(DialFailure::Full);
    rig.pool.detach();
    assert_eq!(rig.plan(1).0, 1);
}

#[test]
fn a_host_uses_up_a_callers_attempts_and_one_success_clears_it() {
    let mut rig = Rig::new(30);
    let mut is_exhausted = Vec::new();
    for _ in 0..5 {
        rig.plan(1);
        rig.fail(DialFailure::Transient);
        rig.now += SECOND;
        is_exhausted.push(rig.state().is_exhausted);
    }
    assert_eq!(is_exhausted, [false, false, false, false, true]);
    assert_eq!(rig.pool.dial_failures(), 5);
    assert_eq!(rig.plan(0).0, 1, "it is redialled with no caller");
    rig.succeed();
    assert!(rig.pool.why_unreachable().is_none());
}

#[test]
fn the_grace_of_a_degraded_host_runs_from_its_first_failure() {
    let mut rig = Rig::lending(1, 30);
    for now in [10_000, 10_500] {
        rig.now = now * MS;
        rig.plan(1);
        rig.fail(DialFailure::Transient);
        assert_eq!(rig.state().breaks_at, Some(11 * SECOND));
    }
}

#[test]
fn a_host_with_an_idle_connection_is_not_unreachable_whatever_its_dials_do() {
    let mut rig = dialling(1);
    rig.give_back(0, true);
    assert!(!rig.fail(DialFailure::Lasting));
}

#[test]
fn a_caller_with_no_other_host_cuts_a_long_pause_to_half_a_second() {
    let mut rig = Rig::new(30);
    for _ in 0..10 {
        rig.now += 60 * SECOND;
        rig.plan(1);
        rig.fail(DialFailure::Transient);
    }
    assert!(pause(&mut rig) > 4 * SECOND);
    assert_eq!(rig.plan(10), (0, None), "the redial is set only once");
    rig.pool.hurry_redial(&rig.limits);
    assert_eq!(pause(&mut rig), 500 * MS);
}

#[test]
fn dials_that_began_before_a_host_was_forgiven_do_not_count_against_it() {
    for began_after_failure in [false, true] {
        let mut rig = dialling(if began_after_failure { 1 } else { 2 });
        rig.fail(DialFailure::Transient);
        rig.now += SECOND;
        rig.plan(1);
        rig.pool.forgive_dials(&rig.limits);
        rig.fail(DialFailure::Lasting);
        assert_eq!(rig.plan(1).0, 1);
    }
}

#[test]
fn a_redial_is_due_for_a_host_in_doubt_that_has_room_and_no_dial() {
    let mut rig = Rig::lending(1, 3);
    assert_eq!(rig.pool.redial_due(), None);
    rig.plan(1);
    rig.fail(DialFailure::Transient);
    rig.now += pause(&mut rig);
    assert_eq!(rig.pool.redial_due(), Some(rig.now));
    rig.plan(0);
    assert_eq!(rig.pool.redial_due(), None);

    for (max_conns, is_due) in [(1, false), (2, true)] {
        let mut rig = Rig::lending(1, max_conns);
        rig.pool.begin_probe();
        assert_eq!(rig.pool.redial_due().is_some(), is_due);
    }
}

#[test]
fn a_probe_is_a_test_of_an_idle_connection_or_else_a_dial() {
    let mut rig = Rig::idle(1, 30);
    rig.pool.begin_probe();
    assert_eq!(rig.pool.take_actions().unwrap().to_test.len(), 1);
    assert_eq!([rig.pool.end_probe(), rig.pool.end_probe()], [true, false]);

    let mut rig = Rig::new(30);
    rig.pool.begin_probe();
    assert_eq!(rig.plan(0).0, 1);
    assert!(!rig.sweep(0, quiet()).dispatch);
    rig.cancel(0);
    assert!(rig.sweep(0, quiet()).dispatch, "a lost probe is made again");
}

#[test]
fn the_place_of_a_cancelled_dial_is_put_to_use_only_if_its_host_was_retired() {
    for is_retired in [false, true] {
        let mut rig = dialling(1);
        if is_retired {
            rig.pool.retire();
        }
        rig.cancel(0);
        assert_eq!(rig.pool.is_retired(), is_retired);
        assert_eq!(rig.carry_out().refill, is_retired);
    }
}
