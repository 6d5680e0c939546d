//! A healthy cluster raises no alarm, and a broken one does.

use std::time::Duration;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::redis::{RedisDriver, Role};
use banditpool::health::Health;
use banditpool::telemetry::StatusPage;
use banditpool::{Driver, EventKind, Events, HostRole, HostState, Service, ServiceBuilder};
use serde_json::json;
use system_tests::postgres::Postgres;
use system_tests::redis::Redis;
use system_tests::wait::until_reported;
use tokio::runtime::Runtime;

use crate::browser::{open, texts};

/// A pool for writes to the first of `servers`.
pub fn redis_writes(name: &str, servers: [&Redis; 2]) -> ServiceBuilder<RedisDriver> {
    let url = format!("redis://{}", servers.map(Redis::address).join(","));
    RedisDriver::new(&url)
        .unwrap()
        .role(Role::Primary)
        .into_builder(name)
}

pub fn replica_of(primary: &Redis) -> Redis {
    Redis::start(&[&format!("replicaof 127.0.0.1 {}", primary.port())])
}

fn wait_for_second_host<D: Driver>(service: &Service<D>, state: HostState, role: Option<HostRole>) {
    until_reported(|| match &service.status().hosts[1] {
        host if (host.state, host.role) == (state, role) => Ok(()),
        host => Err(format!("{host:?}")),
    });
}

fn kinds(events: &mut Events) -> Vec<EventKind> {
    std::iter::from_fn(|| events.try_next())
        .map(|event| event.kind)
        .collect()
}

#[test]
fn a_standby_in_a_pool_for_writes_is_neutral_until_it_is_really_down() {
    let primary = Postgres::start();
    let mut standby = primary.start_standby();
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let options = "user=postgres host=127.0.0.1 target_session_attrs=read-write";
    let driver = PostgresDriver::new(&format!("{options} port={}", primary.port())).unwrap();
    let service = driver
        .into_builder("writes")
        .max_backoff(Duration::from_secs(1));
    let service = service.build().unwrap();
    let mut events = service.subscribe();
    service
        .add(format!("127.0.0.1:{}", standby.port()))
        .unwrap();

    wait_for_second_host(&service, HostState::OtherRole, Some(HostRole::Standby));
    standby.kill();
    wait_for_second_host(&service, HostState::Unreachable, None);
    standby.launch();
    wait_for_second_host(&service, HostState::OtherRole, Some(HostRole::Standby));
    assert_eq!(service.status().hosts[0].role, Some(HostRole::Primary));
    let mut told = Vec::new();
    until_reported(|| {
        told.extend(kinds(&mut events));
        use EventKind::{Added, Down, OtherRole};
        (told == [Added, OtherRole, Down, OtherRole])
            .then_some(())
            .ok_or(format!("{told:?}"))
    });
}

#[test]
fn the_page_is_green_with_a_replica_and_red_with_two_primaries() {
    let primary = Redis::start(&[]);
    let replica = replica_of(&primary);
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let service = redis_writes("writes", [&primary, &replica]).max_backoff(Duration::from_secs(1));
    let service = service.build().unwrap();
    let (_server, mut browser) = open(&runtime, StatusPage::new().watch(&service), "/");
    let verdict = |tone| format!("document.querySelector('.summary .badge.{tone}')?.innerText");

    browser.wait_for(&format!(
        "{} == '1 host up, 1 in another role'",
        verdict("good")
    ));
    assert_eq!(texts(&mut browser, "td .badge"), json!(["up", "standby"]));
    assert_eq!(texts(&mut browser, "tr.bad, tr.warn"), json!([]));
    assert!(
        browser
            .text()
            .contains("a replica, but a primary is wanted")
    );

    replica.cli(&["replicaof", "no", "one"]);
    browser.wait_for(&format!("{} == '2 primaries'", verdict("bad")));
    browser.wait_for("document.querySelector('tr.bad .badge')?.innerText == 'second primary'");
    // Nothing would end the alarm once the host is no longer dialled.
    assert!(service.drain(replica.address()));
    browser.wait_for(&format!("{} === undefined", verdict("bad")));
}

#[test]
fn a_health_check_takes_a_replica_for_one_in_another_role() {
    let primary = Redis::start(&[]);
    let replica = replica_of(&primary);
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let service = redis_writes("writes", [&primary, &replica]).prespawn_conns(0);
    let service = service.health(Health::driver()).build().unwrap();
    wait_for_second_host(&service, HostState::OtherRole, Some(HostRole::Standby));
}
