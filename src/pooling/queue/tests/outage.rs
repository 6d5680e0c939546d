//! When a large fleet counts as unreachable.

use super::*;

fn failing(hosts: usize, failures: u32) -> Outage {
    let mut outage = Outage::default();
    outage.hosts_changed(hosts, 0);
    (0..failures).for_each(|_| outage.dial_failed());
    outage
}

#[test]
fn an_outage_is_confirmed_after_a_search_and_ended_by_one_connection() {
    let mut outage = failing(1_000, 16);
    let times = (0..=10).map(|step| step * 50 * MS);
    let advice: Vec<_> = times.map(|now| outage.advise(now).unwrap()).collect();
    assert!(advice.iter().all(|advice| advice.to_dial.len() == 128));
    assert_eq!(advice.iter().position(|a| a.wait_until.is_none()), Some(10));
    outage.conn_opened();
    assert_eq!(outage.advise(SECOND), None);
}

#[test]
fn an_outage_takes_a_large_fleet_many_failures_and_no_open_connection() {
    for (hosts, failures, is_suspected) in [(65, 16, true), (64, 16, false), (65, 15, false)] {
        assert_eq!(failing(hosts, failures).is_suspected(), is_suspected);
    }
    let mut outage = failing(65, 0);
    outage.conn_opened();
    (0..16).for_each(|_| outage.dial_failed());
    assert!(!outage.is_suspected());
    outage.conns_closed(1);
    assert!(outage.is_suspected());
}

#[test]
fn a_new_host_ends_an_outage_and_a_removed_one_does_not() {
    for (added, removed, is_suspected) in [(1, 0, false), (0, 1, true)] {
        let mut outage = failing(1_000, 16);
        outage.hosts_changed(added, removed);
        assert_eq!(outage.is_suspected(), is_suspected);
    }
}

#[test]
fn batches_of_dials_go_round_the_fleet_every_50_ms() {
    let mut outage = failing(200, 16);
    let batches = [0, 49, 50, 100].map(|now| outage.advise(now * MS).unwrap().to_dial);
    assert_eq!(batches, [0..128, 128..128, 128..256, 56..184]);
}

#[test]
fn no_caller_is_failed_while_a_dial_may_be_merely_slow() {
    let mut outage = failing(1_000, 16);
    outage.count_slow_dial(1);
    outage.advise(0);
    assert!(outage.advise(SECOND).unwrap().wait_until.is_some());
    outage.count_slow_dial(-1);
    assert!(outage.advise(SECOND).unwrap().wait_until.is_none());
}
