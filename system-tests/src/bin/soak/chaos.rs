//! The servers, and what is done to them and to the service.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use banditpool::{Address, HostState, NetDriver, Service};
use system_tests::process::{Process, free_port};
use tempfile::TempDir;

use crate::Dice;

pub const MAX_CONNS: usize = 12;
pub const HOSTS: usize = 4;
/// Low, so that the descriptors can all be taken without troubling the machine.
const DESCRIPTOR_LIMIT: usize = 256;
const SHORTAGE: Duration = Duration::from_millis(700);
const FLOOD: Duration = Duration::from_millis(700);
/// The most milliseconds between two blows.
const LONGEST_LULL: u64 = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Blow {
    Kill,
    Freeze,
    Reset,
    Remove,
    Resize,
    TakeDescriptors,
    Flood,
    Mend,
}

struct Server {
    port: u16,
    process: Option<Process>,
}

impl Server {
    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn signal(&self, name: &str) {
        self.process.iter().for_each(|process| process.signal(name));
    }

    /// Thaws it or starts it.
    fn revive(&mut self, logs: &TempDir) {
        self.signal("CONT");
        let port = self.port;
        self.process.get_or_insert_with(|| {
            let mut command = Command::new(std::env::current_exe().expect("this program exists"));
            command.args(["serve", &port.to_string()]);
            let mut process = Process::start(&mut command, &logs.path().join(port.to_string()));
            process.wait_for_port(port);
            process
        });
    }
}

pub struct Chaos {
    /// While it is set, callers ask for far more than the servers can do.
    pub is_flooding: Arc<AtomicBool>,
    servers: Vec<Server>,
    logs: TempDir,
    dice: Dice,
    dealt: BTreeMap<Blow, u64>,
}

impl Chaos {
    pub fn start(dice: Dice) -> Self {
        let limited = Command::new("prlimit")
            .arg(format!("--pid={}", std::process::id()))
            .arg(format!("--nofile={DESCRIPTOR_LIMIT}:"))
            .status();
        assert!(limited.is_ok_and(|s| s.success()), "prlimit failed");
        let logs = TempDir::new().expect("a temporary folder can be made");
        let start = |_| {
            let (port, process) = (free_port(), None);
            let mut server = Server { port, process };
            server.revive(&logs);
            server
        };
        Self {
            is_flooding: Arc::default(),
            servers: (0..HOSTS).map(start).collect(),
            logs,
            dice,
            dealt: BTreeMap::new(),
        }
    }

    pub fn addresses(&self) -> Vec<String> {
        self.servers.iter().map(Server::address).collect()
    }

    /// Deals rounds of every kind of blow, in random order, for `span`; then mends all.
    pub fn rage(&mut self, service: &Service<NetDriver>, span: Duration) {
        use Blow::*;
        let (started, mut round) = (Instant::now(), Vec::new());
        // A short run is still dealt a whole round.
        let lull = LONGEST_LULL.min(span.as_millis() as u64 / 10);
        while started.elapsed() < span || !round.is_empty() {
            if round.is_empty() {
                round = vec![Kill, Freeze, Reset, Remove, Resize, TakeDescriptors, Flood];
                round.extend([Mend; 2 * HOSTS]);
            }
            sleep(self.dice.up_to(lull));
            let blow = round.swap_remove(self.dice.below(round.len() as u64) as usize);
            let host = self.dice.below(HOSTS as u64) as usize;
            self.deal(blow, host, service);
            *self.dealt.entry(blow).or_default() += 1;
        }
        (0..HOSTS).for_each(|host| self.deal(Blow::Mend, host, service));
        service.set_max_conns(MAX_CONNS).expect("a valid size");
    }

    fn deal(&mut self, blow: Blow, host: usize, service: &Service<NetDriver>) {
        let server = &mut self.servers[host];
        match blow {
            Blow::Kill => server.process = None,
            Blow::Freeze => server.signal("STOP"),
            Blow::Reset => server.signal("USR1"),
            Blow::Remove => drop(service.remove(server.address())),
            Blow::Resize => {
                let count = MAX_CONNS / 2 + self.dice.below(MAX_CONNS as u64) as usize;
                service.set_max_conns(count).expect("a valid size");
            }
            Blow::TakeDescriptors => take_descriptors(service),
            Blow::Flood => {
                self.is_flooding.store(true, Relaxed);
                sleep(FLOOD);
                self.is_flooding.store(false, Relaxed);
            }
            Blow::Mend => {
                server.revive(&self.logs);
                service.add(server.address()).expect("the service is open");
            }
        }
    }
}

/// Holds every descriptor for a while, those that the service frees too.
fn take_descriptors(service: &Service<NetDriver>) {
    let (started, mut taken) = (Instant::now(), Vec::new());
    while started.elapsed() < SHORTAGE {
        let more = std::iter::from_fn(|| File::open("/dev/null").ok());
        taken.extend(more.take(DESCRIPTOR_LIMIT));
        // While it has connections that work, the service would not feel the shortage.
        if service
            .status()
            .hosts
            .iter()
            .any(|host| host.idle + host.lent > 0)
        {
            service.retire_conns();
        }
        sleep(Duration::from_millis(2));
    }
}

pub fn is_up(service: &Service<NetDriver>, address: &Address) -> bool {
    let hosts = service.status().hosts;
    (hosts.iter()).any(|host| host.address == *address && host.state == HostState::Up)
}

impl fmt::Display for Chaos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "blows: {:?}", self.dealt)
    }
}
