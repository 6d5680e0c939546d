//! Races between callers, releases and changes to a real `Service`, in every order that loom
//! can find. The library takes loom's locks and atomics under `--cfg banditpool_loom`.

#![cfg(banditpool_loom)]

mod rig;

use std::convert::identity;

use banditpool::select::ConsistentHash;
use banditpool::{Fault, GetErrorKind, GetOptions, Score};

use rig::{HOSTS, Rig, Settings, check, release, spawn};

const ANY: GetOptions = GetOptions::new();

/// The one connection that is lent comes back as a caller arrives.
fn release_against_arrival(rig: &Rig, options: GetOptions) {
    let conn = rig.borrow();
    let caller = rig.arrive(options);
    release(conn);
    release(rig.answer(caller.join().unwrap()).unwrap());
}

#[test]
fn a_caller_who_queues_during_a_release_is_served() {
    check(1, identity, |rig| release_against_arrival(rig, ANY));
}

#[test]
fn a_keyed_caller_who_queues_during_a_release_is_served() {
    let keyed = |settings: Settings| settings.selecter(ConsistentHash::new());
    check(1, keyed, |rig| release_against_arrival(rig, ANY.key("k")));
}

#[test]
fn a_release_at_the_total_cap_makes_way_for_a_caller_who_needs_another_host() {
    let capped = |settings: Settings| settings.max_total_conns(1);
    check(2, capped, |rig| {
        release_against_arrival(rig, ANY.avoid(HOSTS[0].parse().unwrap()));
    });
}

#[test]
fn a_caller_who_queues_as_a_connection_breaks_gets_a_new_one() {
    check(1, identity, |rig| {
        let conn = rig.borrow();
        let caller = rig.arrive(ANY);
        conn.release_as(Some(Fault::Fatal), Score::DOWN);
        rig.run_background();
        let conn = rig.answer(caller.join().unwrap()).unwrap();
        assert_eq!(conn.number, 1);
        release(conn);
    });
}

#[test]
fn a_dial_whose_caller_has_left_serves_one_who_arrives_as_it_ends() {
    check(1, identity, |rig| {
        drop(rig.waiter());
        let caller = rig.arrive(ANY);
        rig.run_background();
        release(rig.answer(caller.join().unwrap()).unwrap());
    });
}

#[test]
fn a_connection_granted_to_a_cancelled_caller_goes_to_the_next() {
    check(1, identity, |rig| {
        let conn = rig.borrow();
        let (first, second) = (rig.waiter(), rig.waiter());
        let cancel = spawn(move || drop(first));
        release(conn);
        cancel.join().unwrap();
        let conn = rig.answer(second).unwrap();
        assert_eq!(conn.number, 0);
        release(conn);
    });
}

#[test]
fn a_caller_who_queues_behind_one_who_leaves_is_served() {
    check(1, identity, |rig| {
        let (conn, first) = (rig.borrow(), rig.waiter());
        let (cancel, second) = (spawn(move || drop(first)), rig.arrive(ANY));
        release(conn);
        cancel.join().unwrap();
        release(rig.answer(second.join().unwrap()).unwrap());
    });
}

#[test]
fn a_waiter_who_is_granted_while_it_plans_again_is_woken() {
    check(1, identity, |rig| {
        let (conn, waiter) = (rig.borrow(), rig.waiter());
        rig.service.reset();
        let waiter = spawn(move || waiter.proceed());
        release(conn);
        release(rig.answer(waiter.join().unwrap()).unwrap());
    });
}

fn two_releases_against_two_arrivals(rig: &Rig) {
    let (one, other) = (rig.borrow(), rig.borrow());
    let callers = [rig.arrive(ANY), rig.arrive(ANY)];
    let releasing = spawn(move || release(other));
    release(one);
    releasing.join().unwrap();
    let callers = callers.map(|caller| caller.join().unwrap());
    let conns = callers.map(|caller| rig.answer(caller).unwrap());
    assert_eq!(conns[0].number + conns[1].number, 1);
    conns.into_iter().for_each(release);
}

#[test]
fn two_releases_on_one_host_serve_two_callers() {
    let wide = |settings: Settings| settings.max_conns(2);
    check(1, wide, two_releases_against_two_arrivals);
}

#[test]
fn releases_on_two_hosts_serve_two_callers() {
    check(2, identity, two_releases_against_two_arrivals);
}

#[test]
fn a_host_added_as_a_caller_queues_serves_it() {
    check(1, identity, |rig| {
        let _held = rig.borrow();
        let caller = rig.arrive(ANY);
        rig.service.add(HOSTS[1]).unwrap();
        release(rig.answer(caller.join().unwrap()).unwrap());
    });
}

#[test]
fn room_made_as_a_caller_queues_serves_it() {
    check(1, identity, |rig| {
        let _held = rig.borrow();
        let caller = rig.arrive(ANY);
        rig.service.set_max_conns(2).unwrap();
        release(rig.answer(caller.join().unwrap()).unwrap());
    });
}

/// The only host goes while its connection comes back and a caller arrives.
fn ending_against_release_and_arrival(rig: &Rig, end: fn(&Rig), refusal: GetErrorKind) {
    let conn = rig.borrow();
    let (releasing, caller) = (spawn(move || release(conn)), rig.arrive(ANY));
    end(rig);
    releasing.join().unwrap();
    match rig.answer(caller.join().unwrap()) {
        Ok(conn) => release(conn),
        Err(kind) => assert_eq!(kind, refusal),
    }
}

#[test]
fn closing_strands_no_caller_and_no_connection() {
    check(1, identity, |rig| {
        let close = |rig: &Rig| rig.service.force_close();
        ending_against_release_and_arrival(rig, close, GetErrorKind::Closed);
    });
}

#[test]
fn removing_a_host_strands_no_caller_and_no_connection() {
    check(1, identity, |rig| {
        let remove = |rig: &Rig| assert!(rig.service.remove(HOSTS[0]));
        ending_against_release_and_arrival(rig, remove, GetErrorKind::NoHosts);
    });
}

#[test]
fn closing_during_a_dial_leaves_no_connection() {
    check(1, identity, |rig| {
        drop(rig.waiter());
        let service = rig.service.clone();
        let closing = spawn(move || service.force_close());
        rig.run_background();
        closing.join().unwrap();
    });
}

#[test]
fn a_connection_retired_during_its_release_is_not_lent_to_a_later_caller() {
    check(1, identity, |rig| {
        let (conn, first) = (rig.borrow(), rig.waiter());
        let releasing = spawn(move || release(conn));
        drop(first);
        rig.service.retire_conns();
        let later = rig.caller(ANY).proceed();
        releasing.join().unwrap();
        let conn = rig.answer(later).unwrap();
        assert_eq!(conn.number, 1);
        release(conn);
    });
}
