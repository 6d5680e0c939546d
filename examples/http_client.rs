//! Sends GETs to a set of hosts, and shows where they went.
//!
//! ```sh
//! python3 -m http.server --bind 127.0.0.1 8001 &
//! python3 -m http.server --bind 127.0.0.1 8002 &
//! cargo run --example http_client --features http,tls -- http://localhost / 127.0.0.1:8001 127.0.0.1:8002
//! ```

use std::error::Error;
use std::process::ExitCode;

use banditpool::Service;
use banditpool::http::{HttpClient, HttpDriver};

const REQUESTS: usize = 20;
const LONGEST_BODY: usize = 16 << 20;

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match &arguments[..] {
        [origin, path, hosts @ ..] if !hosts.is_empty() => run(origin, path, hosts).await,
        _ => Err("usage: http_client ORIGIN PATH HOST:PORT...".into()),
    };
    outcome.map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}

pub async fn run(origin: &str, path: &str, hosts: &[String]) -> Result<(), Box<dyn Error>> {
    let service = Service::builder("web", HttpDriver::new(origin)?)
        .hosts(hosts)
        .build()?;
    let client = HttpClient::new(service);

    for _ in 0..REQUESTS {
        let (head, body) = client.get(path).await?.into_parts();
        let host = body.address().map(ToString::to_string).unwrap_or_default();
        let length = body.bytes(LONGEST_BODY).await?.len();
        println!("{host}: {}, {length} bytes", head.status);
    }

    for host in client.service().status().hosts {
        println!(
            "{} is {}: {} requests, {} failures",
            host.address, host.state, host.requests, host.failures
        );
    }
    client.service().close().await;
    Ok(())
}
