//! The Graphite dashboard, through statsd, carbon and graphite-web.

use std::time::{Duration, Instant};

use system_tests::graphite::Graphite;
use system_tests::statsd::Statsd;
use tokio::runtime::Runtime;

use crate::dashboard::{Panels, Reading, list, read, variable};
use crate::incident::{Incident, node};

#[test]
fn every_query_gives_data_that_matches_the_traffic() {
    let graphite = Graphite::start();
    let daemon = Statsd::start(Some(graphite.carbon_port()));
    let runtime = Runtime::new().unwrap();
    let incident = Incident::prepare("orders", |builder| builder.statsd(daemon.address()));
    let incident = runtime.block_on(incident);
    let tally = runtime.block_on(incident.play());

    // The host's removal came after all the traffic.
    let gone = format!(
        "stats.gauges.service.orders.host.{}.state",
        node(&incident.leaving)
    );
    let is_stored = || {
        graphite
            .render(&gone)
            .values()
            .any(|v| v.ends_with(&[0.0; 4]))
    };
    let started = Instant::now();
    while !is_stored() {
        assert!(started.elapsed().as_secs() < 60, "nothing came to {gone}");
        std::thread::sleep(Duration::from_millis(300));
    }

    let plain = read("graphite.json", &[]);
    let with_host = |host| {
        let root = variable(&plain, "root", "query");
        let variables = [("$root", root), ("$service", "orders"), ("$host", host)];
        read("graphite.json", &variables)
    };
    let dashboard = with_host(variable(&plain, "host", "allValue"));
    let choices = |name| graphite.find(variable(&dashboard, name, "query"));
    assert_eq!(choices("service"), ["orders"]);
    assert_eq!(choices("host").len(), Incident::HOSTS);
    let render = |query: &serde_json::Value| graphite.render(query["target"].as_str().unwrap());
    let reading = Reading {
        host_name: node,
        total: |rates| rates.iter().sum(),
        tolerance: 0.0,
        seconds_per_unit: 1e-3,
    };
    Panels::query(&dashboard, render).judge(&incident, &tally, &reading);

    let mut two = [node(&incident.well), node(&incident.slow)];
    two.sort();
    let narrowed = with_host(&format!("{{{}}}", two.join(",")));
    for panel in list(&narrowed["panels"]) {
        if ["State", "Share of traffic", "Score"].contains(&panel["title"].as_str().unwrap()) {
            assert!(render(&panel["targets"][0]).keys().eq(&two), "{panel}");
        }
    }
}
