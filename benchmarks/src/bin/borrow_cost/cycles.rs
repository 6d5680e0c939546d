//! The time of one borrow and return. Contenders take turns within each round, so that a
//! change in the machine's speed reaches them all.

use std::net::SocketAddr;
use std::pin::Pin;
use std::time::{Duration, Instant};

use crate::pools::{self, Contender, HOSTS};

const ROUNDS: usize = 15;
/// About how long each contender runs in a round.
const TURN: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Load {
    tasks: usize,
    yields: bool,
}

const LOADS: [Load; 4] = [
    Load {
        tasks: 1,
        yields: false,
    },
    Load {
        tasks: 2,
        yields: false,
    },
    Load {
        tasks: 16,
        yields: true,
    },
    Load {
        tasks: 256,
        yields: true,
    },
];

/// Runs about so many cycles, and gives the nanoseconds of wall time for each.
type Runner = Box<dyn Fn(Load, usize) -> Pin<Box<dyn Future<Output = f64>>>>;

fn runner(pool: impl Contender) -> Runner {
    Box::new(move |load, cycles| Box::pin(run(pool.clone(), load, cycles)))
}

async fn run(pool: impl Contender, load: Load, cycles: usize) -> f64 {
    let each = cycles.div_ceil(load.tasks);
    let started = Instant::now();
    let spawn = |_| {
        let pool = pool.clone();
        tokio::spawn(async move {
            for _ in 0..each {
                pool.cycle(load.yields).await;
            }
        })
    };
    for task in (0..load.tasks).map(spawn).collect::<Vec<_>>() {
        task.await.expect("no task panics");
    }
    started.elapsed().as_nanos() as f64 / (each * load.tasks) as f64
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

async fn medians(runners: &[Runner], load: Load) -> Vec<f64> {
    let mut sizes = Vec::new();
    for runner in runners {
        let warm_up = runner(load, 20_000).await;
        sizes.push((TURN.as_nanos() as f64 / warm_up) as usize);
    }
    let mut times = vec![Vec::new(); runners.len()];
    for round in 0..ROUNDS {
        for turn in 0..runners.len() {
            let index = (turn + round) % runners.len();
            times[index].push(runners[index](load, sizes[index]).await);
        }
    }
    times.into_iter().map(median).collect()
}

pub async fn beside_peers(statsd: SocketAddr) {
    let runners = [
        runner(pools::ours(HOSTS, statsd).await),
        runner(pools::deadpool()),
        runner(pools::bb8().await),
        runner(pools::mobc()),
        runner(pools::qorb()),
    ];
    println!("\nOne borrow and return, median ns\n");
    println!(
        "| Tasks | banditpool | deadpool | bb8 | mobc | qorb | To the faster of deadpool and bb8 |"
    );
    println!("|---|---|---|---|---|---|---|");
    for load in LOADS {
        let times = medians(&runners, load).await;
        let cells: Vec<_> = times.iter().map(|time| format!("{time:.0}")).collect();
        let to_fastest = times[0] / times[1].min(times[2]);
        println!(
            "| {} | {} | {to_fastest:.2} |",
            load.tasks,
            cells.join(" | ")
        );
    }
}

pub async fn by_fleet_size(statsd: SocketAddr) {
    let mut runners = Vec::new();
    for hosts in [HOSTS, 1_000, 10_000] {
        runners.push(runner(pools::ours(hosts, statsd).await));
    }
    println!("\nThe same by number of hosts, median ns, and ratio to 8 hosts\n");
    println!("| Tasks | 8 | 1,000 | 10,000 |\n|---|---|---|---|");
    for load in LOADS {
        let times = medians(&runners, load).await;
        let cell = |index: usize| format!("{:.0} ({:.2})", times[index], times[index] / times[0]);
        println!(
            "| {} | {:.0} | {} | {} |",
            load.tasks,
            times[0],
            cell(1),
            cell(2)
        );
    }
}

/// Ours alone, for a profiler.
pub async fn alone(hosts: usize, tasks: usize, cycles: usize, statsd: SocketAddr) {
    let load = Load {
        tasks,
        yields: tasks > 2,
    };
    println!(
        "{:.0} ns",
        run(pools::ours(hosts, statsd).await, load, cycles).await
    );
}
