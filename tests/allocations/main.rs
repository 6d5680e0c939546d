//! A borrow that finds an idle connection allocates nothing. This is a binary of its own
//! because it replaces the allocator with one that counts.

use std::convert::Infallible;
use std::net::UdpSocket;
use std::time::Duration;

use banditpool::driver::FnDriver;
use banditpool::{GetOptions, Score, Service};

type Nothing = FnDriver<(), Infallible>;

/// The allocations that `work` makes on a warm service of so many hosts, with statsd on.
fn allocations(hosts: usize, work: impl AsyncFn(&Service<Nothing>)) -> u64 {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    // The clock stands still while `work` runs, so no flush or sweep is counted.
    let runtime = runtime.enable_all().start_paused(true).build().unwrap();
    let service = runtime.block_on(async {
        let driver = Nothing::new(|_| async { Ok(()) });
        let service = Service::builder("counted", driver)
            .hosts((1..=hosts).map(|port| format!("host:{port}")))
            .max_conns(4)
            .prespawn_conns(4)
            .statsd(collector.local_addr().unwrap().to_string())
            .seed(7)
            .build()
            .unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
        // The first borrow makes the snapshot of the hosts.
        service.get_conn().await.unwrap().release(None, Score::UP);
        service
    });
    // Otherwise tokio allocates a list, once, for tasks that have used up their budget.
    let work = tokio::task::unconstrained(work(&service));
    allocation_counter::measure(|| runtime.block_on(work)).count_total
}

#[test]
fn borrowing_an_idle_connection_allocates_nothing() {
    for hosts in [1, 8, 1_000] {
        let count = allocations(hosts, async |service| {
            let keyed = GetOptions::new()
                .key("a key")
                .timeout(Duration::from_secs(1));
            for _ in 0..5_000 {
                let first = service.get_conn().await.unwrap();
                let second = service.get_conn_with(&keyed).await.unwrap();
                let third = service.call(async |_| Ok(())).await;
                assert!(third.is_ok());
                first.release(None, Score::UP);
                second.release(None, Score::UP);
            }
        });
        assert_eq!(count, 0, "with {hosts} hosts");
    }
}

#[test]
fn the_counter_sees_a_dial() {
    let count = allocations(1, async |service| {
        service.retire_conns();
        service.get_conn().await.unwrap().release(None, Score::UP);
    });
    assert!(count > 0);
}
