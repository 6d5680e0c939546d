//! Asks twice a second which server takes writes and which takes reads. Stop the primary and
//! promote a standby while it runs. It changes no data.
//!
//! ```sh
//! cargo run --example postgres_failover --features postgres -- 'host=db1,db2 user=app'
//! ```

use std::process::ExitCode;
use std::time::Duration;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::{CallOptions, ConfigError, Service};

const USAGE: &str = "usage: postgres_failover 'host=db1,db2 user=app' [ROUNDS]";

fn open(text: &str, target: &str) -> Result<Service<PostgresDriver>, ConfigError> {
    let separator = match (text.contains("://"), text.contains('?')) {
        (false, _) => ' ',
        (true, false) => '?',
        (true, true) => '&',
    };
    let text = format!("{text}{separator}target_session_attrs={target}");
    PostgresDriver::new(&text)?.into_builder(target).build()
}

async fn server_of(db: &Service<PostgresDriver>) -> String {
    let options = CallOptions::new()
        .idempotent()
        .timeout(Duration::from_secs(2));
    let query = "SELECT concat(host(inet_server_addr()), ':', current_setting('port'))";
    let row = db.call_with(&options, async |conn| {
        let statement = conn.prepare_cached(query).await?;
        Ok(conn.query_one(&statement, &[]).await?)
    });
    row.await
        .map_or_else(|error| error.to_string(), |row| row.get(0))
}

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
    let text = args.next().ok_or(USAGE)?;
    let rounds = args
        .next()
        .map_or(Ok(u64::MAX), |count| count.parse())
        .map_err(|_| USAGE)?;
    let (writes, reads) = (open(&text, "read-write")?, open(&text, "prefer-standby")?);
    for _ in 0..rounds {
        let (writer, reader) = tokio::join!(server_of(&writes), server_of(&reads));
        println!("writes: {writer}\nreads:  {reader}\n");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}
