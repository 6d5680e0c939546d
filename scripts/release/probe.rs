//! Runs a service, and prints the names by which other programs know it: its metrics with
//! their types and labels, and the status page's routes and JSON fields.

use std::io;
use std::net::UdpSocket;
use std::time::Duration;

use banditpool::discovery::{Answer, Discovery, Resolver};
use banditpool::health::Health;
use banditpool::telemetry::StatusPage;
use banditpool::{Address, Driver, Score, Service};
use http_body_util::BodyExt;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use serde_json::Value;
use tokio::time::sleep;
use tower_service::Service as _;

/// Reaches `a:1` and no other host.
struct Pretend;

impl Driver for Pretend {
    type Conn = ();
    type Error = io::Error;

    async fn dial(&self, address: &Address) -> io::Result<()> {
        let refused = io::ErrorKind::ConnectionRefused;
        (address.as_str() == "a:1")
            .then_some(())
            .ok_or(refused.into())
    }
}

impl Resolver for Pretend {
    type Error = io::Error;

    async fn resolve(&mut self, _: Duration) -> io::Result<Answer> {
        Ok(Answer::new(["a:1", "b:1"]))
    }
}

struct Printer;

fn print_series(kind: &str, key: &Key) {
    let labels: Vec<_> = key.labels().map(|label| label.key()).collect();
    println!("metric {}{{{}}} {kind}", key.name(), labels.join(","));
}

fn print_unit(name: KeyName, unit: Option<Unit>) {
    println!(
        "metric {} in {}",
        name.as_str(),
        unit.map_or("no unit", |unit| unit.as_str())
    );
}

impl Recorder for Printer {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, _: SharedString) {
        print_unit(name, unit);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, _: SharedString) {
        print_unit(name, unit);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, _: SharedString) {
        print_unit(name, unit);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        print_series("counter", key);
        Counter::noop()
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        print_series("gauge", key);
        Gauge::noop()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        print_series("histogram", key);
        Histogram::noop()
    }
}

fn print_fields(path: &str, value: &Value) {
    println!("field of the status page {path}");
    for (key, value) in value.as_object().into_iter().flatten() {
        print_fields(&format!("{path}.{key}"), value);
    }
    for value in value.as_array().into_iter().flatten() {
        print_fields(path, value);
    }
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let _installed = metrics::set_default_local_recorder(&Printer);
    let collector = UdpSocket::bind("127.0.0.1:0")?;
    let service = Service::builder("db", Pretend)
        .discovery(Discovery::new(Pretend))
        .health(Health::new(async |_: Address| io::Result::Ok(())))
        .statsd(collector.local_addr()?.to_string())
        .max_conns(1)
        .seed(7)
        .build()?;
    let mut page = StatusPage::new().watch(&service).clone();

    // The second caller has to queue, which has metrics of its own.
    let borrow = async || {
        let conn = service.get_conn().await.expect("a:1 can be reached");
        sleep(Duration::from_millis(5)).await;
        conn.release(None, Score::UP);
    };
    for _ in 0..6 {
        tokio::join!(borrow(), borrow());
        sleep(Duration::from_secs(1)).await;
    }

    let routes = [
        "/",
        "/any/path",
        "/?format=css",
        "/?format=js",
        "/?format=json",
    ];
    let filters = ["/?format=json&limit=1", "/?format=json&find=b:1"];
    for route in routes.into_iter().chain(filters) {
        let response = page.call(http::Request::get(route).body(())?).await?;
        let kind = response.headers()["content-type"].to_str()?;
        println!("route GET {route}: {} {kind}", response.status());
        let body = response.into_body().collect().await?.to_bytes();
        if let Ok(report) = serde_json::from_slice::<Value>(&body) {
            print_fields("$", &report);
            let hosts = report["services"][0]["hosts"]
                .as_array()
                .map_or(0, Vec::len);
            println!("route GET {route}: {hosts} of 2 hosts");
        }
    }

    service.close().await;
    collector.set_read_timeout(Some(Duration::from_secs(1)))?;
    let mut packet = vec![0; 65_536];
    while let Ok(length) = collector.recv(&mut packet) {
        for line in str::from_utf8(&packet[..length])?.lines() {
            let parts: Vec<_> = line.split([':', '|']).collect();
            if !parts[0].contains("b_1") {
                println!("statsd {} {}", parts[0], parts[2]);
            }
        }
    }
    Ok(())
}
