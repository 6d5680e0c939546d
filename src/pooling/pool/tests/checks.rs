//! The check of a host that has every connection lent.

use super::*;

fn with_callers() -> Surroundings {
    Surroundings {
        has_callers: true,
        ..quiet()
    }
}

fn is_checked_at(rig: &mut Rig, second: Nanos) -> bool {
    rig.sweep(second * SECOND, with_callers())
        .check_at
        .is_some()
}

/// Its two connections are lent, and a check began at 1 s.
fn under_check() -> Rig {
    let mut rig = Rig::lending(2, 2);
    assert_eq!([0, 1].map(|at| is_checked_at(&mut rig, at)), [false, true]);
    rig
}

fn fail_check(rig: &mut Rig) -> bool {
    let rng = &mut Rng::new(1);
    (rig.pool).check_failed(Cause::Unanswered, SECOND, rig.now, &rig.limits, rng)
}

#[test]
fn one_check_runs_at_a_time_and_an_answer_starts_the_silence_again() {
    let mut rig = under_check();
    assert!(!is_checked_at(&mut rig, 2));
    rig.pool.check_passed();
    assert_eq!([3, 4].map(|at| is_checked_at(&mut rig, at)), [false, true]);
}

#[test]
fn a_host_that_can_be_dialled_or_is_being_dialled_is_not_checked() {
    for callers in [0, 1] {
        let mut rig = Rig::lending(1, 2);
        rig.plan(callers);
        assert_eq!([0, 1].map(|at| is_checked_at(&mut rig, at)), [false; 2]);
    }
}

#[test]
fn a_failed_check_takes_the_host_out_unless_a_borrower_has_had_an_answer() {
    for has_answered in [false, true] {
        let mut rig = under_check();
        if has_answered {
            rig.pool.mark_used(&mut rig.busy[0], rig.now);
        }
        assert_eq!(fail_check(&mut rig), !has_answered);
        assert_eq!(rig.pool.has_stuck_conns(), !has_answered);
        assert_eq!(rig.pool.why_unreachable().is_some(), !has_answered);
    }
}

#[test]
fn a_hung_host_comes_back_when_a_check_passes_or_a_connection_goes_idle() {
    for is_by_check in [true, false] {
        let mut rig = under_check();
        fail_check(&mut rig);
        if is_by_check {
            rig.pool.check_passed();
        } else {
            rig.give_back(0, false);
            rig.sweep(2 * SECOND, quiet());
        }
        assert!(rig.pool.why_unreachable().is_none());
    }
}

#[test]
fn a_hung_host_holds_no_places_once_its_connections_are_closed() {
    let mut rig = under_check();
    fail_check(&mut rig);
    for conn in rig.busy {
        rig.pool.close(conn);
    }
    assert!(!rig.pool.has_stuck_conns());
}
