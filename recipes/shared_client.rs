//! One cloneable client for each host, shared by all callers. Here it is a tonic `Channel`.
//!
//! ```sh
//! cargo run -p system-tests --example shared_client -- 127.0.0.1:50051 127.0.0.1:50052
//! ```

use banditpool::driver::multiplex::{Multiplexer, Share, Socket};
use banditpool::{Address, Driver, Fault, Service};
use tokio::task::JoinSet;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

struct Client(Channel);

impl Socket for Client {
    // A channel reconnects by itself.
    fn is_open(&self) -> bool {
        true
    }

    fn max_shares(&self) -> usize {
        usize::MAX
    }
}

/// Lends shares of a host's one client, so `max_conns` limits the host's calls in flight.
struct SharedClients(Multiplexer<Client>);

impl Driver for SharedClients {
    type Conn = Share<Client>;
    type Error = Status;

    async fn dial(&self, address: &Address) -> Result<Share<Client>, Status> {
        // This is awaited only when the host has no client yet.
        let connect = async {
            let endpoint = Endpoint::new(format!("http://{address}"))?;
            endpoint.connect().await.map(Client)
        };
        let share = self.0.share(address, connect).await;
        share.map_err(|error| Status::from_error(error.into()))
    }

    fn classify(&self, status: &Status) -> Fault {
        match status.code() {
            Code::Unavailable | Code::Unknown => Fault::Fatal,
            _ => Fault::Request,
        }
    }

    // The client pairs each reply with its request, so a cancelled call leaves nothing behind.
    fn is_clean(&self, _: &mut Share<Client>) -> bool {
        true
    }

    fn is_reusable(&self, share: &mut Share<Client>) -> bool {
        share.is_usable()
    }
}

async fn check(share: &mut Share<Client>) -> Result<(), Status> {
    let mut client = HealthClient::new(share.0.clone());
    client.check(HealthCheckRequest::default()).await.map(drop)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let service = Service::builder("health", SharedClients(Multiplexer::new()))
        .hosts(std::env::args().skip(1))
        .build()?;

    let mut calls = JoinSet::new();
    for _ in 0..50 {
        let service = service.clone();
        calls.spawn(async move { service.call(async |share| check(share).await).await });
    }
    let results = calls.join_all().await;
    let answered = results.iter().filter(|result| result.is_ok()).count();
    println!("{answered} of 50 calls were answered");
    Ok(())
}
