//! A large fleet under a small limit on open files. This is a binary of its own, with one test,
//! because the limit is the whole process's.

#![cfg(unix)]

use std::fs::File;
use std::net::TcpListener;
use std::time::Duration;

use banditpool::driver::FnDriver;
use banditpool::{GetOptions, HostState, NetDriver, Score, Service, Status};
use rlimit::Resource;
use tokio::time::sleep;

const LIMIT: usize = 1_024;

fn all_that_can_be_opened() -> Vec<File> {
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

fn assert_none_blamed(status: &Status) {
    for host in &status.hosts {
        assert_eq!(
            (host.state, host.dial_failures),
            (HostState::Up, 0),
            "{host:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn idle_connections_leave_the_process_room_and_a_shortage_blames_no_host() {
    let hard = Resource::NOFILE.get_hard().unwrap();
    Resource::NOFILE.set(LIMIT as u64, hard).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let hosts = (0..1_500).map(|n| format!("h{n}.test:1"));
    // Each connection holds a real descriptor.
    let files = FnDriver::new(|_| async { File::open("/dev/null") });
    let fleet = Service::builder("fleet", files)
        .hosts(hosts)
        .seed(7)
        .build()
        .unwrap();
    sleep(Duration::from_secs(5)).await;
    assert_eq!(fleet.status().conns, LIMIT / 4);
    assert_none_blamed(&fleet.status());

    let taken = all_that_can_be_opened();
    assert!(taken.len() > LIMIT / 2, "{}", taken.len());
    let builder = Service::builder("sockets", NetDriver::tcp());
    let sockets = builder
        .hosts([listener.local_addr().unwrap()])
        .build()
        .unwrap();
    let hurried = GetOptions::new().timeout(Duration::from_secs(3));
    let error = sockets.get_conn_with(&hurried).await.unwrap_err();
    assert!(error.to_string().contains("Too many open files"), "{error}");
    assert_none_blamed(&sockets.status());
    drop(sockets);
    for _ in 0..300 {
        fleet.get_conn().await.unwrap().release(None, Score::UP);
        sleep(Duration::from_millis(1)).await;
    }
    assert_none_blamed(&fleet.status());
}
