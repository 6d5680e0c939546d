//! The gauges and counters of single hosts.

use std::collections::BTreeSet;
use std::time::Duration;

use banditpool::{Ejection, Score};

use crate::support::*;

const GAUGES: [&str; 7] = [
    "state",
    "score",
    "latency",
    "in_flight",
    "conns.idle",
    "conns.lent",
    "conns.dialling",
];

#[tokio::test(start_paused = true)]
async fn a_sick_host_shows_with_its_cause() {
    let collector = Collector::new();
    let service = builder(&["a:1", "b:1", "c:1", "d:1"])
        .ejection(Ejection::new().duration(Duration::from_secs(10)))
        .statsd(collector.address());
    let service = service.build().unwrap();
    service.driver().refuse("c:1");
    let conn = conn_to(&service, "a:1").await;
    wait(8).await;
    conn.release(None, Score::new(0.75).unwrap());
    fail_on(&service, "b:1", 5).await;
    let _held = conn_to(&service, "d:1").await;

    let lines = collector.listen(1).await;
    for (name, value) in [
        ("host.a_1.state", 1.0),
        ("host.a_1.score", 75.0),
        ("host.a_1.conns.idle", 1.0),
        ("host.b_1.state", 3.0),
        ("host.b_1.score", 0.0),
        ("host.b_1.requests", 5.0),
        ("host.b_1.failures", 5.0),
        ("host.b_1.ejections", 1.0),
        ("host.c_1.state", 4.0),
        ("host.d_1.in_flight", 1.0),
        ("host.d_1.in_flight_limit", 30.0),
        ("host.d_1.conns.lent", 1.0),
        ("hosts.up", 2.0),
        ("hosts.ejected", 1.0),
        ("hosts.unreachable", 1.0),
    ] {
        assert_eq!(lines.last(name), value, "{name}");
    }
    let latency = service.status().hosts[0].latency.unwrap().as_secs_f64();
    assert!((lines.last("host.a_1.latency") - latency * 1e3).abs() < 1e-5);
    assert_eq!(
        lines.named("host.d_1.score").count(),
        0,
        "it has no score yet"
    );
}

#[tokio::test(start_paused = true)]
async fn gauges_stay_possible_under_cancellation_and_end_at_zero_for_a_removed_host() {
    let collector = Collector::new();
    let builder = builder(&["a:1", "b:1"]).statsd(collector.address());
    let service = builder.max_conns(4).build().unwrap();
    for caller in 0..50 {
        let service = service.clone();
        tokio::spawn(async move {
            for turn in 0..20 {
                let patience = Duration::from_millis(20 + (caller * 37 + turn * 101) % 400);
                let work = async {
                    let conn = service.get_conn().await.unwrap();
                    wait(50).await;
                    conn.release(None, Score::UP);
                };
                let _ = tokio::time::timeout(patience, work).await;
            }
        });
    }
    let lines = collector.listen(10).await;
    let most = |name: &str| lines.values(name).into_iter().fold(0.0, f64::max);
    assert_eq!(most("conns.count"), 8.0);
    assert!((30.0..=50.0).contains(&most("waiters.count")));
    for host in ["a_1", "b_1"] {
        let [idle, lent, dialling] = ["idle", "lent", "dialling"]
            .map(|state| lines.values(&format!("host.{host}.conns.{state}")));
        assert!((0..idle.len()).all(|at| idle[at] + lent[at] + dialling[at] <= 4.0));
        assert_eq!(most(&format!("host.{host}.in_flight")), 4.0);
    }
    let sockets = || service.driver().open_sockets() as f64;
    assert_eq!(lines.last("conns.count"), sockets());
    assert_eq!(lines.last("conns.idle"), sockets());
    assert_eq!(lines.last("waiters.count"), 0.0);
    assert_eq!(lines.sum("conns.get.count"), lines.sum("conns.put.count"));

    conn_to(&service, "a:1").await.release(None, Score::UP);
    service.remove("a:1");
    let lines = collector.listen(5).await;
    for gauge in GAUGES {
        assert_eq!(lines.values(&format!("host.a_1.{gauge}")), [0.0], "{gauge}");
    }
    assert_eq!(lines.values("host.a_1.requests"), [1.0]);
    assert_eq!(lines.values("host.b_1.state"), [1.0; 5]);
    assert_eq!(lines.last("conns.count"), sockets());
}

#[tokio::test(start_paused = true)]
async fn an_address_that_comes_back_at_once_is_counted_whole_and_not_left_at_zero() {
    let collector = Collector::new();
    let service = builder(&["a:1"]).statsd(collector.address()).build();
    let service = service.unwrap();
    use_once(&service).await;
    service.remove("a:1");
    service.add("a:1").unwrap();
    use_once(&service).await;
    let lines = collector.listen(1).await;
    assert_eq!(lines.sum("host.a_1.requests"), 2.0);
    assert_eq!(lines.last("host.a_1.state"), 1.0);
}

#[tokio::test(start_paused = true)]
async fn few_of_many_hosts_are_reported_and_the_sick_are_among_them() {
    let collector = Collector::new();
    let service = builder(&[])
        .hosts(many_hosts(300))
        .ejection(Ejection::new().duration(Duration::from_secs(10)))
        .max_reported_hosts(3)
        .statsd(collector.address());
    let service = service.build().unwrap();
    let reported = |lines: &Lines| -> BTreeSet<String> {
        let states = lines.0.iter().filter(|line| line.name.ends_with(".state"));
        let live = states.filter(|line| line.value > 0.0);
        (live.map(|line| line.name.split('.').nth(3).unwrap().to_owned())).collect()
    };
    conn_to(&service, "h250:1").await.release(None, Score::UP);
    let lines = collector.listen(3).await;
    assert!(reported(&lines).iter().eq(["h0_1", "h1_1", "h2_1"]));
    assert_eq!(lines.last("hosts.unreported"), 297.0);
    assert_eq!(lines.last("conns.idle"), 300.0);

    fail_on(&service, "h250:1", 5).await;
    let lines = collector.listen(3).await;
    assert!(reported(&lines).iter().eq(["h0_1", "h1_1", "h250_1"]));
    assert_eq!(lines.values("host.h2_1.state"), [0.0]);
    assert_eq!(
        lines.sum("host.h250_1.requests"),
        0.0,
        "no spike of its past"
    );

    service.reset();
    let lines = collector.listen(3).await;
    assert_eq!(lines.values("host.h250_1.state"), [1.0; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_huge_service_has_its_gauges_read_less_often_and_its_counters_every_second() {
    let collector = Collector::new();
    let builder = builder(&[]).hosts(many_hosts(10_001)).prespawn_conns(0);
    let builder = builder.max_reported_hosts(1).statsd(collector.address());
    let service = builder.build().unwrap();
    for _ in 0..4 {
        use_once(&service).await;
        wait(1_000).await;
    }
    let lines = collector.lines();
    assert_eq!(lines.values("hosts.count"), [10_001.0; 3]);
    assert_eq!(lines.values("conns.get.count"), [0.0, 1.0, 1.0, 1.0, 1.0]);
}

/// Stock statsd passes on a gauge's last value every 10 s, and stock carbon keeps the last of those
/// in each minute.
#[tokio::test(start_paused = true)]
async fn a_short_outage_shows_in_one_value_a_minute_whenever_it_falls() {
    let collector = Collector::new();
    let service = builder(&["a:1", "b:1"]).statsd(collector.address());
    let service = service
        .max_backoff(std::time::Duration::from_secs(1))
        .build()
        .unwrap();
    let mut lines = collector.listen(60).await;
    service.driver().refuse("b:1");
    service.retire_conns();
    lines.0.extend(collector.listen(15).await.0);
    service.driver().accept("b:1");
    lines.0.extend(collector.listen(165).await.0);
    for (name, usual, out) in [
        ("host.b_1.worst_state", 1.0, 4.0),
        ("hosts.recently_out", 0.0, 1.0),
    ] {
        let values = lines.values(name);
        for phase in 0..60 {
            let kept: Vec<_> = values.iter().copied().skip(phase).step_by(60).collect();
            assert!(kept.contains(&out), "{name} from second {phase}: {kept:?}");
            assert_eq!(kept.last(), Some(&usual), "{name}");
        }
    }
}
