//! Runs wrk against the `http_balancer` example, HAProxy and nginx, over the same backends.
//!
//! ```sh
//! cargo run --profile lto -p system-tests --bin compare_http -- [--seconds 1] [--rounds 31] [--threads N]
//! ```
//!
//! The balancers take turns within each round, and each figure is the median of its rounds.
//! Rounds are short and many, because a shared machine changes speed within seconds.
//!
//! With `tails` as its first argument, it [compares latencies](tails) at a steady rate instead.

mod backends;
mod balancers;
#[path = "../../../../examples/http_balancer.rs"]
mod http_balancer;
mod tails;
mod wrk;

use std::process::ExitCode;
use std::time::Duration;

use backends::{Backend, Running};
use balancers::Balancer;
use wrk::Figures;

/// With this set, the program is the example, so that one command builds everything.
const BE_THE_EXAMPLE: &str = "COMPARE_HTTP_BALANCER";
const CONNECTIONS: usize = 64;
const WARM_UP_SECONDS: usize = 1;

struct Options {
    seconds: usize,
    rounds: usize,
    threads: usize,
}

fn main() -> ExitCode {
    if std::env::var_os(BE_THE_EXAMPLE).is_some() {
        return http_balancer::main();
    }
    let mut arguments = std::env::args().skip(1).peekable();
    let wants_tails = arguments.next_if_eq("tails").is_some();
    let (seconds, rounds) = if wants_tails { (15, 3) } else { (1, 31) };
    let Some(options) = parse(arguments, seconds, rounds) else {
        eprintln!("usage: compare_http [tails] [--seconds N] [--rounds N] [--threads N]");
        return ExitCode::FAILURE;
    };
    if wants_tails {
        tails::run(&options);
        return ExitCode::SUCCESS;
    }
    let Options {
        seconds,
        rounds,
        threads,
    } = options;
    println!("{CONNECTIONS} connections, {rounds} rounds of {seconds} s, {threads} threads each");

    println!("\nFour backends that answer at once:");
    let [ours, haproxy, _] = compare(&options, &[Backend::default(); 4]);
    let ratio = ours.per_second / haproxy.per_second;
    println!("requests a second, against HAProxy: {ratio:.2}");

    println!("\nFour backends of 5 ms, but one takes 50 ms and one fails 20% of requests:");
    let backend = |millis, failure_share| Backend {
        delay: Duration::from_millis(millis),
        failure_share,
        ..Backend::default()
    };
    let uneven = [
        backend(5, 0.0),
        backend(50, 0.0),
        backend(5, 0.2),
        backend(5, 0.0),
    ];
    let [ours, haproxy, nginx] = compare(&options, &uneven);
    let ratio = ours.p99_millis / haproxy.p99_millis.min(nginx.p99_millis);
    println!("p99, against the better peer: {ratio:.2}");
    let ratio = ours.failure_share / haproxy.failure_share.min(nginx.failure_share);
    println!("share of failures, against the better peer: {ratio:.3}");
    ExitCode::SUCCESS
}

fn parse(
    mut arguments: impl Iterator<Item = String>,
    seconds: usize,
    rounds: usize,
) -> Option<Options> {
    let mut options = Options {
        seconds,
        rounds,
        threads: std::thread::available_parallelism().map_or(1, usize::from),
    };
    while let Some(name) = arguments.next() {
        let value = arguments.next()?.parse().ok().filter(|&value| value > 0)?;
        match name.as_str() {
            "--seconds" => options.seconds = value,
            "--rounds" => options.rounds = value,
            "--threads" => options.threads = value,
            _ => return None,
        }
    }
    Some(options)
}

fn compare(options: &Options, backends: &[Backend]) -> [Figures; 3] {
    let running = Running::start(backends);
    let balancers = [Balancer::example, Balancer::haproxy, Balancer::nginx];
    let balancers = balancers.map(|start| start(&running.addresses, options.threads));
    for balancer in &balancers {
        wrk::run(balancer.port, CONNECTIONS, WARM_UP_SECONDS);
    }
    let mut runs: [Vec<Figures>; 3] = Default::default();
    let mut sent = [(); 3].map(|()| vec![0; backends.len()]);
    for round in 0..options.rounds {
        for turn in 0..balancers.len() {
            let index = (round + turn) % balancers.len();
            let before = running.counts();
            runs[index].push(wrk::run(
                balancers[index].port,
                CONNECTIONS,
                options.seconds,
            ));
            for ((sum, after), before) in sent[index].iter_mut().zip(running.counts()).zip(before) {
                *sum += after - before;
            }
        }
    }
    let medians = runs.each_ref().map(|runs| Figures::median(runs));
    println!(
        "| Balancer | Requests/s | Slowest and fastest round | p50, ms | p99, ms | Failed | Sent to each, % |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (index, balancer) in balancers.iter().enumerate() {
        let (median, runs, sent) = (&medians[index], &runs[index], &sent[index]);
        let total = sent.iter().sum::<u64>() as f64;
        let share = |&count| format!("{:.2}", count as f64 / total * 100.0);
        let shares: Vec<_> = sent.iter().map(share).collect();
        let rates = runs.iter().map(|run| run.per_second);
        println!(
            "| {} | {:.0} | {:.0} to {:.0} | {:.2} | {:.2} | {:.3}% | {} |",
            balancer.name,
            median.per_second,
            rates.clone().fold(f64::INFINITY, f64::min),
            rates.fold(0.0, f64::max),
            median.p50_millis,
            median.p99_millis,
            median.failure_share * 100.0,
            shares.join(", "),
        );
    }
    medians
}
