//! The latency of short requests through `http_balancer`, HAProxy and Envoy, at a steady rate.
//!
//! Requests arrive at random and do not wait for each other. The balancers run side by side, each
//! with backends of its own and the same arrivals, so a hiccup of the machine reaches them all.

use std::future::poll_fn;
use std::net::Ipv4Addr;
use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Request;
use hyper::body::Body;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::backends::{Backend, LONG_PATH, Running, SlowTurn, chance};
use crate::balancers::{Balancer, Program};
use crate::{Options, median};

pub const CASES: usize = 4;
const PER_SECOND: f64 = 500.0;
/// Each balancer's arrivals come this much after the last one's. Otherwise the one that is sent
/// to first would always find the cores free, and the others would wait for it.
const STAGGER: Duration = Duration::from_millis(37);
/// A request fails after this long.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

struct Case {
    title: &'static str,
    backends: Vec<Backend>,
    long_share: f64,
    /// The copies of `http_balancer` that share the requests. A peer always runs alone.
    copies: usize,
    warm_up_seconds: f64,
}

fn cases(spread: f64) -> [Case; CASES] {
    let sound = Backend {
        delay: Duration::from_millis(5),
        workers: Some(8),
        spread,
        ..Backend::default()
    };
    let slow = Backend {
        delay: Duration::from_millis(50),
        ..sound
    };
    let flaky = Backend {
        failure_share: 0.2,
        ..sound
    };
    let far = Backend {
        distance: Duration::from_millis(30),
        ..sound
    };
    let case = |title, backends: &[Backend], long_share| Case {
        title,
        backends: backends.to_vec(),
        long_share,
        copies: 1,
        warm_up_seconds: 2.0,
    };
    let slow_in_turn = |index: u32| Backend {
        delay: Duration::from_millis(20),
        workers: Some(2),
        slow_turn: Some(SlowTurn {
            factor: 4.0,
            period: Duration::from_secs(6),
            turn: index / 2,
            turns: 5,
        }),
        ..sound
    };
    [
        case(
            "of four, one is 10 times slower and one fails 20%",
            &[sound, slow, flaky, sound],
            0.0,
        ),
        case("three equal; 2% of requests take 1 s", &[sound; 3], 0.02),
        case(
            "two near, two 30 ms away; 1% take 1 s",
            &[sound, sound, far, far],
            0.01,
        ),
        Case {
            title: "50 small clients; every 6 s, another two of ten are 4 times slower",
            backends: (0..10).map(slow_in_turn).collect(),
            long_share: 0.0,
            copies: 50,
            warm_up_seconds: 10.0,
        },
    ]
}

pub fn run(options: &Options) {
    let runtime = Builder::new_current_thread().enable_all().build();
    let runtime = runtime.expect("a runtime can be built");
    let peers = [Program::Haproxy, Program::Envoy];
    let programs: Vec<_> = Program::ours(options).chain(peers).collect();
    println!(
        "| Hosts | Balancer | Mean, ms | p99, ms | p99 of each round | Failed | Sent to each, % |"
    );
    println!("|---|---|---|---|---|---|---|");
    for (number, case) in (1..).zip(cases(options.spread)) {
        if options.case.is_some_and(|only| only != number) {
            continue;
        }
        let mut results = vec![Vec::new(); programs.len()];
        for seed in 0..options.rounds as u64 {
            let round = run_round(&runtime, options, &programs, &case, seed << 32);
            for (rounds, result) in results.iter_mut().zip(round) {
                rounds.push(result);
            }
        }
        for (program, rounds) in programs.iter().zip(results) {
            let figures = summarize(&rounds);
            println!("| {} | {} | {figures} |", case.title, program.name());
        }
    }
}

/// What one balancer did in one round.
#[derive(Clone)]
struct Round {
    replies: Vec<Reply>,
    /// The requests that each backend had.
    counts: Vec<u64>,
}

/// Starts every balancer afresh, and sends them all the same arrivals.
fn run_round(
    runtime: &Runtime,
    options: &Options,
    programs: &[Program<'_>],
    case: &Case,
    seed: u64,
) -> Vec<Round> {
    let start = |&program| {
        let backends = Running::start(&case.backends);
        let copies = match program {
            Program::Example | Program::OtherBuild(_) => case.copies,
            Program::Haproxy | Program::Envoy => 1,
        };
        let start_copy = |_| Balancer::start(program, &backends.addresses, options.threads);
        let balancers: Vec<_> = (0..copies).map(start_copy).collect();
        (balancers, backends)
    };
    let fleets: Vec<_> = programs.iter().map(start).collect();
    let loads = (0..).zip(&fleets).map(|(index, (balancers, _))| {
        let delay = STAGGER * index;
        let ports = balancers.iter().map(|balancer| balancer.port).collect();
        let counted = case.warm_up_seconds..case.warm_up_seconds + options.seconds as f64;
        let load = send_load(ports, case.long_share, counted, seed);
        runtime.spawn(async move {
            sleep(delay).await;
            load.await
        })
    });
    let loads: Vec<_> = loads.collect();
    let finish = |(load, (_, backends)): (JoinHandle<_>, &(_, Running))| Round {
        replies: runtime.block_on(load).expect("the load runs to its end"),
        counts: backends.counts(),
    };
    loads.into_iter().zip(&fleets).map(finish).collect()
}

/// The cells of a row. The p99 is the median of the rounds', and the rest is of all together.
fn summarize(rounds: &[Round]) -> String {
    let all = || rounds.iter().flat_map(|round| &round.replies);
    let count = all().count() as f64;
    let mean = all().map(|reply| reply.millis).sum::<f64>() / count;
    let failed = all().filter(|reply| !reply.is_success).count() as f64 / count;
    let tails: Vec<_> = rounds.iter().map(|round| p99(&round.replies)).collect();
    let sent_to = |index: usize| rounds.iter().map(|round| round.counts[index]).sum::<u64>() as f64;
    let sent: Vec<f64> = (0..rounds[0].counts.len()).map(sent_to).collect();
    let total: f64 = sent.iter().sum();
    let shares: Vec<_> = sent.iter().map(|sent| sent / total * 100.0).collect();
    format!(
        "{mean:.1} | {:.1} | {} | {:.2}% | {}",
        median(tails.clone()),
        list(&tails),
        failed * 100.0,
        list(&shares),
    )
}

fn list(figures: &[f64]) -> String {
    let figures: Vec<_> = figures
        .iter()
        .map(|figure| format!("{figure:.1}"))
        .collect();
    figures.join(", ")
}

#[derive(Clone, Copy)]
struct Reply {
    millis: f64,
    is_success: bool,
}

fn p99(replies: &[Reply]) -> f64 {
    let mut times: Vec<_> = replies.iter().map(|reply| reply.millis).collect();
    times.sort_by(f64::total_cmp);
    times[times.len() * 99 / 100]
}

/// Sends each request to one of `ports`, at random. Returns the replies to the short requests that
/// were sent during the seconds `counted`.
async fn send_load(ports: Vec<u16>, long_share: f64, counted: Range<f64>, seed: u64) -> Vec<Reply> {
    let began = Instant::now();
    let idle: Vec<Arc<Mutex<_>>> = ports.iter().map(|_| Arc::default()).collect();
    let (mut at, mut requests) = (0.0, JoinSet::new());
    for serial in (seed..).step_by(3) {
        at -= chance(serial).ln() / PER_SECOND;
        if at > counted.end {
            break;
        }
        sleep_until(began + Duration::from_secs_f64(at)).await;
        let is_long = chance(serial + 1) < long_share;
        let is_counted = !is_long && at > counted.start;
        let copy = (chance(serial + 2) * ports.len() as f64) as usize % ports.len();
        let (port, idle) = (ports[copy], idle[copy].clone());
        requests.spawn(async move {
            let sent = Instant::now();
            let path = if is_long { LONG_PATH } else { "/" };
            let result = timeout(REQUEST_TIMEOUT, get(port, path, &idle)).await;
            let reply = Reply {
                millis: sent.elapsed().as_secs_f64() * 1e3,
                is_success: matches!(result, Ok(Ok(true))),
            };
            is_counted.then_some(reply)
        });
    }
    requests.join_all().await.into_iter().flatten().collect()
}

/// Sends one request on a connection that has no other, and tells whether it succeeded.
async fn get(
    port: u16,
    path: &str,
    idle: &Mutex<Vec<SendRequest<String>>>,
) -> Result<bool, Box<dyn std::error::Error + Send + Sync>> {
    let reused = idle.lock().expect("no holder panics").pop();
    let mut sender = match reused.filter(|sender| !sender.is_closed()) {
        Some(sender) => sender,
        None => {
            let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
            stream.set_nodelay(true)?;
            let (sender, connection) = handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            sender
        }
    };
    sender.ready().await?;
    let request = Request::get(path)
        .header("host", "localhost")
        .body(String::new())?;
    let mut response = sender.send_request(request).await?;
    while let Some(frame) = poll_fn(|cx| Pin::new(response.body_mut()).poll_frame(cx)).await {
        frame?;
    }
    idle.lock().expect("no holder panics").push(sender);
    Ok(response.status().is_success())
}
