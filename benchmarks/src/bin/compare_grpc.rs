//! Unary gRPC calls a second through an `HttpClient` and through tonic's `balance_list`, to the
//! same two tonic servers.
//!
//! ```sh
//! cargo run --release -p benchmarks --bin compare_grpc
//! ```
//!
//! The channels take turns, so that a drift of the machine falls on both alike.

use std::error::Error;
use std::time::{Duration, Instant};

use banditpool::Service;
use banditpool::http::{HttpClient, HttpDriver, Protocol};
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tonic::transport::server::{Server, TcpIncoming};
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

const SERVERS: usize = 2;
const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(250);

#[derive(Clone)]
enum Contender {
    Banditpool(HealthClient<HttpClient>),
    Tonic(HealthClient<Channel>),
}

impl Contender {
    async fn call(&mut self) {
        let request = HealthCheckRequest::default();
        let reply = match self {
            Self::Banditpool(client) => client.check(request).await,
            Self::Tonic(client) => client.check(request).await,
        };
        reply.expect("the call succeeds");
    }

    async fn rate(&self, tasks: usize) -> f64 {
        let (started, mut running) = (Instant::now(), JoinSet::new());
        for mut contender in std::iter::repeat_n(self.clone(), tasks) {
            running.spawn(async move {
                let mut count = 0_u32;
                while started.elapsed() < TURN {
                    contender.call().await;
                    count += 1;
                }
                count
            });
        }
        let count: u32 = running.join_all().await.into_iter().sum();
        f64::from(count) / started.elapsed().as_secs_f64()
    }
}

fn start_server(runtime: &Runtime) -> Result<String, Box<dyn Error>> {
    let _inside = runtime.enter();
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    let address = incoming.local_addr()?.to_string();
    let server = Server::builder().add_service(tonic_health::server::health_reporter().1);
    runtime.spawn(server.serve_with_incoming(incoming));
    Ok(address)
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

async fn compare(hosts: &[String]) -> Result<(), Box<dyn Error>> {
    let driver = HttpDriver::new("http://localhost")?.protocol(Protocol::Http2);
    let service = Service::builder("health", driver).hosts(hosts).build()?;
    let ours = Contender::Banditpool(HealthClient::new(HttpClient::new(service)));
    let endpoints = hosts
        .iter()
        .map(|host| Endpoint::from_shared(format!("http://{host}")));
    let endpoints = endpoints.collect::<Result<Vec<_>, _>>()?;
    let theirs = Contender::Tonic(HealthClient::new(Channel::balance_list(
        endpoints.into_iter(),
    )));

    println!("| Tasks | `HttpClient`, calls/s | `balance_list`, calls/s | Median ratio |");
    println!("|---|---|---|---|");
    for tasks in [1, 16, 256] {
        let mut rounds = Vec::new();
        for _ in 0..=ROUNDS {
            rounds.push((ours.rate(tasks).await, theirs.rate(tasks).await));
        }
        // The first round warms both up.
        let of = |figure: fn(&(f64, f64)) -> f64| median(rounds[1..].iter().map(figure).collect());
        let (ours, theirs) = (of(|round| round.0), of(|round| round.1));
        let ratio = of(|round| round.0 / round.1);
        println!("| {tasks} | {ours:.0} | {theirs:.0} | {ratio:.2} |");
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let servers = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let hosts = (0..SERVERS).map(|_| start_server(&servers));
    let hosts = hosts.collect::<Result<Vec<_>, _>>()?;
    Runtime::new()?.block_on(compare(&hosts))
}
