//! Counts on the primary and reads the count from the replicas, showing each second where
//! the reads have gone so far; the primary takes them only when no replica can. Kill or stop
//! a server while it runs. It writes one key, which expires.
//!
//! ```sh
//! cargo run --example redis_replicas --features redis -- redis://cache1,cache2,cache3
//! ```

use std::process::ExitCode;
use std::time::Duration;

use banditpool::CallOptions;
use banditpool::driver::redis::redis::AsyncTypedCommands;
use banditpool::driver::redis::{RedisDriver, Role};

const USAGE: &str = "usage: redis_replicas redis://cache1,cache2,cache3 [ROUNDS]";
const KEY: &str = "banditpool:example";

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

async fn run() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let driver = RedisDriver::new(&args.next().ok_or(USAGE)?)?;
    let rounds = args
        .next()
        .map_or(Ok(u64::MAX), |count| count.parse())
        .map_err(|_| USAGE)?;
    let writes = driver
        .clone()
        .role(Role::Primary)
        .into_builder("writes")
        .build()?;
    let reads = driver
        .role(Role::PreferReplica)
        .into_builder("reads")
        .build()?;
    let repeatable = CallOptions::new()
        .idempotent()
        .attempt_timeout(Duration::from_millis(250));

    for round in 0..rounds {
        let write = writes.call_with(&repeatable, async |conn| conn.set_ex(KEY, round, 60).await);
        if let Err(error) = write.await {
            println!("write failed: {error}");
        }
        let mut last = Ok(None);
        for _ in 0..100 {
            last = reads
                .call_with(&repeatable, async |conn| conn.get(KEY).await)
                .await;
            if last.is_err() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        match last {
            Ok(value) => println!(
                "round {round}: read {}",
                value.as_deref().unwrap_or("nothing")
            ),
            Err(error) => println!("read failed: {error}"),
        }
        for host in reads.status().hosts {
            println!(
                "  {:<24}{:<13}{:>7} reads",
                host.address, host.state, host.requests
            );
        }
    }
    Ok(())
}
