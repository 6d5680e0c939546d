//! Three processes of one program, added up by both dashboards.

use std::process::Command;

use banditpool::Service;
use serde_json::Value;
use system_tests::graphite::Graphite;
use system_tests::process::{Process, free_port};
use system_tests::prometheus::{Prometheus, Series};
use system_tests::statsd::Statsd;
use system_tests::wait::until_reported;
use tokio::runtime::Runtime;

use crate::alerts::stub;
use crate::dashboard::{list, path, read};
use crate::prometheus::export;

/// Makes the test one of the replicas: its number, its exporter's port and the collector.
const REPLICA: &str = "BANDITPOOL_REPLICA";

/// Replica `n` holds `n` connections, and has `n` more callers waiting. It runs until killed.
async fn replica(settings: &str) {
    let [n, port, collector] = settings.split(' ').collect::<Vec<_>>()[..] else {
        panic!("{settings}");
    };
    export(port.parse().unwrap());
    let count = n.parse().unwrap();
    let builder = Service::builder("orders", stub())
        .hosts(["a:1"])
        .max_conns(count);
    let builder = builder.wait_timeout(std::time::Duration::from_secs(600));
    let service = builder
        .statsd(collector)
        .instance(format!("web-{n}.example.test"));
    let service = service.build().unwrap();
    for service in vec![service; 2 * count] {
        tokio::spawn(async move {
            let _conn = service.get_conn().await;
            std::future::pending::<()>().await;
        });
    }
    std::future::pending().await
}

fn check(dashboard: &Value, run: impl Fn(&Value) -> Series) {
    for (title, query, expected) in [
        ("Waiting now", 0, 6.0),
        ("Connections and waiters", 0, 6.0),
        ("Connections and waiters", 2, 6.0),
        ("In flight by host", 0, 6.0),
        // The replicas share their host, which must not count three times.
        ("Hosts up", 0, 1.0),
        ("State", 0, 1.0),
    ] {
        let panel = list(&dashboard["panels"]).find(|panel| panel["title"] == title);
        until_reported(|| {
            let series = run(&panel.unwrap()["targets"][query]);
            let is_right = series
                .values()
                .map(|values| values.last())
                .eq([Some(&expected)]);
            is_right
                .then_some(())
                .ok_or(format!("{title} shows {series:?}"))
        });
    }
}

#[test]
fn both_dashboards_add_up_the_gauges_of_three_processes() {
    if let Ok(settings) = std::env::var(REPLICA) {
        return Runtime::new().unwrap().block_on(replica(&settings));
    }
    let (graphite, folder) = (Graphite::start(), tempfile::tempdir().unwrap());
    let daemon = Statsd::start(Some(graphite.carbon_port()));
    let ports = [(); 3].map(|()| free_port());
    let start = |(n, port): (usize, u16)| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", std::thread::current().name().unwrap()]);
        command.env(REPLICA, format!("{n} {port} {}", daemon.address()));
        Process::start(&mut command, &folder.path().join(n.to_string()))
    };
    let _replicas: Vec<_> = (1..).zip(ports).map(start).collect();
    let prometheus = Prometheus::start(&ports, &path("prometheus-alerts.yml"));

    let variables = [
        ("$root", "*.service"),
        ("$service", "orders"),
        ("$host", "*"),
    ];
    check(&read("graphite.json", &variables), |query| {
        graphite.render(query["target"].as_str().unwrap())
    });
    let variables = [("$service", "orders"), ("$host", ".*")];
    check(&read("prometheus.json", &variables), |query| {
        prometheus.range(query["expr"].as_str().unwrap(), "address")
    });
}
