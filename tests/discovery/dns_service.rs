//! Services that follow a scripted name server.

use std::time::Duration;

use banditpool::discovery::{Discovery, DiscoveryErrorKind as Kind};
use banditpool::select::{Random, RoundRobin};
use banditpool::{GetErrorKind, HostState};
use tokio::time::Instant;

use crate::kit::until;
use crate::name_server::{self, Mischief, NameServer, OldWay, SERVICE, SRV};
use crate::stage::{MS, SECOND, Stage, addresses, host, news, shares, used};

const A: &str = "127.0.0.1:7001";
const B: &str = "127.0.0.1:7002";
const C: &str = "127.0.0.1:7003";

#[tokio::test]
async fn hosts_survive_failure_silence_and_one_nxdomain_but_not_a_lasting_empty_answer() {
    let server = NameServer::start().await;
    server.zone().target(0, 1, "a.test", 7001);
    let discovery = Discovery::new(server.dns())
        .interval(50 * MS)
        .lookup_timeout(300 * MS);
    let service = Stage::default()
        .service()
        .discovery(discovery.empty_grace(2 * SECOND))
        .build()
        .unwrap();
    let status = || service.status().discovery.unwrap();
    let mut events = service.subscribe();
    until("the host is listed", || status().listed == 1).await;
    for (mischief, kind) in [
        (Mischief::ServFail, Kind::Lookup),
        (Mischief::Silence, Kind::Timeout),
        (Mischief::NxDomain, Kind::NoRecords),
    ] {
        server.zone().misbehave(SERVICE, SRV, mischief);
        until("the error shows", || {
            status().error.is_some_and(|error| error.kind() == kind)
        })
        .await;
        assert!(status().is_stale);
        server.zone().clear().target(0, 1, "a.test", 7001);
        assert_eq!(used(&service).await, [A]);
        until("the answer is fresh", || !status().is_stale).await;
    }
    assert_eq!(news(&mut events), [format!("{A} added")]);

    let emptied = Instant::now();
    server.zone().clear();
    until("no host is left", || service.status().hosts.is_empty()).await;
    assert!(emptied.elapsed() >= 2 * SECOND);
    let error = service.get_conn().await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::NoHosts);
    assert!(error.to_string().contains(SERVICE), "{error}");
}

#[tokio::test]
async fn a_shuffled_answer_with_no_ttl_is_paced_and_disturbs_nothing() {
    let (server, stage) = (NameServer::start().await, Stage::default());
    server
        .zone()
        .target(0, 1, "a.test", 7001)
        .target(0, 1, "b.test", 7002)
        .target(0, 1, "c.test", 7003);
    stage.script().ill.insert(C);
    let builder = stage
        .service()
        .selecter(RoundRobin::new())
        .health(stage.health());
    let service = builder
        .discovery(Discovery::new(server.dns()).min_interval(100 * MS))
        .build()
        .unwrap();
    until("a host is down", || {
        service
            .status()
            .hosts
            .iter()
            .any(|host| host.state == HostState::Down)
    })
    .await;
    stage.script().dead.insert(C);
    used(&service).await;

    let (mut events, open) = (service.subscribe(), stage.script().open.clone());
    let asked = server.zone().asked(SRV).len();
    until("six more lookups are made", || {
        server.zone().asked(SRV).len() >= asked + 6
    })
    .await;
    assert_eq!(news(&mut events), [""; 0]);
    let dials_to = |open: &[String]| [A, B].map(|host| open.iter().filter(|o| *o == host).count());
    assert_eq!(dials_to(&stage.script().open), dials_to(&open));
    let a = host(service.status(), A);
    assert!(a.requests == 100 && a.score.is_some(), "{a:?}");
    assert!(!host(service.status(), C).health.unwrap().is_up);
    let zone = server.zone();
    assert!(
        zone.asked(SRV)
            .windows(2)
            .all(|pair| pair[1].at - pair[0].at >= 100 * MS)
    );
}

#[tokio::test]
async fn srv_weights_split_the_traffic_and_the_backup_waits_for_the_first_tier_to_fail() {
    for (weights, share) in [
        ([0, 0], 0.5),
        ([0, 10], 0.0),
        ([65535, 65535], 0.5),
        ([10, 30], 0.25),
    ] {
        let (server, stage) = (NameServer::start().await, Stage::default());
        server
            .zone()
            .target(1, weights[0], "a.test", 7001)
            .target(1, weights[1], "b.test", 7002);
        server.zone().target(2, 65535, "c.test", 7003);
        let builder = stage.service().selecter(Random::new());
        let service = builder
            .discovery(Discovery::new(server.dns()))
            .build()
            .unwrap();
        let counts = shares(&service, 2000).await;
        let got = counts.get(A).map_or(0.0, |&count| count as f64 / 2000.0);
        assert!(
            (got - share).abs() < 0.05 && !counts.contains_key(C),
            "{weights:?}: {counts:?}"
        );

        stage.script().dead.extend([A, B]);
        service.retire_conns();
        assert_eq!(used(&service).await, [C]);
        until("the first tier is unreachable", || {
            [A, B].map(|a| host(service.status(), a).state) == [HostState::Unreachable; 2]
        })
        .await;
        stage.script().dead.clear();
        until("all are up", || {
            service
                .status()
                .hosts
                .iter()
                .all(|host| host.state == HostState::Up)
        })
        .await;
        assert!(!used(&service).await.contains(&C.to_owned()));
    }
}

#[tokio::test]
async fn an_optional_name_serves_until_srv_records_appear_and_returns_only_when_they_stay_away() {
    let server = NameServer::start().await;
    server.zone().ip("example.test", "127.0.0.1");
    let discovery = Discovery::new(server.dns().optional(7003)).interval(50 * MS);
    let discovery = discovery.empty_grace(Duration::from_millis(500));
    let service = Stage::default()
        .service()
        .discovery(discovery)
        .build()
        .unwrap();
    assert_eq!(used(&service).await, [C]);
    assert!(service.refresh().await.is_ok() && service.drain_errors().is_empty());

    server.zone().target(0, 1, "a.test", 7001);
    until("the target is listed", || {
        addresses(&service.status()) == [A]
    })
    .await;
    let emptied = Instant::now();
    server.zone().clear().ip("example.test", "127.0.0.1");
    until("the fallback is listed", || {
        addresses(&service.status()) == [C]
    })
    .await;
    assert!(emptied.elapsed() >= 500 * MS);
    assert!(service.status().discovery.unwrap().error.is_none());
}

#[tokio::test]
async fn dropping_a_service_ends_the_queries_that_it_has_under_way() {
    let server = NameServer::start().await;
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let before = tasks();
    server
        .zone()
        .srv(0, 1, "a.test", 7001)
        .misbehave("a.test", name_server::A, Mischief::Silence);
    let service = Stage::default()
        .service()
        .discovery(Discovery::new(server.dns()))
        .build()
        .unwrap();
    until("the target is looked up", || {
        !server.zone().asked(name_server::A).is_empty()
    })
    .await;
    drop(service);
    // Turns of the scheduler, not time, so that the queries cannot simply have timed out.
    for _ in 0..100 {
        tokio::task::yield_now().await;
    }
    assert_eq!(tasks(), before);
}

#[tokio::test]
async fn a_name_server_from_before_edns_is_asked_without_it() {
    for old_way in [OldWay::FormErr, OldWay::NotImp, OldWay::Silence] {
        let server = NameServer::start().await;
        server.zone().target(0, 1, "a.test", 7001).old_way = Some(old_way);
        let discovery = Discovery::new(server.dns()).lookup_timeout(30 * SECOND);
        let service = Stage::default()
            .service()
            .discovery(discovery)
            .build()
            .unwrap();
        assert_eq!(used(&service).await, [A]);
    }
}
