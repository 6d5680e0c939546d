//! Which connection makes way under `max_total_conns`.

use super::CapPressure::{NeedsFirstConn, NeedsRoom};
use super::*;

#[test]
fn the_cap_presses_only_on_a_caller_whose_host_would_dial() {
    let pressure = |change: fn(&mut PoolState)| {
        let mut state = empty_pool();
        change(&mut state);
        CapPressure::of(&state, true)
    };
    assert_eq!(CapPressure::of(&empty_pool(), false), CapPressure::None);
    assert_eq!(pressure(|_| {}), NeedsFirstConn);
    assert_eq!(pressure(|state| state.busy = 1), NeedsRoom);
    assert_eq!(pressure(|state| state.dialling = 1), NeedsRoom);
    assert_eq!(pressure(|state| state.idle = 1), CapPressure::None);
    assert_eq!(pressure(|state| state.room = 0), CapPressure::None);
    assert_eq!(pressure(|it| it.is_troubled = true), CapPressure::None);
}

/// Whether a connection of `host` makes way, each of three times that one comes back.
fn makes_way(cap: &mut TotalCap, queue: &mut Queue, host: &TestHost) -> [bool; 3] {
    [(); 3].map(|()| cap.must_make_way(queue, &host.record, Offer::Returned))
}

#[test]
fn a_connection_in_demand_makes_way_once_for_each_host_that_has_none_and_an_earlier_waiter() {
    let (mut cap, mut queue) = (TotalCap::default(), Queue::new(100));
    let hosts = [0, 1, 2, 3].map(TestHost::new);
    let pinned = |host: usize, cap_pressure| Acceptable {
        affinity: Affinity::Pinned,
        ..awaiting_dial(Some(&hosts[host]), cap_pressure)
    };
    for host in [1, 2, 1] {
        join_wanting(&mut queue, 0, pinned(host, NeedsFirstConn));
    }
    // This one would take the connection itself.
    join_wanting(
        &mut queue,
        0,
        awaiting_dial(Some(&hosts[3]), NeedsFirstConn),
    );
    assert_eq!(
        makes_way(&mut cap, &mut queue, &hosts[0]),
        [true, true, false]
    );
    assert_eq!([0, 1, 2, 3].map(|id| cap.owed(HostId(id))), [0, 1, 1, 0]);
    assert_eq!(cap.next_recipient(), Some(HostId(1)));
}

#[test]
fn a_connection_makes_way_once_for_an_overdue_redial() {
    let (mut cap, mut queue) = (TotalCap::default(), Queue::new(100));
    cap.set_overdue(Some(HostId(1)));
    let made_way = makes_way(&mut cap, &mut queue, &TestHost::new(0));
    assert_eq!(made_way, [true, false, false]);
    assert_eq!(cap.next_recipient(), Some(HostId(1)));
}

#[test]
fn the_selecter_may_move_four_connections_a_second() {
    let mut cap = TotalCap::default();
    let moves = (1_000..2_000).filter(|now| cap.may_rebalance(now * MS));
    assert_eq!(moves.count(), 4);
}

#[test]
fn only_those_whom_the_cap_holds_up_are_told_of_a_free_place() {
    let mut queue = Queue::new(100);
    join_wanting(&mut queue, 0, awaiting_dial(None, CapPressure::None));
    join_wanting(&mut queue, 1, awaiting_dial(None, NeedsRoom));
    queue.replan_capped();
    assert_eq!(notices(&mut queue), [(1, Notice::Replan)]);
}
