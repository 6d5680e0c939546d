//! Requests a second through `http_balancer` and HAProxy, to backends that answer at once.
//!
//! The balancers take turns under wrk, and each is set against HAProxy's turn of the same round.
//! Rounds are short and many, because a shared machine changes speed within seconds.

use std::process::Command;

use crate::backends::{Backend, Running};
use crate::balancers::{Balancer, Program};
use crate::{Options, median};

const CONNECTIONS: usize = 64;
const WARM_UP_SECONDS: usize = 1;

/// Only `done` is defined, so no Lua runs while wrk measures.
const REPORT: &str = r#"
done = function(summary)
    local e = summary.errors
    print("figures", summary.requests, summary.duration,
        e.status + e.connect + e.read + e.write + e.timeout)
end
"#;

pub fn run(options: &Options) {
    let backends = Running::start(&[Backend::default(); 4]);
    let programs = [Program::Haproxy].into_iter().chain(Program::ours(options));
    let start = |program| Balancer::start(program, &backends.addresses, options.threads);
    let balancers: Vec<_> = programs.map(start).collect();
    for balancer in &balancers {
        wrk(balancer.port, WARM_UP_SECONDS);
    }
    let mut rates = vec![Vec::new(); balancers.len()];
    for round in 0..options.rounds {
        for turn in 0..balancers.len() {
            let index = (round + turn) % balancers.len();
            rates[index].push(wrk(balancers[index].port, options.seconds));
        }
    }
    println!("| Balancer | Requests/s | Slowest and fastest round | Median ratio to HAProxy |");
    println!("|---|---|---|---|");
    for (balancer, own) in balancers.iter().zip(&rates) {
        let ratios = own.iter().zip(&rates[0]).map(|(own, peer)| own / peer);
        println!(
            "| {} | {:.0} | {:.0} to {:.0} | {:.2} |",
            balancer.program.name(),
            median(own.clone()),
            own.iter().copied().fold(f64::INFINITY, f64::min),
            own.iter().copied().fold(0.0, f64::max),
            median(ratios.collect()),
        );
    }
}

/// Requests a second. A request that fails stops the measurement.
fn wrk(port: u16, seconds: usize) -> f64 {
    let script = tempfile::NamedTempFile::new().expect("a file can be made");
    std::fs::write(&script, REPORT).expect("the file can be written");
    let output = Command::new("wrk")
        .args([format!("-c{CONNECTIONS}"), format!("-d{seconds}s")])
        .args(["-t1", "-s"])
        .arg(script.path())
        .arg(format!("http://127.0.0.1:{port}/"))
        .output()
        .expect("wrk is installed; `scripts/install-servers --peers` does that");
    let text = String::from_utf8_lossy(&output.stdout);
    let line = text.lines().find_map(|line| line.strip_prefix("figures"));
    let words = line.unwrap_or_default().split_whitespace();
    let numbers: Vec<f64> = words.filter_map(|word| word.parse().ok()).collect();
    let [answered, micros, 0.0] = numbers[..] else {
        let errors = String::from_utf8_lossy(&output.stderr);
        panic!("wrk or a request failed:\n{text}{errors}");
    };
    answered / micros * 1e6
}
