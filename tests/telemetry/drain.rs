//! Taking a host out for maintenance.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::discovery::Discovery;
use banditpool::select::RoundRobin;
use banditpool::{Chooser, EventKind, Events, GetErrorKind, HostState, Score, Service};

use crate::page::{services, watched};
use crate::support::*;

fn kinds(events: &mut Events) -> Vec<EventKind> {
    std::iter::from_fn(|| events.try_next())
        .map(|event| event.kind)
        .collect()
}

async fn uses(service: &Service<Fake>, address: &str) -> bool {
    let mut is_used = false;
    for _ in 0..20 {
        let conn = service.get_conn().await.unwrap();
        is_used |= conn.address().as_str() == address;
        conn.release(None, Score::UP);
    }
    is_used
}

#[tokio::test(start_paused = true)]
async fn a_drained_host_finishes_its_work_goes_down_unremarked_and_comes_back() {
    let collector = Collector::new();
    let service = builder(&["a:1", "b:1"]).selecter(RoundRobin::new());
    let service = service.statsd(collector.address()).build().unwrap();
    let (page, mut events) = (watched(&service), service.subscribe());
    let held = conn_to(&service, "b:1").await;
    assert!(service.drain("b:1") && !service.drain("typo:1"));
    assert!(!uses(&service, "b:1").await);
    held.release(None, Score::UP);
    service.driver().refuse("b:1");

    let lines = collector.listen(5).await;
    assert_eq!(lines.last("hosts.drained"), 1.0);
    assert_eq!(lines.last("host.b_1.state"), 0.0);
    let host = &service.status().hosts[1];
    assert_eq!(
        (host.requests, host.idle + host.lent, host.dial_failures),
        (1, 0, 0)
    );
    let report = &services(&page, "&find=drained").await[0];
    assert_eq!(report["hosts"][0]["address"], "b:1");
    assert_eq!(
        report["hosts"][0]["unchanged_seconds"]
            .as_f64()
            .unwrap()
            .round(),
        5.0
    );
    assert_eq!(report["counts"]["out"], 0);

    service.driver().accept("b:1");
    assert!(service.undrain("b:1"));
    assert!(uses(&service, "b:1").await);
    assert_eq!(
        kinds(&mut events),
        [EventKind::Drained, EventKind::Undrained]
    );
}

#[tokio::test(start_paused = true)]
async fn discovery_does_not_undo_a_drain_even_by_dropping_the_host() {
    let listed = Arc::new(Mutex::new(vec!["a:1", "b:1"]));
    let answer = listed.clone();
    let resolver = move || std::future::ready(Ok::<_, &str>(answer.lock().unwrap().clone()));
    let discovery = Discovery::new(resolver).interval(Duration::from_secs(1));
    let service = builder(&[])
        .discovery(discovery)
        .selecter(RoundRobin::new());
    let service = service.build().unwrap();
    service.ready().await.unwrap();
    assert!(service.drain("b:1"));
    for hosts in [vec!["a:1", "b:1"], vec!["a:1"], vec!["a:1", "b:1"]] {
        *listed.lock().unwrap() = hosts.clone();
        wait(600_000).await;
        assert_eq!(service.status().hosts.len(), hosts.len());
        assert!(!uses(&service, "b:1").await);
    }
    assert_eq!(service.status().hosts[1].state, HostState::Drained);
}

#[tokio::test(start_paused = true)]
async fn a_drained_host_is_no_last_resort_even_for_a_caller_who_was_waiting() {
    let service = builder(&["a:1"]).max_conns(1).build().unwrap();
    let held = service.get_conn().await.unwrap();
    let (waited, ()) = tokio::join!(service.get_conn(), async {
        wait(10).await;
        service.drain("a:1");
        held.release(None, Score::UP);
    });
    assert_eq!(waited.unwrap_err().kind(), GetErrorKind::NoHosts);
    assert!(service.get_conn().await.is_err());
}

#[test]
fn a_spare_takes_the_place_of_a_drained_host() {
    let chooser = Chooser::builder("db")
        .hosts(many_hosts(3))
        .subset(1, "web-1")
        .seed(7);
    let chooser = chooser.build().unwrap();
    let picked = || chooser.get().unwrap().address().clone();
    let first = picked();
    assert!(chooser.drain(&first));
    assert!((0..20).all(|_| picked() != first));
    assert!(chooser.undrain(&first));
    assert_eq!(picked(), first);
}
