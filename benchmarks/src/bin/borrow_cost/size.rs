//! Costs that must not grow with the size of the fleet, each at several sizes.

use std::io;
use std::time::{Duration, Instant};

use banditpool::select::ConsistentHash;
use banditpool::{Address, Conn, Driver, GetErrorKind, GetOptions, Service};
use tokio::task::JoinSet;

use crate::cycles::median;
use crate::footprint::processor_time;
use crate::pools::{Nothing, addresses};

const ROUNDS: usize = 15;
const REFUSALS: usize = 2_000;

/// The median nanoseconds of `work`.
async fn time(repeats: usize, work: impl AsyncFn()) -> f64 {
    let mut times = Vec::new();
    for _ in 0..ROUNDS {
        let started = Instant::now();
        for _ in 0..repeats {
            work().await;
        }
        times.push(started.elapsed().as_nanos() as f64 / repeats as f64);
    }
    median(times)
}

/// What the callers of a full service wait for.
#[derive(Clone, Copy, Debug)]
enum Shortage {
    Hosts,
    TotalCap,
    /// They have keys, which the selecter ignores.
    UnusedKeys,
    /// They have keys, each of which belongs on one host.
    Keys,
    /// They avoid a host, as a retry does.
    Retries,
}

impl Shortage {
    fn options(self, caller: usize) -> GetOptions {
        match self {
            Self::Keys | Self::UnusedKeys => GetOptions::new().key(caller.to_le_bytes()),
            // The first waiter is an ordinary one.
            Self::Retries if caller > 0 => {
                GetOptions::new().avoid("127.0.0.1:1".parse().expect("an address"))
            }
            Self::Hosts | Self::TotalCap | Self::Retries => GetOptions::new(),
        }
    }
}

/// A service whose hosts and queue are all full, with what keeps them so.
async fn full(
    hosts: usize,
    waiters: usize,
    shortage: Shortage,
) -> (Service<Nothing>, Vec<Conn<Nothing>>, JoinSet<()>) {
    let builder = Service::builder("full", Nothing).hosts(addresses(hosts));
    let builder = builder.max_conns(1).prespawn_conns(1).max_waiters(waiters);
    let builder = match shortage {
        Shortage::TotalCap => builder.max_conns(2).max_total_conns(hosts),
        Shortage::Keys => builder.selecter(ConsistentHash::new()),
        Shortage::Hosts | Shortage::UnusedKeys | Shortage::Retries => builder,
    };
    let service = builder.build().expect("the settings are valid");
    let (mut held, mut waiting) = (Vec::new(), JoinSet::new());
    while held.len() < hosts {
        held.push(service.get_conn().await.expect("a connection"));
    }
    for caller in 0..waiters {
        let (service, options) = (service.clone(), shortage.options(caller));
        waiting.spawn(async move { drop(service.get_conn_with(&options).await) });
    }
    while service.status().waiters < waiters {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    (service, held, waiting)
}

async fn refusal(hosts: usize, shortage: Shortage) -> f64 {
    let (service, _held, _waiting) = full(hosts, 100, shortage).await;
    let options = shortage.options(1);
    let refuse = async || {
        let kind = service
            .get_conn_with(&options)
            .await
            .err()
            .map(|e| e.kind());
        assert_eq!(kind, Some(GetErrorKind::QueueFull));
    };
    time(REFUSALS, refuse).await
}

/// The processor time of each of ten waiters a host, in a second at `max_total_conns`.
async fn waiting_at_cap(hosts: usize) -> f64 {
    let _full = full(hosts, 10 * hosts, Shortage::TotalCap).await;
    let before = processor_time();
    tokio::time::sleep(Duration::from_secs(1)).await;
    (processor_time() - before).as_nanos() as f64 / (10 * hosts) as f64
}

/// For each host in the list, with ten waiters a host.
async fn same_hosts(hosts: usize) -> f64 {
    let (service, _held, _waiting) = full(hosts, 10 * hosts, Shortage::Hosts).await;
    let set = async || service.set_hosts(addresses(hosts)).expect("valid hosts");
    time(5, set).await / hosts as f64
}

struct Refusing;

impl Driver for Refusing {
    type Conn = ();
    type Error = io::Error;

    async fn dial(&self, _: &Address) -> io::Result<()> {
        Err(io::ErrorKind::ConnectionRefused.into())
    }
}

/// The nanoseconds until the first caller hears of an outage, and then for each later one.
async fn outage(hosts: usize) -> [f64; 2] {
    let hosts = (0..hosts).map(|n| format!("h{n}.test:1"));
    let service = Service::builder("down", Refusing).hosts(hosts).build();
    let service = service.expect("the settings are valid");
    let refuse = async || {
        let kind = service.get_conn().await.err().map(|error| error.kind());
        assert_eq!(kind, Some(GetErrorKind::Unreachable));
    };
    let started = Instant::now();
    refuse().await;
    [
        started.elapsed().as_nanos() as f64,
        time(REFUSALS, refuse).await,
    ]
}

pub async fn by_size() {
    println!("\nCosts by number of hosts\n\n| Cost | Hosts | Time |\n|---|---|---|");
    // First, as ending the crowds of waiters below would delay the first caller.
    for hosts in [10, 1_000, 10_000, 100_000] {
        let [first, later] = outage(hosts).await;
        println!(
            "| an outage, to its first caller | {hosts} | {:.0} ms |",
            first / 1e6
        );
        println!("| an outage, to a later caller | {hosts} | {later:.0} ns |");
    }
    let shortages = [
        ("every host full", Shortage::Hosts),
        ("at the total cap", Shortage::TotalCap),
        ("with a key that is ignored", Shortage::UnusedKeys),
        ("with a key that is hashed", Shortage::Keys),
        ("with a host to avoid", Shortage::Retries),
    ];
    for (name, shortage) in shortages {
        for hosts in [10, 100, 1_000] {
            let time = refusal(hosts, shortage).await;
            println!("| a refusal, {name} | {hosts} | {time:.0} ns |");
        }
    }
    for hosts in [20, 200, 2_000] {
        let time = same_hosts(hosts).await;
        println!("| the same list again, a host | {hosts} | {time:.0} ns |");
    }
    for hosts in [20, 200, 2_000] {
        let time = waiting_at_cap(hosts).await;
        println!("| a second's wait at the total cap | {hosts} | {time:.0} ns |");
    }
}
