//! Calls the standard gRPC health service on a set of hosts, through a tonic client.
//!
//! ```sh
//! cargo run --example grpc_client --features http -- 127.0.0.1:50051 127.0.0.1:50052
//! ```

use std::error::Error;
use std::process::ExitCode;

use banditpool::Service;
use banditpool::http::{HttpClient, HttpDriver, Protocol};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

const CALLS: usize = 20;

#[tokio::main]
async fn main() -> ExitCode {
    let hosts: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match hosts.is_empty() {
        true => Err("usage: grpc_client HOST:PORT...".into()),
        false => run(&hosts).await,
    };
    outcome.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        match error.downcast_ref::<tonic::Status>() {
            Some(status) => eprintln!("{:?}: {}", status.code(), status.message()),
            None => eprintln!("{error}"),
        }
        ExitCode::FAILURE
    })
}

pub async fn run(hosts: &[String]) -> Result<(), Box<dyn Error>> {
    let driver = HttpDriver::new("http://localhost")?.protocol(Protocol::Http2);
    let service = Service::builder("health", driver).hosts(hosts).build()?;
    // Any generated client takes an `HttpClient` where it would take a `Channel`.
    let mut health = HealthClient::new(HttpClient::new(service.clone()));

    for _ in 0..CALLS {
        let reply = health.check(HealthCheckRequest::default()).await?;
        println!("check: {:?}", reply.get_ref().status());
    }

    let watch = health.watch(HealthCheckRequest::default()).await?;
    if let Some(update) = watch.into_inner().message().await? {
        println!("watch: {:?}", update.status());
    }

    for host in service.status().hosts {
        println!(
            "{} is {}: {} calls",
            host.address, host.state, host.requests
        );
    }
    service.close().await;
    Ok(())
}
