//! Etsy's statsd arrives at the totals that the test counted.

use banditpool::telemetry::Statsd as Settings;
use system_tests::statsd::Statsd;
use tokio::runtime::Runtime;

use crate::incident::{HEDGES, Incident, RETRIES, node};

#[test]
fn the_daemons_totals_equal_the_traffic() {
    let (mut daemon, runtime) = (Statsd::start(None), Runtime::new().unwrap());
    let incident = Incident::prepare("a:1|c\nb", |builder| builder.statsd(daemon.address()));
    let incident = runtime.block_on(incident);
    let tally = runtime.block_on(incident.play());
    runtime.block_on(incident.service.close());

    let totals = daemon.totals();
    let name = |name: &str| format!("service.a_1_c_b.{name}");
    let counter = |metric: &str| totals.counters[&name(metric)];
    let timed = |metric| totals.timer_counts[&name(metric)].round();
    let requests: f64 = tally.requests.values().sum();
    assert_eq!(totals.counters["statsd.bad_lines_seen"], 0.0);
    assert_eq!(counter("conns.get.count"), requests);
    assert_eq!(counter("conns.put.count"), requests);
    assert_eq!(counter("conns.get.fails"), 0.0);
    assert_eq!(counter("calls.retries"), RETRIES);
    assert_eq!(counter("calls.hedges"), HEDGES);
    assert_eq!(timed("conns.get.delay"), requests);
    assert_eq!(timed("conns.active.period"), requests);
    assert_eq!(timed("conns.queue.delay"), counter("conns.queue.count"));
    assert!(counter("conns.fails") > tally.failures.values().sum());
    for (address, &requests) in &tally.requests {
        let host = node(address);
        assert_eq!(counter(&format!("host.{host}.requests")), requests);
        let failures = counter(&format!("host.{host}.failures"));
        assert_eq!(failures, tally.failures[address]);
    }
    let quickest = totals.timer_minima[&name("conns.active.period")];
    assert!(quickest.fract() > 0.0, "{quickest}");
    let gauges = (totals.gauges.iter()).filter(|(name, _)| name.starts_with("service."));
    assert_eq!(gauges.map(|(_, &value)| value).reduce(f64::max), Some(0.0));
}

#[test]
fn the_daemon_reads_tagged_lines() {
    let (mut daemon, runtime) = (Statsd::start(None), Runtime::new().unwrap());
    let settings = Settings::new(daemon.address()).tags(true);
    let incident = runtime.block_on(Incident::prepare("db", |builder| builder.statsd(settings)));
    let tally = runtime.block_on(incident.play());
    runtime.block_on(incident.service.close());

    let totals = daemon.totals();
    assert_eq!(totals.counters["statsd.bad_lines_seen"], 0.0);
    for (address, &requests) in &tally.requests {
        // It turns tags into Graphite's, and drops the colon.
        let name = format!("service.db.host.requests;address={address}").replace(':', "");
        assert_eq!(totals.counters[&name], requests);
    }
}

#[test]
fn a_host_with_no_port_means_8125() {
    system_tests::namespace::isolate(async |_| {
        let collector = tokio::net::UdpSocket::bind("127.0.0.1:8125").await.unwrap();
        for (name, host) in [
            ("a", "127.0.0.1"),
            ("b", "localhost"),
            ("c", "udp://localhost"),
        ] {
            let _chooser = banditpool::Chooser::builder(name)
                .statsd(host)
                .build()
                .unwrap();
            let arrival = async {
                let mut packet = [0; 2_048];
                while !packet.starts_with(format!("service.{name}.").as_bytes()) {
                    collector.recv(&mut packet).await.unwrap();
                }
            };
            let patience = std::time::Duration::from_secs(60);
            tokio::time::timeout(patience, arrival).await.expect(host);
        }
    });
}
