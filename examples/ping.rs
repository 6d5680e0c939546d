//! Sends pings to two netcats through one service, as the Go package pooly's example does.
//!
//! ```text
//! nc -lk 127.0.0.1 7001    # in one terminal
//! nc -lk 127.0.0.1 7002    # in another
//! cargo run --example ping -- 127.0.0.1:7001 127.0.0.1:7002
//! ```
//!
//! Stop one netcat, and its pings go to the other. Start it again, and they come back.

use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;

use banditpool::select::RoundRobin;
use banditpool::{NetDriver, Score, Service};
use tokio::io::AsyncWriteExt;

const PINGS: u32 = 30;

async fn ping(hosts: Vec<String>) -> Result<(), Box<dyn Error>> {
    if hosts.is_empty() {
        return Err("name the hosts, as in: ping 127.0.0.1:7001 127.0.0.1:7002".into());
    }
    let service = Service::builder("netcat", NetDriver::tcp())
        .hosts(hosts)
        .selecter(RoundRobin::new())
        .max_conns(1) // netcat serves one connection at a time
        .build()?;

    for number in 1..=PINGS {
        let mut conn = service.get_conn().await?;
        let sent = conn.write_all(format!("ping {number}\n").as_bytes()).await;
        match &sent {
            Ok(()) => println!("ping {number} sent to {}", conn.address()),
            Err(error) => println!("ping {number} to {} failed: {error}", conn.address()),
        }
        let score = if sent.is_ok() { Score::UP } else { Score::DOWN };
        conn.release(sent.as_ref().err(), score);
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    service.close().await;
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    match ping(std::env::args().skip(1).collect()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
