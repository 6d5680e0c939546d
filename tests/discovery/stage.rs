//! A driver, a resolver and a health check that do as a test says, with no I/O.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use banditpool::discovery::{Answer, Discovery, DiscoveryError};
use banditpool::health::Health;
use banditpool::{
    Address, Chooser, Driver, Events, HostStatus, Score, Service, ServiceBuilder, Status,
};
use tokio::time::{Instant, sleep};

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Script {
    /// What a lookup gives; `None` is a failure.
    pub answer: Option<Answer>,
    pub lookup_time: Duration,
    pub lookups: Vec<Instant>,
    /// Hosts that refuse dials.
    pub dead: HashSet<&'static str>,
    /// Hosts that fail health checks and the driver's test.
    pub ill: HashSet<&'static str>,
    pub check_times: HashMap<&'static str, Duration>,
    pub checks: Vec<(String, Instant)>,
    pub dials: usize,
    /// One entry for each open connection.
    pub open: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Stage(Arc<Mutex<Script>>);

impl Stage {
    pub fn listing(hosts: &[&str]) -> Self {
        let stage = Self::default();
        stage.list(hosts);
        stage
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.0.lock().unwrap()
    }

    pub fn list(&self, hosts: &[&str]) {
        self.script().answer = Some(Answer::new(hosts));
    }

    /// The copies of this stage, of which each task that uses it holds one.
    pub fn holders(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    /// Discovery with no jitter. A lookup gives the answer as it was when it began.
    pub fn discovery(&self) -> Discovery {
        let stage = self.clone();
        let resolver = move || {
            let mut script = stage.script();
            script.lookups.push(Instant::now());
            let (answer, time) = (script.answer.clone(), script.lookup_time);
            async move {
                pass(time).await;
                answer.ok_or_else(|| io::Error::other("the registry is away"))
            }
        };
        Discovery::new(resolver).jitter(0.0)
    }

    /// Checks each second. A check gives the host's health as it was when it began.
    pub fn health(&self) -> Health {
        let stage = self.clone();
        let check = move |address: Address| {
            let mut script = stage.script();
            script.checks.push((address.to_string(), Instant::now()));
            let is_ill = script.ill.contains(address.as_str());
            let time = script.check_times.get(address.as_str()).copied();
            let held = stage.clone();
            async move {
                pass(time.unwrap_or_default()).await;
                drop(held);
                if is_ill { Err("it is ill") } else { Ok(()) }
            }
        };
        Health::new(check).interval(SECOND)
    }

    pub fn service(&self) -> ServiceBuilder<Self> {
        Service::builder("db", self.clone()).seed(1)
    }

    /// The pauses between lookups, in whole seconds.
    pub fn lookup_gaps(&self) -> Vec<u64> {
        let gap = |pair: &[Instant]| (pair[1] - pair[0]).as_secs_f64().round() as u64;
        self.script().lookups.windows(2).map(gap).collect()
    }

    pub fn checks_of(&self, host: &str) -> Vec<Instant> {
        let script = self.script();
        script
            .checks
            .iter()
            .filter(|(checked, _)| checked == host)
            .map(|&(_, at)| at)
            .collect()
    }
}

async fn pass(time: Duration) {
    if !time.is_zero() {
        sleep(time).await;
    }
}

pub struct Line(Stage, String);

impl Drop for Line {
    fn drop(&mut self) {
        let mut script = self.0.script();
        let index = script.open.iter().position(|host| *host == self.1).unwrap();
        script.open.remove(index);
    }
}

impl Driver for Stage {
    type Conn = Line;
    type Error = io::Error;

    async fn dial(&self, address: &Address) -> io::Result<Line> {
        let mut script = self.script();
        script.dials += 1;
        if script.dead.contains(address.as_str()) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        script.open.push(address.to_string());
        Ok(Line(self.clone(), address.to_string()))
    }

    async fn test_on_borrow(&self, line: &mut Line, _: Duration) -> io::Result<()> {
        match self.script().ill.contains(&*line.1) {
            true => Err(io::Error::other("no pong")),
            false => Ok(()),
        }
    }
}

/// The hosts that 200 requests go to.
pub async fn used(service: &Service<Stage>) -> Vec<String> {
    shares(service, 200).await.into_keys().collect()
}

/// How many of `requests`, all of which must be served, go to each host.
pub async fn shares(service: &Service<Stage>, requests: usize) -> BTreeMap<String, usize> {
    let mut counts = BTreeMap::new();
    for _ in 0..requests {
        let conn = service.get_conn().await.unwrap();
        *counts.entry(conn.address().to_string()).or_default() += 1;
        conn.release(None, Score::UP);
    }
    counts
}

/// The hosts that 200 picks go to.
pub fn picked(chooser: &Chooser) -> Vec<String> {
    let pick = |_| {
        let pick = chooser.get().unwrap();
        let address = pick.address().to_string();
        pick.mark(None, Score::UP);
        address
    };
    let hosts: std::collections::BTreeSet<_> = (0..200).map(pick).collect();
    hosts.into_iter().collect()
}

pub fn addresses(status: &Status) -> Vec<String> {
    let mut addresses: Vec<_> = status
        .hosts
        .iter()
        .map(|host| host.address.to_string())
        .collect();
    addresses.sort();
    addresses
}

pub fn host(status: Status, address: &str) -> HostStatus {
    status
        .hosts
        .into_iter()
        .find(|host| host.address.as_str() == address)
        .unwrap()
}

/// The events that are waiting, each as `address kind`.
pub fn news(events: &mut Events) -> Vec<String> {
    let waiting = std::iter::from_fn(|| events.try_next());
    waiting
        .map(|event| format!("{} {}", event.address, event.kind))
        .collect()
}

/// The lookup error behind a failed borrow or pick.
pub fn cause(error: &impl std::error::Error) -> &DiscoveryError {
    error.source().unwrap().downcast_ref().unwrap()
}

pub fn chooser(discovery: Discovery) -> Chooser {
    Chooser::builder("db")
        .seed(1)
        .discovery(discovery)
        .build()
        .unwrap()
}
