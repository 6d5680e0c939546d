//! The log, the page and the metrics name a host that goes wrong, and no host that does not.

use std::fmt::{Debug, Write};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::select::{Adaptive, RoundRobin, SoftMax};
use banditpool::{EventKind, Events, Score, Service, ServiceBuilder};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::DefaultGuard;
use tracing::{Level, Metadata, Subscriber};

use crate::page::{services, watched};
use crate::support::*;

const HOSTS: [&str; 3] = ["a:1", "b:1", "c:1"];
const SELECTERS: [&str; 3] = ["Adaptive", "RoundRobin", "SoftMax"];

/// Keeps the warnings that are logged on this thread.
#[derive(Clone, Default)]
struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    fn capture() -> (Self, DefaultGuard) {
        // With one subscriber alone, tracing would let other threads decide what is enabled.
        static SECOND: std::sync::OnceLock<tracing::Dispatch> = std::sync::OnceLock::new();
        SECOND.get_or_init(|| tracing::Dispatch::new(Self::default()));
        let warnings = Self::default();
        (warnings.clone(), tracing::subscriber::set_default(warnings))
    }

    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl Subscriber for Warnings {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= Level::WARN
    }

    fn event(&self, event: &tracing::Event<'_>) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| write!(line, "{value:?} ").unwrap());
        self.0.lock().unwrap().push(line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mood {
    Well,
    /// It fails this share of its requests.
    Failing(f64),
    Frozen,
    Slow,
}

/// Requests that come at random times, and the hosts' usual ways.
#[derive(Clone, Copy, Debug)]
struct Workload {
    per_second: f64,
    millis: [f64; 3],
    /// The shares of requests that take a second, and that fail, on any host.
    long: f64,
    failing: f64,
    /// Whether times are exponential, and not within a half of their mean.
    is_spread: bool,
    patience: Duration,
}

const BUSY: Workload = Workload {
    per_second: 60.0,
    millis: [10.0; 3],
    long: 0.0,
    failing: 0.0,
    is_spread: false,
    patience: Duration::from_secs(3_600),
};

struct Fleet {
    service: Service<Fake>,
    moods: Arc<Mutex<[Mood; 3]>>,
    events: Events,
    load: JoinHandle<()>,
}

impl Fleet {
    fn start(builder: ServiceBuilder<Fake>, selecter: &str, load: Workload, seed: u64) -> Self {
        let builder = match selecter {
            "Adaptive" => builder.selecter(Adaptive::new()),
            "RoundRobin" => builder.selecter(RoundRobin::new()),
            _ => builder.selecter(SoftMax::new(0.1)),
        };
        let service = builder.seed(seed).build().unwrap();
        let moods = Arc::new(Mutex::new([Mood::Well; 3]));
        Self {
            load: tokio::spawn(send(service.clone(), moods.clone(), load, seed)),
            events: service.subscribe(),
            service,
            moods,
        }
    }

    fn set(&self, moods: [Mood; 3]) {
        *self.moods.lock().unwrap() = moods;
    }

    fn news(&mut self) -> Vec<(String, EventKind)> {
        let events = std::iter::from_fn(|| self.events.try_next());
        events
            .map(|event| (event.address.to_string(), event.kind))
            .collect()
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.load.abort();
        self.service.force_close();
    }
}

async fn send(service: Service<Fake>, moods: Arc<Mutex<[Mood; 3]>>, load: Workload, seed: u64) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut requests = tokio::task::JoinSet::new();
    loop {
        let [gap, size, length, luck] = [(); 4].map(|()| 1.0 - rng.random::<f64>());
        sleep(Duration::from_secs_f64(-gap.ln() / load.per_second)).await;
        while requests.try_join_next().is_some() {}
        let (service, moods) = (service.clone(), moods.clone());
        requests.spawn(async move {
            let conn = service.get_conn().await.unwrap();
            let host = HOSTS
                .iter()
                .position(|host| *host == conn.address().as_str())
                .unwrap();
            let mood = || moods.lock().unwrap()[host];
            let work = async {
                while mood() == Mood::Frozen {
                    wait(500).await;
                }
                let size = if load.is_spread {
                    -size.ln()
                } else {
                    0.5 + size
                };
                let slowdown = if mood() == Mood::Slow { 10.0 } else { 1.0 };
                let extra = if length < load.long { 1_000.0 } else { 0.0 };
                wait((load.millis[host] * size * slowdown + extra) as u64).await;
            };
            if timeout(load.patience, work).await.is_err() {
                return;
            }
            let failing = if let Mood::Failing(share) = mood() {
                share
            } else {
                load.failing
            };
            let error = (luck <= failing).then(|| io::Error::other("the disk is full"));
            conn.release(
                error.as_ref(),
                if error.is_some() {
                    Score::DOWN
                } else {
                    Score::UP
                },
            );
        });
    }
}

/// The seeds to run, which are more with `SEEDS=N`.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(1, |count| count.parse().unwrap())
}

/// In seconds.
#[derive(Clone, Copy)]
struct Timing {
    well_for: u64,
    told_within: u64,
}

/// Makes `b:1` go wrong and mends it. Gives what the operator was not told, or was told wrongly.
async fn play(
    selecter: &str,
    mood: Mood,
    load: Workload,
    timing: Timing,
    seed: u64,
) -> Result<(), String> {
    let ((warnings, _guard), collector) = (Warnings::capture(), Collector::new());
    let builder = builder(&HOSTS).statsd(collector.address()).sample_rate(0.0);
    let mut fleet = Fleet::start(builder, selecter, load, seed);
    let page = watched(&fleet.service);
    wait(timing.well_for * 1_000).await;
    collector.discard();
    fleet.set([Mood::Well, mood, Mood::Well]);
    let lines = collector.listen(timing.told_within).await;

    // A host that keeps its traffic may be ejected first, which tells the same in other words.
    let (causes, code): (&[&str], _) = match mood {
        Mood::Frozen => (&["stalled", "no reply", "trial request"], 2.0),
        Mood::Slow => (&["slow"], 3.0),
        _ => (&["fail"], 1.0),
    };
    let tells = |text: &str| causes.iter().any(|cause| text.contains(cause));
    let mut logged = warnings.take();
    logged.retain(|line| line.starts_with("host "));
    let has_error = |line: &String| code != 1.0 || line.contains("last error: the disk is full");
    let is_right = |line: &String| line.contains("b:1") && tells(line) && has_error(line);
    if logged.is_empty() || !logged.iter().all(is_right) {
        return Err(format!("the log has {logged:?}"));
    }
    let report = &services(&page, "").await[0];
    let (row, counts) = (&report["hosts"][0], &report["counts"]);
    let is_marked = row["is_ailing"] == true || row["state"] != "up";
    if row["address"] != "b:1" || !is_marked || !row["reason"].as_str().is_some_and(tells) {
        return Err(format!("the page has {counts} and {}", row["reason"]));
    }
    let is_ejected = lines.sum("host.b_1.ejections") > 0.0;
    let worst = HOSTS.map(|host| lines.last(&format!("host.{}_1.worst_state", &host[..1])));
    let ailing = lines.last("host.b_1.ailing");
    if ailing != code && !is_ejected || worst.map(|state| state > 1.0) != [false, true, false] {
        return Err(format!(
            "the metrics have ailing {ailing}, and states {worst:?}"
        ));
    }

    wait(30_000).await;
    fleet.set([Mood::Well; 3]);
    for _ in 0..200 {
        wait(1_000).await;
        let host = &fleet.service.status().hosts[1];
        if host.ailment.is_none() && host.reason.is_none() {
            break;
        }
    }
    let mut news = fleet.news();
    news.dedup();
    let of = |kinds: [EventKind; 2]| {
        let found = news.iter().filter(|(_, kind)| kinds.contains(kind));
        let found: Vec<_> = found.map(|(host, kind)| (host.as_str(), *kind)).collect();
        found.is_empty() || found == kinds.map(|kind| ("b:1", kind))
    };
    if of([EventKind::Ailing, EventKind::Recovered])
        && of([EventKind::Ejected, EventKind::Restored])
    {
        return Ok(());
    }
    Err(format!("the events were {news:?}"))
}

#[tokio::test(start_paused = true)]
async fn a_host_that_fails_freezes_or_slows_is_named_everywhere_within_ten_seconds_and_once() {
    let noisy = Workload {
        long: 0.01,
        failing: 0.002,
        ..BUSY
    };
    let hurried = Workload {
        patience: Duration::from_secs(1),
        ..BUSY
    };
    let timing = Timing {
        well_for: 20,
        told_within: 10,
    };
    let mut faults = Vec::new();
    for seed in seeds() {
        for selecter in SELECTERS {
            for (mood, load) in [
                (Mood::Failing(1.0), BUSY),
                (Mood::Frozen, BUSY),
                (Mood::Slow, BUSY),
                (Mood::Failing(1.0), noisy),
                (Mood::Frozen, hurried),
                (Mood::Slow, noisy),
            ] {
                if let Err(fault) = play(selecter, mood, load, timing, seed).await {
                    faults.push(format!(
                        "{selecter}, {mood:?}, seed {seed}, {load:?}: {fault}"
                    ));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_is_broken_from_its_first_request_is_named_too() {
    let mut faults = Vec::new();
    for seed in seeds() {
        for selecter in SELECTERS {
            for mood in [Mood::Failing(1.0), Mood::Frozen] {
                // One failure proves nothing, and `SoftMax` sends no more until it has forgotten it.
                let is_left_at_once = selecter == "SoftMax" && mood != Mood::Frozen;
                let told_within = if is_left_at_once { 70 } else { 15 };
                let timing = Timing {
                    well_for: 0,
                    told_within,
                };
                if let Err(fault) = play(selecter, mood, BUSY, timing, seed).await {
                    faults.push(format!("{selecter}, {mood:?}, seed {seed}: {fault}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[tokio::test(start_paused = true)]
async fn ten_minutes_of_a_healthy_a_near_and_far_or_a_quiet_fleet_raise_no_warning() {
    let (warnings, _guard) = Warnings::capture();
    let healthy = Workload {
        per_second: 20.0,
        long: 0.01,
        failing: 0.005,
        is_spread: true,
        ..BUSY
    };
    let near_and_far = Workload {
        millis: [2.0, 40.0, 80.0],
        ..healthy
    };
    let quiet = Workload {
        per_second: 0.3,
        ..healthy
    };
    let mut faults = Vec::new();
    for seed in seeds() {
        for selecter in SELECTERS {
            for load in [healthy, near_and_far, quiet] {
                let _fleet = Fleet::start(builder(&HOSTS), selecter, load, seed);
                wait(600_000).await;
                let logged = warnings.take();
                if !logged.is_empty() {
                    faults.push(format!("{selecter}, seed {seed}, {load:?}: {logged:?}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[tokio::test(start_paused = true)]
async fn a_fault_that_every_host_shares_or_a_short_pause_sets_no_host_apart() {
    let mut faults = Vec::new();
    for seed in seeds() {
        for selecter in SELECTERS {
            for (moods, millis) in [
                ([Mood::Failing(0.2); 3], 20_000),
                ([Mood::Failing(1.0); 3], 20_000),
                ([Mood::Slow; 3], 20_000),
                ([Mood::Frozen; 3], 5_000),
                ([Mood::Well, Mood::Frozen, Mood::Well], 400),
            ] {
                let mut fleet = Fleet::start(builder(&HOSTS), selecter, BUSY, seed);
                wait(15_000).await;
                fleet.set(moods);
                wait(millis).await;
                fleet.set([Mood::Well; 3]);
                wait(15_000).await;
                if fleet
                    .news()
                    .iter()
                    .any(|(_, kind)| *kind == EventKind::Ailing)
                {
                    faults.push(format!("{selecter}, seed {seed}, {moods:?}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_keeps_relapsing_does_not_flap() {
    let mut fleet = Fleet::start(builder(&HOSTS), "RoundRobin", BUSY, 7);
    for _ in 0..6 {
        wait(12_000).await;
        fleet.set([Mood::Well, Mood::Slow, Mood::Well]);
        wait(6_000).await;
        fleet.set([Mood::Well; 3]);
    }
    wait(70_000).await;
    let kinds: Vec<_> = fleet.news().into_iter().map(|(_, kind)| kind).collect();
    assert_eq!(kinds, [EventKind::Ailing, EventKind::Recovered].repeat(2));
}
