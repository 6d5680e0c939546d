//! Compares the `http_balancer` example with other balancers, on loopback.
//!
//! ```sh
//! scripts/install-servers --peers
//! cargo run --release -p benchmarks --bin compare_http            # requests a second
//! cargo run --release -p benchmarks --bin compare_http -- tails   # latency at a steady rate
//! ```
//!
//! | Option | Effect |
//! |---|---|
//! | `--seconds N`, `--rounds N` | how long a round is, and how many there are |
//! | `--threads N` | each balancer's threads; the default is one for each core |
//! | `--case N` | with `tails`, runs only that case, from 1 to 4 |
//! | `--spread PERCENT` | with `tails`, draws each request's work evenly from within that much of its mean |
//! | `--also PATH` | adds another build of `http_balancer`; repeatable |

mod backends;
mod balancers;
#[path = "../../../../examples/http_balancer.rs"]
mod http_balancer;
mod rates;
mod tails;

use std::process::ExitCode;

/// With this set, the program is the example, so that one command builds everything.
const BE_THE_EXAMPLE: &str = "COMPARE_HTTP_BALANCER";
const USAGE: &str = "usage: compare_http [tails [--case N] [--spread PERCENT]] \
    [--seconds N] [--rounds N] [--threads N] [--also PATH]";

struct Options {
    wants_tails: bool,
    seconds: usize,
    rounds: usize,
    threads: usize,
    case: Option<usize>,
    spread: f64,
    other_builds: Vec<String>,
}

fn main() -> ExitCode {
    if std::env::var_os(BE_THE_EXAMPLE).is_some() {
        return http_balancer::main();
    }
    match parse(std::env::args().skip(1)) {
        Some(options) if options.wants_tails => tails::run(&options),
        Some(options) => rates::run(&options),
        None => {
            eprintln!("{USAGE}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn parse(arguments: impl Iterator<Item = String>) -> Option<Options> {
    let mut arguments = arguments.peekable();
    let wants_tails = arguments.next_if_eq("tails").is_some();
    let (seconds, rounds) = if wants_tails { (12, 5) } else { (1, 21) };
    let mut options = Options {
        wants_tails,
        seconds,
        rounds,
        threads: std::thread::available_parallelism().map_or(1, usize::from),
        case: None,
        spread: 0.0,
        other_builds: Vec::new(),
    };
    while let Some(name) = arguments.next() {
        let value = arguments.next()?;
        let number = value.parse().ok().filter(|&number| number > 0);
        match name.as_str() {
            "--seconds" => options.seconds = number?,
            "--rounds" => options.rounds = number?,
            "--threads" => options.threads = number?,
            "--case" if wants_tails && number? <= tails::CASES => options.case = number,
            "--spread" if wants_tails && number? <= 100 => options.spread = number? as f64 / 100.0,
            "--also" => options.other_builds.push(value),
            _ => return None,
        }
    }
    Some(options)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}
