//! What a pool lends while its in-flight limit is in force.

use super::*;

/// It has ten connections lent, whose missed deadlines have set a limit of 3.
fn limited() -> Rig {
    let mut rig = Rig::lending(10, 30);
    rig.now = SECOND;
    let missed = UseEnd {
        lent_at: 300 * MS,
        latency: Some(700 * MS),
        in_flight: 10,
        missed_after: Some(700 * MS),
        budget: None,
    };
    for _ in 0..8 {
        assert!(!rig.pool.is_limited());
        rig.pool.note_use(&missed, false, rig.now);
    }
    assert!(rig.pool.is_limited());
    assert_eq!(rig.pool.in_flight_limit(), 3);
    assert!(!rig.carry_out().dispatch);
    rig
}

#[test]
fn a_connection_is_passed_on_or_lent_only_within_the_limit() {
    let mut rig = limited();
    for lent in (2..10).rev() {
        rig.give_back(0, true);
        assert_eq!(rig.pool.may_pass_on(), lent <= 3);
        assert_eq!(rig.pool.can_lend(), lent < 3);
    }
}

#[test]
fn a_host_at_its_limit_is_full_and_is_not_dialled() {
    let mut rig = limited();
    assert_eq!(rig.availability(), Availability::Full);
    assert_eq!(rig.plan(10).0, 0);
}

#[test]
fn waiters_are_looked_after_when_the_limit_rises_or_lapses() {
    let mut rig = limited();
    let quick = UseEnd {
        lent_at: SECOND,
        latency: Some(MS),
        in_flight: 3,
        missed_after: None,
        budget: None,
    };
    for (limit, is_dispatched) in [(3, false), (4, true)] {
        rig.pool.note_use(&quick, false, SECOND + MS);
        assert_eq!(rig.pool.in_flight_limit(), limit);
        assert_eq!(rig.carry_out().dispatch, is_dispatched);
    }
    assert!(rig.sweep(10 * SECOND, quiet()).dispatch);
    assert!(!rig.pool.is_limited());
}

#[test]
fn a_use_was_behind_a_backlog_if_the_limited_host_has_answered_another_since_it_began() {
    let mut rig = limited();
    let answered = UseEnd {
        lent_at: 400 * MS,
        latency: Some(600 * MS),
        in_flight: 10,
        missed_after: None,
        budget: None,
    };
    rig.pool.note_use(&answered, false, SECOND);
    let was_backlogged = |lent_at| rig.pool.was_backlogged(lent_at, 2 * SECOND);
    assert_eq!([SECOND - 1, SECOND].map(was_backlogged), [true, false]);
}
