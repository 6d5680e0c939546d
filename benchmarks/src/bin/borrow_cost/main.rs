//! What a borrow costs beside deadpool, bb8, mobc and qorb, and what hosts cost at rest.

mod cycles;
mod footprint;
mod pools;
mod size;

use std::net::{Ipv4Addr, UdpSocket};
use std::process::ExitCode;

const USAGE: &str =
    "usage: borrow_cost [peers | fleet | footprint | size | alone HOSTS TASKS CYCLES]";

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let collector = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).expect("a loopback port");
    let statsd = collector.local_addr().expect("the socket is bound");
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (part, rest) = arguments
        .split_first()
        .map_or(("all", &[][..]), |(a, b)| (a.as_str(), b));
    let numbers: Option<Vec<usize>> = rest.iter().map(|word| word.parse().ok()).collect();
    match (part, numbers.as_deref()) {
        ("alone", Some(&[hosts @ 1..=65_535, tasks @ (1..), cycles @ (1..)])) => {
            cycles::alone(hosts, tasks, cycles, statsd).await;
        }
        ("all" | "peers" | "fleet" | "footprint" | "size", Some([])) => {
            let runs = |name| part == name || part == "all";
            if runs("footprint") {
                footprint::idle(statsd).await;
                footprint::adding(statsd).await;
            }
            if runs("peers") {
                cycles::beside_peers(statsd).await;
            }
            if runs("size") {
                size::by_size().await;
            }
            if runs("fleet") {
                cycles::by_fleet_size(statsd).await;
            }
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
