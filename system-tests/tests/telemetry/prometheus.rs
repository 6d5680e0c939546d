//! The Prometheus dashboard and alerts, through the facade's usual exporter and Prometheus.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::Command;

use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
use serde_json::{Value, json};
use system_tests::namespace::isolate_blocking;
use system_tests::prometheus::Prometheus;
use tokio::runtime::Runtime;

use crate::dashboard::{Panels, Reading, list, path, read, variable};
use crate::incident::Incident;

/// Longer than the test, so that the last rate covers all the traffic.
const RATE_SECONDS: f64 = 600.0;

/// Installs the exporter for the whole process, and returns the port that it answers on.
pub fn export(port: u16) -> u16 {
    // One timer gets buckets and the rest stay summaries, as the dashboard must take both.
    let timer = Matcher::Full("banditpool_conns_queue_delay_seconds".to_owned());
    let exporter = PrometheusBuilder::new().set_buckets_for_metric(timer, &[0.001, 0.01, 0.1, 1.0]);
    let exporter = exporter.unwrap().install_recorder().unwrap();
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let request = BufReader::new(&stream).lines().map_while(Result::ok);
            request.take_while(|line| !line.is_empty()).for_each(drop);
            let head = "HTTP/1.0 200 OK\r\ncontent-type: text/plain\r\n\r\n";
            // Prometheus may have given up on this scrape.
            let _ = stream.write_all((head.to_owned() + &exporter.render()).as_bytes());
        }
    });
    port
}

#[test]
fn every_query_gives_data_that_matches_the_traffic() {
    // In a process of its own, or the exporter would get every other test's services too.
    isolate_blocking(|_| check_every_query());
}

fn check_every_query() {
    let mut prometheus = Prometheus::start(&[export(0)], &path("prometheus-alerts.yml"));
    let runtime = Runtime::new().unwrap();
    let incident = runtime.block_on(Incident::prepare("billing", |builder| builder));
    // A rate leaves out whatever a counter held when it was first scraped.
    let counters = r#"count({__name__=~"banditpool_host_.*_total", service="billing"})"#;
    prometheus.wait_for(&format!("{counters} == {}", Incident::HOSTS * 3));
    let tally = runtime.block_on(incident.play());
    let requests: f64 = tally.requests.values().sum();
    for name in ["conns_get", "conns_put", "host_requests"] {
        let total = format!(r#"sum(banditpool_{name}_total{{service="billing"}})"#);
        prometheus.wait_for(&format!("{total} == {requests}"));
    }
    let gone = format!(r#"banditpool_host_state{{address="{}"}}"#, incident.leaving);
    prometheus.wait_for(&format!("max_over_time({gone}[2s]) == 0"));

    let plain = read("prometheus.json", &[]);
    let interval = format!("{RATE_SECONDS}s");
    let with_host = |host| {
        let rate = ("$__rate_interval", interval.as_str());
        read(
            "prometheus.json",
            &[rate, ("$service", "billing"), ("$host", host)],
        )
    };
    let dashboard = with_host(variable(&plain, "host", "allValue"));
    let choices = |name| {
        let query = variable(&dashboard, name, "query").strip_prefix("label_values(");
        let (series, label) = query
            .unwrap()
            .trim_end_matches(')')
            .rsplit_once(", ")
            .unwrap();
        prometheus.api(&format!("label/{label}/values"), &[("match[]", series)])
    };
    assert!(list(&choices("service")).any(|name| name == "billing"));
    assert_eq!(list(&choices("host")).count(), Incident::HOSTS);
    let run = |query: &Value| prometheus.range(query["expr"].as_str().unwrap(), "address");
    let reading = Reading {
        host_name: str::to_owned,
        total: |rates| rates.last().unwrap() * RATE_SECONDS,
        // Prometheus extrapolates a rate beyond the last scrape.
        tolerance: 0.1,
        seconds_per_unit: 1.0,
    };
    Panels::query(&dashboard, run).judge(&incident, &tally, &reading);

    let narrowed = with_host(&incident.slow);
    let queries = list(&narrowed["panels"]).flat_map(|panel| list(&panel["targets"]));
    let by_host = queries.filter(|query| query["legendFormat"] == "{{address}}");
    let hosts: Vec<_> = by_host.flat_map(|query| run(query).into_keys()).collect();
    assert_eq!(hosts, [incident.slow.as_str(); 10]);

    let names = prometheus.api("label/__name__/values", &[]);
    let rules = std::fs::read_to_string(path("prometheus-alerts.yml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("banditpool_")) {
        assert!(list(&names).any(|sent| sent == name), "{name} is not sent");
    }
    let pending = r#"count(ALERTS{service="billing", alertname="BanditpoolHostOut"})"#;
    prometheus.wait_for(&format!("{pending} == 3"));
}

#[test]
fn each_alert_fires_for_its_fault_and_none_for_a_healthy_or_closed_service() {
    // Each series with its start and its growth a minute, in a healthy service.
    let healthy = [
        ("hosts", "2+0"),
        ("hosts_up", "2+0"),
        ("host_state", "1+0"),
        ("host_ailing", "0+0"),
        ("hosts_second_primaries", "0+0"),
        ("waiters", "0+0"),
        ("host_requests_total", "0+100"),
        ("host_failures_total", "0+1"),
        ("discovery_errors_total", "0+0"),
        ("conns_get_total", "0+100"),
        ("conns_get_errors_total", "0+1"),
        ("conns_get_cancelled_total", "0+0"),
        ("conns_dropped_total", "0+10"),
        ("calls_hedges_total", "0+10"),
        ("calls_errors_total", "0+1"),
    ];
    // Each service is named for the one series in which it differs.
    let faults = [
        ("NoHostUp", "hosts_up", "0+0"),
        ("HostOut", "host_state", "3+0"),
        ("HostAiling", "host_ailing", "3+0"),
        ("TwoPrimaries", "hosts_second_primaries", "1+0"),
        ("CallersWaiting", "waiters", "5+0"),
        ("RequestsFailing", "host_failures_total", "0+10"),
        ("DiscoveryFailing", "discovery_errors_total", "0+2"),
        ("CallersFailing", "conns_get_errors_total", "0+10"),
        ("CallersFailing", "conns_get_cancelled_total", "0+10"),
        ("CallersFailing", "conns_dropped_total", "0+20"),
        ("CallersFailing", "calls_errors_total", "0+10"),
    ];
    let mut series = Vec::new();
    for (name, usual) in healthy {
        let faulty =
            faults.map(|(_, service, odd)| (service, if service == name { odd } else { usual }));
        for (service, values) in [("healthy", usual), ("closed", "0+0")]
            .into_iter()
            .chain(faulty)
        {
            series.push(json!({
                "series": format!(r#"banditpool_{name}{{service="{service}"}}"#),
                "values": format!("{values}x30"),
            }));
        }
    }
    let firing = faults.iter().map(|(alert, service, _)| {
        let labels = format!(r#"{{alertname="Banditpool{alert}", service="{service}"}}"#);
        json!({"labels": labels, "value": 1})
    });
    let check = json!({
        "expr": r#"sum by (alertname, service) (ALERTS{alertstate="firing"})"#,
        "eval_time": "20m",
        "exp_samples": firing.collect::<Vec<_>>(),
    });
    let test = json!({
        "rule_files": [path("prometheus-alerts.yml")],
        "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": [check]}],
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, test.to_string()).unwrap();
    let mut promtool = Command::new("promtool");
    let output = promtool.args(["test", "rules"]).arg(file.path()).output();
    let output = output.expect("promtool starts (scripts/test installs it)");
    assert!(output.status.success(), "{output:?}");
}
