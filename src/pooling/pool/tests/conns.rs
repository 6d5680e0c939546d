//! Which idle connections are lent, tested and closed.

use std::time::Duration;

use super::*;

const MINUTE: Nanos = 60 * SECOND;

/// The numbers of the connections to close, and of those to test.
fn closed_and_tested(actions: &Actions<u32, ()>) -> (Vec<u32>, Vec<u32>) {
    let closed = actions.to_close.iter().map(|conn| ***conn);
    let tested = actions.to_test.iter().map(|(conn, _)| ***conn);
    (closed.collect(), tested.collect())
}

#[test]
fn the_last_to_be_used_is_lent_first_however_they_came_back() {
    let mut rig = Rig::lending(4, 30);
    rig.give_back(1, true);
    for index in [1, 0, 0] {
        rig.give_back(index, false);
    }
    let lent: Vec<_> = std::iter::from_fn(|| Some(**rig.pool.take()?)).collect();
    assert_eq!(lent, [1, 3, 2, 0]);
}

#[test]
fn only_connections_that_were_idle_before_the_one_in_doubt_share_the_doubt() {
    let mut rig = Rig::lending(4, 30);
    let orders: Vec<_> = rig.busy.iter().map(|conn| conn.order()).collect();
    for _ in 0..4 {
        rig.give_back(0, false);
    }
    rig.pool.close_older_than(orders[1]);
    rig.pool.test_older_than(orders[3]);
    let actions = rig.pool.take_actions().unwrap();
    assert_eq!(closed_and_tested(&actions), (vec![0], vec![1, 2]));
}

#[test]
fn a_broken_connection_has_older_ones_tested_and_a_stale_one_or_a_second_has_them_closed() {
    for (is_stale, broke_before, expected) in [
        (false, false, (vec![1], vec![0])),
        (true, false, (vec![0, 1], vec![])),
        (false, true, (vec![0, 1], vec![])),
    ] {
        let mut rig = Rig::lending(3, 30);
        if broke_before {
            rig.pool.close_broken(rig.busy.remove(2), false);
            rig.carry_out();
        }
        rig.give_back(0, false);
        rig.pool.close_broken(rig.busy.remove(0), is_stale);
        let actions = rig.pool.take_actions().unwrap();
        assert_eq!(closed_and_tested(&actions), expected);
    }
}

#[test]
fn a_sweep_closes_the_unused_beyond_the_minimum_and_all_of_a_spare_host() {
    for (now, minimum, closed) in [
        (10 * MINUTE - 1, Some(1), vec![]),
        (10 * MINUTE, Some(1), vec![0, 1]),
        (0, None, vec![0, 1, 2]),
    ] {
        let service = Surroundings {
            minimum,
            prespawn: 1,
            ..quiet()
        };
        let actions = Rig::idle(3, 30).sweep(now, service);
        assert_eq!(closed_and_tested(&actions).0, closed);
    }
}

#[test]
fn a_sweep_closes_a_connection_at_the_end_of_its_life() {
    let mut rig = Rig::lending(1, 30);
    rig.busy[0].expires_at = SECOND;
    rig.give_back(0, true);
    let closed = [SECOND - 1, SECOND].map(|now| rig.sweep(now, quiet()).to_close.len());
    assert_eq!(closed, [0, 1]);
}

#[test]
fn a_sweep_tests_four_at_most_and_each_once_in_the_interval() {
    let mut rig = Rig::idle(6, 30);
    for (now, expected) in [(29, vec![]), (30, vec![0, 1, 2, 3]), (31, vec![4, 5])] {
        let actions = rig.sweep(now * SECOND, quiet());
        assert_eq!(closed_and_tested(&actions).1, expected);
        for (mut conn, _) in actions.to_test {
            conn.mark_tested(rig.now);
            assert_eq!(conn.idle_time(rig.now), Duration::from_secs(now));
            rig.pool.park(conn);
        }
    }
}

#[test]
fn a_sweep_asks_for_dials_if_the_host_is_failing_or_short_of_its_minimum() {
    for (minimum, is_failing, is_dispatched) in [
        (1, false, false),
        (2, false, false),
        (3, false, true),
        (1, true, true),
    ] {
        let mut rig = Rig::lending(2, 30);
        if is_failing {
            rig.plan(1);
            rig.fail(DialFailure::Transient);
        }
        let service = Surroundings {
            minimum: Some(minimum),
            ..quiet()
        };
        assert_eq!(rig.sweep(0, service).dispatch, is_dispatched);
    }
}

#[test]
fn sweeps_come_ten_times_in_the_shortest_of_their_durations() {
    let limits = Limits {
        idle_timeout: Some(Duration::from_secs(2)),
        ..Limits::default()
    };
    assert_eq!(limits.sweep_interval(), Duration::from_millis(200));
}
