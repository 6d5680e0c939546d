//! Follows an SRV name, checks its hosts, and borrows a connection each second for a minute.
//!
//! ```sh
//! cargo run --features dns --example srv_discovery -- _db._tcp.example.test 127.0.0.1:5353
//! ```
//!
//! docs/discovery.md shows how to start that name server. Without the second argument, the
//! system's name servers are asked.

use std::error::Error;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use banditpool::discovery::{Discovery, Dns};
use banditpool::health::Health;
use banditpool::{NetDriver, Score, Service};

const USAGE: &str = "usage: srv_discovery SRV_NAME [NAME_SERVER_IP:PORT]";
const SECOND: Duration = Duration::from_secs(1);

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let name = args.next().ok_or(USAGE)?;
    let mut dns = Dns::srv_name(&name);
    if let Some(server) = args.next() {
        dns = dns.name_server(server.parse::<SocketAddr>().map_err(|_| USAGE)?);
    }
    let service = Service::builder(name, NetDriver::tcp())
        .discovery(Discovery::new(dns))
        .health(Health::tcp().interval(SECOND))
        .build()?;

    let mut events = service.subscribe();
    tokio::spawn(async move {
        while let Some(event) = events.next().await {
            let reason = event.reason.map(|reason| format!(": {reason}"));
            println!(
                "host {} {}{}",
                event.address,
                event.kind,
                reason.unwrap_or_default()
            );
        }
    });

    for _ in 0..60 {
        match service.get_conn().await {
            Ok(conn) => {
                let address = conn.address();
                println!(
                    "using {} at {address}",
                    address.server_name().unwrap_or_default()
                );
                conn.release(None, Score::UP);
            }
            Err(error) => println!("{error}"),
        }
        for error in service.drain_errors() {
            println!("in the background: {error}");
        }
        tokio::time::sleep(SECOND).await;
    }
    service.close().await;
    Ok(())
}
