//! The drill's writes and checker, while Patroni makes the decisions.

use std::thread::{scope, sleep};
use std::time::Duration;

use system_tests::patroni::{Etcd, Patroni};
use system_tests::postgres::Postgres;
use system_tests::wait::until_blocking;

use crate::checker::AFTER_CRASH;
use crate::drill::report;
use crate::load::Load;
use crate::node::{Node, POSTGRES_SCHEMA, ROWS, ms, read_rows};
use crate::writers::Way;

/// Waits for one of `standbys` to be promoted, and then for writes to reach it.
fn follow_promotion(load: &Load, standbys: [&Patroni; 2], ordered: Duration) {
    let is_primary = |it: &&Patroni| it.sql("SELECT pg_is_in_recovery()").as_deref() == Ok("f");
    let mut promoted = None;
    until_blocking("a standby is promoted", || {
        sleep(ms(100));
        promoted = standbys.into_iter().find(is_primary);
        promoted.is_some()
    });
    let primary = promoted.unwrap();
    let port = primary.port();
    load.note_promotion(port, ordered);
    load.await_writes(&load.note_recovery(port, AFTER_CRASH, || drop(primary.sql("SELECT 1"))));
}

#[test]
fn writes_follow_a_switchover_and_a_failover_by_patroni() {
    let etcd = Etcd::start();
    let mut first = Patroni::start(&etcd);
    first.wait_for_role("primary");
    first.sql(POSTGRES_SCHEMA).unwrap();
    let (mut second, mut third) = (Patroni::start(&etcd), Patroni::start(&etcd));
    second.wait_for_role("replica");
    third.wait_for_role("replica");
    first.wait_for_standbys(2);
    let ports = [first.port(), second.port(), third.port()];
    let mut load = Load::new(first.port());
    load.start_clients(|| Way::ALL.map(|way| Postgres::writer(way, &ports, "")).into());
    sleep(ms(1000));

    let ordered = load.now();
    scope(|scope| {
        scope.spawn(|| first.switch_over(&second));
        follow_promotion(&load, [&second, &third], ordered);
    });
    first.wait_for_role("replica");
    second.wait_for_standbys(2);

    // What the leader acknowledges at its very end may reach no other server.
    load.finish();
    load.note_rows(read_rows(&second.sql(ROWS).unwrap()));
    second.kill();
    load.resume_clients();
    follow_promotion(&load, [&first, &third], load.now());

    load.finish();
    for survivor in [&first, &third] {
        load.note_rows(read_rows(&survivor.sql(ROWS).unwrap()));
    }
    assert!(report("Patroni", &load.history()));
}
