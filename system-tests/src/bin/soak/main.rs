//! Runs 500 callers against TCP servers that are killed, frozen, reset and restarted at
//! random, and fails on a wrong reply, a hang or a leak. Linux only.
//!
//! ```sh
//! cargo run --release -p system-tests --bin soak -- SECONDS [SEED]
//! ```

mod callers;
mod chaos;
mod footprint;
mod server;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use banditpool::{NetDriver, Service};
use tokio::runtime::Runtime;

use callers::{Callers, Tally};
use chaos::{Chaos, HOSTS, MAX_CONNS};
use footprint::Footprint;

const LONGEST_RUN: u64 = 24 * 60 * 60;
/// How long mended hosts and closing sockets are waited for.
const SETTLING: Duration = Duration::from_secs(30);
/// What the allocator may keep beyond its holdings after the warm-up.
const MEMORY_SLACK_KIB: usize = 4 * 1024;

/// A seeded generator.
struct Dice(DefaultHasher);

impl Dice {
    fn new(seed: impl Hash) -> Self {
        let mut state = DefaultHasher::new();
        seed.hash(&mut state);
        Self(state)
    }

    fn below(&mut self, bound: u64) -> u64 {
        self.0.write_u8(0);
        self.0.finish() % bound
    }

    fn up_to(&mut self, millis: u64) -> Duration {
        Duration::from_micros(self.below(1_000 * millis))
    }
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    if let [command, port] = &args[..]
        && let ("serve", Ok(port)) = (command.as_str(), port.parse())
    {
        server::serve(port);
        return ExitCode::SUCCESS;
    }
    let numbers: Option<Vec<u64>> = args.iter().map(|arg| arg.parse().ok()).collect();
    let (seconds, seed) = match numbers.as_deref() {
        Some(&[seconds @ 1..=LONGEST_RUN]) => (seconds, 1),
        Some(&[seconds @ 1..=LONGEST_RUN, seed]) => (seconds, seed),
        _ => {
            eprintln!("usage: soak SECONDS [SEED], with SECONDS from 1 to {LONGEST_RUN}");
            return ExitCode::from(2);
        }
    };
    let objections = soak(Duration::from_secs(seconds), seed);
    objections.iter().for_each(|why| eprintln!("FAILED: {why}"));
    ExitCode::from(u8::from(!objections.is_empty()))
}

/// Prints the report, and returns what went wrong.
fn soak(length: Duration, seed: u64) -> Vec<&'static str> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .expect("a runtime starts");
    let _entered = runtime.enter();
    let mut chaos = Chaos::start(Dice::new(seed));
    let before = Footprint::now();
    let driver = NetDriver::tcp().read_timeout(Duration::from_millis(500));
    let service = Service::builder("soak", driver)
        .seed(seed)
        .max_conns(MAX_CONNS)
        .wait_timeout(Duration::from_secs(1))
        .max_backoff(Duration::from_secs(1))
        .max_lifetime(Duration::from_secs(20))
        .test_interval(Duration::from_secs(2))
        .build()
        .expect("the settings are valid");
    let standing_tasks = Footprint::now().tasks;
    let (hosts, capacity) = (chaos.addresses(), HOSTS * MAX_CONNS);
    service.set_hosts(hosts).expect("the addresses are valid");

    let tally = Arc::new(Tally::default());
    let [warm, soaked] = [length / 10, length - length / 10].map(|span| {
        let callers = Callers::start(&service, &tally, &chaos.is_flooding, (seed, span));
        chaos.rage(&service, span);
        runtime.block_on(callers.stop());
        at_full_stretch(&runtime, &service, capacity, standing_tasks)
    });
    let unreturned = runtime.block_on(service.close()).unreturned;
    drop(service);
    let after = Footprint::once(SETTLING, |now| now.tasks == 0);

    println!("{tally}\n{chaos}\n");
    println!("{:<30}descriptors  tasks  memory (KiB)", "");
    let moments = [
        ("before the service", Some(before)),
        ("pools full, after the warm-up", warm),
        ("pools full, at the end", soaked),
        ("after close", Some(after)),
    ];
    for (moment, footprint) in moments {
        let figures = footprint.map_or("never".into(), |footprint| footprint.to_string());
        println!("{moment:<30}{figures}");
    }

    let mut objections = tally.objections();
    match (warm, soaked) {
        (Some(warm), Some(soaked)) => {
            let grew = soaked.memory_kib > warm.memory_kib + MEMORY_SLACK_KIB;
            objections.extend(grew.then_some("memory grew"));
            objections.extend((!soaked.holds_same(warm)).then_some("descriptors or tasks grew"));
        }
        _ => objections.push("mended hosts did not lend all their connections"),
    }
    let is_clear = unreturned == 0 && after.holds_same(before);
    objections.extend((!is_clear).then_some("closing left something behind"));
    objections
}

/// The footprint with every connection lent, so that two readings are alike; `None` if the
/// service can no longer lend so many.
fn at_full_stretch(
    runtime: &Runtime,
    service: &Service<NetDriver>,
    capacity: usize,
    standing_tasks: usize,
) -> Option<Footprint> {
    let (started, mut held) = (Instant::now(), Vec::new());
    while held.len() < capacity {
        if started.elapsed() > SETTLING {
            return None;
        }
        match runtime.block_on(service.get_conn()) {
            Ok(mut conn) => {
                // A host on trial lends no more until it has answered.
                let is_trial = !chaos::is_up(service, conn.address());
                match runtime.block_on(callers::exchange(&mut conn, [0; 2])) {
                    Ok(_) if !is_trial => held.push(conn),
                    result => conn.release(result.as_ref().err(), banditpool::Score::UP),
                }
            }
            Err(_) => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    let footprint = Footprint::once(SETTLING, |now| now.tasks == standing_tasks);
    for conn in held {
        conn.release(None, banditpool::Score::UP);
    }
    Some(footprint)
}
