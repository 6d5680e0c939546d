//! Each shipped alert's query crosses its threshold when its fault is caused, and not before.

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use banditpool::discovery::Discovery;
use banditpool::driver::FnDriver;
use banditpool::select::RoundRobin;
use banditpool::telemetry::Statsd as Settings;
use banditpool::{Driver, Fault, GetOptions, Score, Service, ServiceBuilder};
use system_tests::graphite::Graphite;
use system_tests::namespace::isolate_blocking;
use system_tests::prometheus::Prometheus;
use system_tests::redis::Redis;
use system_tests::statsd::Statsd;
use system_tests::wait::until_reported;
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use crate::dashboard::{list, path, read};
use crate::prometheus::export;
use crate::roles::{redis_writes, replica_of};

const TICK: Duration = Duration::from_millis(50);

/// Each service, named for its fault, and the alerts that it must raise.
const FAULTS: [(&str, &[&str]); 12] = [
    ("healthy", &[]),
    ("all_dead", &["no-host-up", "host-out"]),
    ("one_dead", &["host-out"]),
    ("erring", &["requests-failing"]),
    ("stuck", &["callers-waiting"]),
    ("lost", &["discovery-failing"]),
    ("timing_out", &["callers-failing"]),
    ("giving_up", &["callers-failing"]),
    ("abandoning", &["callers-failing"]),
    ("slowing", &["host-ailing"]),
    ("replicated", &[]),
    ("split", &["two-primaries", "host-out"]),
];

type Stub = FnDriver<(), io::Error>;

/// Needs no server, and refuses the host `dead:1`.
pub fn stub() -> Stub {
    FnDriver::new(|address| async move {
        match address.as_str() {
            "dead:1" => Err(io::ErrorKind::ConnectionRefused.into()),
            _ => Ok(()),
        }
    })
}

/// Where a service's metrics go, and under which name.
struct Sink {
    name: String,
    instance: Option<&'static str>,
    statsd: Option<Settings>,
}

impl Sink {
    fn configure<D: Driver>(self, mut builder: ServiceBuilder<D>) -> ServiceBuilder<D> {
        if let Some(instance) = self.instance {
            builder = builder.instance(instance);
        }
        if let Some(statsd) = self.statsd {
            builder = builder.statsd(statsd);
        }
        builder.sample_rate(0.0)
    }
}

/// Starts every fault, with the sinks that `sinks_for` gives it. Returns the servers.
fn cause_all(runtime: &Runtime, sinks_for: impl Fn(&str) -> Vec<Sink>) -> [Redis; 3] {
    let primary = Redis::start(&[]);
    let (replica, rival) = (replica_of(&primary), Redis::start(&[]));
    for (fault, _) in FAULTS {
        for sink in sinks_for(fault) {
            let other = match fault {
                "replicated" => &replica,
                "split" => &rival,
                _ => {
                    let builder = Service::builder(&sink.name, stub());
                    runtime.spawn(cause(fault, sink.configure(builder)));
                    continue;
                }
            };
            let builder = redis_writes(&sink.name, [&primary, other]);
            runtime.spawn(async move {
                let _service = sink.configure(builder).build().unwrap();
                std::future::pending::<()>().await;
            });
        }
    }
    [primary, replica, rival]
}

/// Keeps up a fault for ever.
async fn cause(fault: &str, builder: ServiceBuilder<Stub>) {
    let builder = builder
        .max_conns(1)
        .wait_timeout(Duration::from_secs(3_600));
    let away = || async { Err::<Vec<String>, _>("the registry is away") };
    let builder = match fault {
        "all_dead" => builder.hosts(["dead:1"]),
        "one_dead" => builder.hosts(["a:1", "dead:1"]),
        "slowing" => builder.hosts(["a:1", "slow:1"]).selecter(RoundRobin::new()),
        "lost" => builder.hosts(["a:1"]).discovery(Discovery::new(away)),
        _ => builder.hosts(["a:1"]),
    };
    let service = builder.build().unwrap();
    // Half the gets are served, and the other half find the only connection in use.
    for turn in 0.. {
        sleep(TICK).await;
        if fault == "all_dead" {
            continue;
        }
        let conn = service.get_conn().await.unwrap();
        let hurried = GetOptions::new().timeout(TICK);
        match fault {
            "stuck" => drop(service.get_conn().await),
            "timing_out" => drop(service.get_conn_with(&hurried).await.unwrap_err()),
            "giving_up" => drop(timeout(TICK, service.get_conn()).await.unwrap_err()),
            "abandoning" => continue,
            "slowing" if turn > 80 && conn.address().as_str() == "slow:1" => sleep(4 * TICK).await,
            _ => {}
        }
        let is_failure = fault == "erring" && turn % 4 == 0;
        conn.release_as(is_failure.then_some(Fault::Temporary), Score::UP);
    }
}

/// The services that must raise `alert`, and those that must not. Callers who time out have
/// also been waiting, so the others may or may not.
fn expected(alert: &str) -> impl Iterator<Item = (&'static str, bool)> {
    let is_open =
        move |fault| alert == "callers-waiting" && ["timing_out", "giving_up"].contains(&fault);
    let faults = FAULTS
        .into_iter()
        .filter(move |(fault, _)| !is_open(*fault));
    faults.map(move |(fault, alerts)| (fault, alerts.contains(&alert)))
}

#[test]
fn each_graphite_alert_sees_its_fault_under_any_prefix() {
    let graphite = Graphite::start();
    let (daemon, runtime) = (
        Statsd::start(Some(graphite.carbon_port())),
        Runtime::new().unwrap(),
    );
    let roots = ["service.graphite_", "shop.eu.web-1.service.db."];
    let _servers = cause_all(&runtime, |fault| {
        let plain = Sink {
            name: format!("graphite_{fault}"),
            instance: None,
            statsd: Some(Settings::new(daemon.address())),
        };
        let prefixed = Sink {
            name: format!("db.{fault}"),
            instance: Some("web-1"),
            statsd: Some(Settings::new(daemon.address()).prefix("shop.eu")),
        };
        vec![plain, prefixed]
    });

    let alerts = read("graphite-alerts.json", &[]);
    for rule in list(&alerts["groups"][0]["rules"]) {
        let alert = rule["uid"]
            .as_str()
            .unwrap()
            .trim_start_matches("banditpool-");
        assert!(
            expected(alert).any(|(_, raises)| raises),
            "{alert} has no fault"
        );
        let test = &rule["data"][1]["model"]["conditions"][0]["evaluator"];
        let limit = test["params"][0].as_f64().unwrap();
        let crosses = |&last: &f64| {
            if test["type"] == "gt" {
                last > limit
            } else {
                last < limit
            }
        };
        until_reported(|| {
            let series = graphite.render(rule["data"][0]["model"]["target"].as_str().unwrap());
            let raised: Vec<_> = series
                .iter()
                .filter(|(_, values)| values.last().is_some_and(crosses))
                .map(|(name, _)| name)
                .collect();
            let is_right = expected(alert).all(|(fault, raises)| {
                let is_raised = |root| {
                    raised.iter().any(|name| {
                        name.split_once('.')
                            .unwrap()
                            .1
                            .trim_start_matches("gauges.")
                            == format!("{root}{fault}")
                    })
                };
                roots.iter().all(|root| is_raised(root) == raises)
            });
            is_right
                .then_some(())
                .ok_or(format!("{alert} is raised by {raised:?}"))
        });
    }
}

#[test]
fn each_prometheus_alert_sees_its_fault() {
    // In a process of its own, which has one recorder.
    isolate_blocking(|_| check_prometheus_alerts());
}

fn check_prometheus_alerts() {
    let prometheus = Prometheus::start(&[export(0)], &path("prometheus-alerts.yml"));
    let runtime = Runtime::new().unwrap();
    let _servers = cause_all(&runtime, |fault| {
        vec![Sink {
            name: fault.to_owned(),
            instance: Some("web-1"),
            statsd: None,
        }]
    });

    let groups = prometheus.api("rules", &[]);
    for rule in list(&groups["groups"][0]["rules"]) {
        let words = rule["name"].as_str().unwrap().replace("Banditpool", "");
        let dashed = |c: char| {
            c.is_uppercase()
                .then_some('-')
                .into_iter()
                .chain(c.to_lowercase())
        };
        let alert: String = words.chars().flat_map(dashed).skip(1).collect();
        assert!(
            expected(&alert).any(|(_, raises)| raises),
            "{alert} has no fault"
        );
        until_reported(|| {
            let reply = prometheus.api("query", &[("query", rule["query"].as_str().unwrap())]);
            let raised: BTreeSet<_> = list(&reply["result"])
                .filter_map(|series| series["metric"]["service"].as_str())
                .collect();
            let is_right = expected(&alert).all(|(fault, raises)| raised.contains(fault) == raises);
            is_right
                .then_some(())
                .ok_or(format!("{alert} is raised by {raised:?}"))
        });
    }
}
