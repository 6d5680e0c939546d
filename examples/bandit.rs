//! The README's first example. It needs two echo servers, on the ports 7001 and 7002.

use std::io;
use std::time::{Duration, Instant};

use banditpool::{Address, Driver, Score, Service, select::EpsilonGreedy};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

struct Echo;

impl Driver for Echo {
    type Conn = TcpStream;
    type Error = io::Error;

    async fn dial(&self, address: &Address) -> io::Result<TcpStream> {
        TcpStream::connect(address.as_str()).await
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let service = Service::builder("echo", Echo)
        .hosts(["127.0.0.1:7001", "127.0.0.1:7002"])
        .selecter(EpsilonGreedy::new(0.1)) // the best scorer, and any host a tenth of the time
        .statsd("127.0.0.1:8125") // gets each host's score, among other metrics
        .build()?;

    for _ in 0..200 {
        let mut conn = service.get_conn().await?;
        let began = Instant::now();
        conn.write_u8(7).await?;
        let reply = conn.read_u8().await;
        let score = match reply {
            Ok(_) => Score::from_latency(began.elapsed(), Duration::from_millis(10)),
            Err(_) => Score::DOWN,
        };
        conn.release(reply.as_ref().err(), score);
    }
    service.close().await;
    Ok(())
}
