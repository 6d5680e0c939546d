//! Measures what metrics and the status page cost an idle service, on Linux.
//!
//! `cargo run --release -p benchmarks --bin telemetry_cost -- [HOSTS]`

use std::io;
use std::time::{Duration, Instant};

use banditpool::telemetry::StatusPage;
use banditpool::{Address, Driver, Score, Service};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

const SPAN: Duration = Duration::from_secs(10);

struct Nothing;

impl Driver for Nothing {
    type Conn = ();
    type Error = io::Error;

    async fn dial(&self, _: &Address) -> io::Result<()> {
        Ok(())
    }
}

/// The time that this thread, the only one, has run for.
fn cpu_nanos() -> io::Result<f64> {
    let text = std::fs::read_to_string("/proc/self/schedstat")?;
    let first = text.split_whitespace().next().unwrap_or_default();
    first.parse().map_err(io::Error::other)
}

async fn report_idle_cost(label: &str) -> io::Result<()> {
    let (before, started) = (cpu_nanos()?, Instant::now());
    sleep(SPAN).await;
    let share = (cpu_nanos()? - before) / started.elapsed().as_nanos() as f64;
    println!("{label:<24} {:>7.3}% of a core", share * 100.0);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let hosts: usize = std::env::args().nth(1).map_or(Ok(1_000), |n| n.parse())?;
    let collector = std::net::UdpSocket::bind("127.0.0.1:0")?;
    let service = Service::builder("idle", Nothing)
        .hosts((0..hosts).map(|index| format!("host-{index}.example.com:5432")))
        .statsd(collector.local_addr()?)
        .build()?;
    sleep(Duration::from_secs(1)).await;
    // So that hosts have a score and a latency to report.
    for _ in 0..hosts * 5 {
        service.get_conn().await?.release(None, Score::UP);
    }
    sleep(Duration::from_secs(1)).await;
    println!("{hosts} hosts");
    report_idle_cost("statsd").await?;

    let server = StatusPage::new()
        .watch(&service)
        .serve("127.0.0.1:0")
        .await?;
    report_idle_cost("statsd and status page").await?;

    let started = Instant::now();
    let mut stream = TcpStream::connect(server.local_addr()).await?;
    (stream.write_all(b"GET /?format=json&limit=25 HTTP/1.0\r\n\r\n")).await?;
    let length = stream.read_to_end(&mut Vec::new()).await?;
    let millis = started.elapsed().as_secs_f64() * 1e3;
    println!("{:<24} {millis:>7.1} ms, {length} bytes", "one refresh");
    Ok(())
}
