//! What hosts cost when nobody borrows: background work and the time to add them.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::cycles::median;
use crate::pools::{self, Contender, addresses};

const IDLE_SPELL: Duration = Duration::from_secs(5);

/// The processor time of all the process's threads.
pub fn processor_time() -> Duration {
    let threads = std::fs::read_dir("/proc/self/task").expect("Linux's /proc");
    let nanos = threads.flatten().filter_map(|thread| {
        let figures = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        figures.split_whitespace().next()?.parse::<u64>().ok()
    });
    Duration::from_nanos(nanos.sum())
}

pub async fn idle(statsd: SocketAddr) {
    let service = pools::ours(1_000, statsd).await;
    let before = processor_time();
    tokio::time::sleep(IDLE_SPELL).await;
    let share = (processor_time() - before).div_duration_f64(IDLE_SPELL);
    println!(
        "\nAn idle service of 1,000 hosts: {:.3}% of a core",
        share * 100.0
    );
    service.close().await;
}

pub async fn adding(statsd: SocketAddr) {
    println!("\nAdding hosts, median ns for each\n");
    println!(
        "| Hosts | At once | One by one | One by one, with a borrow after each |\n|---|---|---|---|"
    );
    for count in [1_000, 10_000, 40_000] {
        let mut cells = Vec::new();
        for (at_once, borrows) in [(true, false), (false, false), (false, true)] {
            let mut times = Vec::new();
            for _ in 0..3 {
                times.push(add(count, at_once, borrows, statsd).await);
            }
            cells.push(format!("{:.0}", median(times)));
        }
        println!("| {count} | {} |", cells.join(" | "));
    }
}

async fn add(count: usize, at_once: bool, borrows: bool, statsd: SocketAddr) -> f64 {
    let service = pools::empty_service(statsd);
    let started = Instant::now();
    if at_once {
        service.set_hosts(addresses(count)).expect("valid hosts");
    } else {
        for host in addresses(count) {
            service.add(host).expect("a valid host");
            if borrows {
                service.cycle(false).await;
            }
        }
    }
    service.cycle(false).await;
    let each = started.elapsed().as_nanos() as f64 / count as f64;
    service.close().await;
    each
}
