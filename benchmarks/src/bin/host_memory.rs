//! The heap that a service holds for each host. It is apart from `borrow_cost` because its
//! counting allocator would slow the pools that allocate.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use banditpool::{Address, Driver, Score, Service};

struct Weightless;

impl Driver for Weightless {
    type Conn = ();
    type Error = Infallible;

    async fn dial(&self, _: &Address) -> Result<(), Infallible> {
        Ok(())
    }
}

async fn used_service(hosts: u16, statsd: SocketAddr) -> Service<Weightless> {
    let service = Service::builder("memory", Weightless)
        .hosts((1..=hosts).map(|port| format!("db-{port}.example.test:5432")))
        .prespawn_conns(4)
        .statsd(statsd.to_string())
        .build()
        .expect("the settings are valid");
    for _ in 0..10 * u32::from(hosts) {
        let conn = service.get_conn().await.expect("a connection");
        tokio::time::sleep(Duration::from_millis(1)).await;
        conn.release(None, Score::UP);
    }
    tokio::time::sleep(Duration::from_secs(2)).await;
    service
}

fn heap(hosts: u16, statsd: SocketAddr) -> i64 {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime
        .enable_all()
        .start_paused(true)
        .build()
        .expect("a runtime");
    let mut service = None;
    allocation_counter::measure(|| service = Some(runtime.block_on(used_service(hosts, statsd))))
        .bytes_current
}

fn main() {
    let collector = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).expect("a loopback port");
    let statsd = collector.local_addr().expect("the socket is bound");
    let base = heap(1, statsd);
    println!("A service of one host holds {base} bytes.\n");
    println!("| Hosts | Bytes for each further host |\n|---|---|");
    for hosts in [10, 100, 1_000, 10_000] {
        println!(
            "| {hosts} | {} |",
            (heap(hosts, statsd) - base) / i64::from(hosts - 1)
        );
    }
}
