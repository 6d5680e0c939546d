//! Costs that must not grow with the size of the fleet, each at two sizes.

use std::io;
use std::pin::Pin;
use std::time::{Duration, Instant};

use banditpool::{Address, Conn, Driver, GetErrorKind, Service};
use tokio::task::JoinSet;

use crate::cycles::median;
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

/// A service whose hosts and queue are all full, with what keeps them so.
async fn full(hosts: usize, waiters: usize) -> (Service<Nothing>, Vec<Conn<Nothing>>, JoinSet<()>) {
    let builder = Service::builder("full", Nothing).hosts(addresses(hosts));
    let builder = builder.max_conns(1).prespawn_conns(1).max_waiters(waiters);
    let service = builder.build().expect("the settings are valid");
    let (mut held, mut waiting) = (Vec::new(), JoinSet::new());
    while held.len() < hosts {
        held.push(service.get_conn().await.expect("a connection"));
    }
    for service in std::iter::repeat_n(service.clone(), waiters) {
        waiting.spawn(async move { drop(service.get_conn().await) });
    }
    while service.status().waiters < waiters {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    (service, held, waiting)
}

async fn refusal(hosts: usize) -> f64 {
    let (service, _held, _waiting) = full(hosts, 100).await;
    let refuse = async || {
        let kind = service.get_conn().await.err().map(|error| error.kind());
        assert_eq!(kind, Some(GetErrorKind::QueueFull));
    };
    time(REFUSALS, refuse).await
}

/// For each host in the list, with ten waiters a host.
async fn same_hosts(hosts: usize) -> f64 {
    let (service, _held, _waiting) = full(hosts, 10 * hosts).await;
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
    type Measure = fn(usize) -> Pin<Box<dyn Future<Output = f64>>>;
    let measures: [(&str, Measure, &[usize]); 2] = [
        (
            "a refusal",
            |hosts| Box::pin(refusal(hosts)),
            &[10, 100, 1_000],
        ),
        (
            "the same list again, a host",
            |hosts| Box::pin(same_hosts(hosts)),
            &[20, 200, 2_000],
        ),
    ];
    for (name, measure, sizes) in measures {
        for &hosts in sizes {
            println!("| {name} | {hosts} | {:.0} ns |", measure(hosts).await);
        }
    }
    for hosts in [10, 1_000, 10_000, 100_000] {
        let [first, later] = outage(hosts).await;
        println!(
            "| an outage, to its first caller | {hosts} | {:.0} ms |",
            first / 1e6
        );
        println!("| an outage, to a later caller | {hosts} | {later:.0} ns |");
    }
}
