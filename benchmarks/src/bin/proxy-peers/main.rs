//! Measures the forward proxy beside squid and tinyproxy, on loopback. It takes about a minute.
//!
//! The proxies take turns in each round, and the median round is reported.

mod load;
mod proxies;

use std::net::SocketAddr;
use std::time::Duration;

use system_tests::nginx::Nginx;
use system_tests::process::free_port;

const ROUNDS: usize = 3;
const SPELL: Duration = Duration::from_secs(1);
const CLIENTS: usize = 32;

type Workload<'a> = (&'a str, &'a dyn Fn(SocketAddr, Duration) -> f64);

fn main() {
    if let [role, port, threads] = &std::env::args().skip(1).collect::<Vec<_>>()[..]
        && role == "serve"
    {
        return proxies::serve(
            port.parse().expect("a port"),
            threads.parse().expect("a count"),
        );
    }
    let port = free_port();
    let page = "x".repeat(load::PAGE_SIZE);
    let site = format!(
        "server {{ listen 127.0.0.1:{port}; keepalive_requests 1000000; return 200 {page}; }}"
    );
    let nginx = Nginx::start(port, &site, &[]);
    let (site, stream) = (nginx.address(), load::endless_stream());
    let proxies = proxies::start_all();

    let workloads: [Workload; 4] = [
        ("Requests/s, clients keep alive", &|proxy, spell| {
            load::requests(proxy, &site, CLIENTS, true, spell)
        }),
        ("Requests/s, a connection each", &|proxy, spell| {
            load::requests(proxy, &site, CLIENTS, false, spell)
        }),
        ("MB/s, 1 tunnel", &|proxy, spell| {
            load::tunnels(proxy, stream, 1, spell)
        }),
        ("MB/s, 8 tunnels", &|proxy, spell| {
            load::tunnels(proxy, stream, 8, spell)
        }),
    ];
    let names: Vec<_> = proxies.iter().map(|proxy| proxy.name).collect();
    println!("| | {} | banditpool ÷ faster peer |", names.join(" | "));
    println!("|---|{}---|", "---|".repeat(names.len()));
    for (name, measure) in workloads {
        let mut rounds = vec![Vec::new(); proxies.len()];
        for proxy in &proxies {
            measure(proxy.address, SPELL / 5);
        }
        for _ in 0..ROUNDS {
            for (proxy, figures) in proxies.iter().zip(&mut rounds) {
                figures.push(measure(proxy.address, SPELL));
            }
        }
        let medians: Vec<f64> = rounds.into_iter().map(median).collect();
        let [ours, _, squid, tinyproxy] = medians[..] else {
            unreachable!("there are four proxies");
        };
        let cells: Vec<_> = medians
            .iter()
            .map(|figure| format!("{figure:.0}"))
            .collect();
        println!(
            "| {name} | {} | {:.2} |",
            cells.join(" | "),
            ours / squid.max(tinyproxy)
        );
    }
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
