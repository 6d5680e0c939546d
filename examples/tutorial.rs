//! The program of `docs/tutorial.md`. It reads from two local Redis servers, and says once a
//! second which of them answered.

use std::collections::BTreeMap;
use std::error::Error;
use std::time::{Duration, Instant};

use banditpool::Service;
use banditpool::driver::redis::RedisDriver;
use banditpool::driver::redis::redis::AsyncTypedCommands;
use banditpool::telemetry::StatusPage;

/// Reads a key, and returns the address of the server that answered.
async fn read(cache: &Service<RedisDriver>) -> Result<String, Box<dyn Error>> {
    let mut conn = cache.get_conn().await?;
    conn.get("greeting").await?;
    Ok(conn.address().to_string())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let cache = RedisDriver::new("redis://127.0.0.1:7001,127.0.0.1:7002")?
        .into_builder("cache")
        .statsd("127.0.0.1:8125")
        .build()?;
    let page = StatusPage::new();
    let _server = page.watch(&cache).serve("127.0.0.1:9000").await?;

    loop {
        let (mut answers, began) = (BTreeMap::new(), Instant::now());
        while began.elapsed() < Duration::from_secs(1) {
            let answer = read(&cache).await.unwrap_or_else(|_| "failed".to_owned());
            *answers.entry(answer).or_insert(0) += 1;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        println!("{answers:?}");
    }
}
