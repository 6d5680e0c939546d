//! One of three hosts stops hearing and being heard, with no reset to say so.
//!
//! Time is counted in the beats of a task beside the callers and the servers, so that it
//! stands still whenever a loaded machine holds them all up.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::driver::NetConn;
use banditpool::select::{Adaptive, RoundRobin};
use banditpool::{CallOptions, HostState, NetDriver, Selecter, Service};
use system_tests::namespace::{Namespace, isolate};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::sockets::{descriptors, sockets_to};

const fn host(number: u8) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(127, 0, 1, number), 7000)
}

const HOSTS: [SocketAddrV4; 3] = [host(1), host(2), host(3)];
const VICTIM: SocketAddrV4 = HOSTS[0];
const CONNS: usize = 8;
const CALLERS: usize = 8;
const SECOND: Duration = Duration::from_secs(1);
/// Tokio rounds a sleep up, so this one takes about 10 ms.
const BEAT: Duration = Duration::from_millis(9);
const BEATS_A_SECOND: u64 = 100;

async fn echo(address: SocketAddrV4) {
    let listener = TcpListener::bind(address).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (mut reader, mut writer) = stream.split();
                tokio::io::copy(&mut reader, &mut writer).await
            });
        }
    });
}

/// Its bound is in beats, where that of the shared `until` is on the clock.
async fn until(what: &str, holds: impl Fn() -> bool) {
    for _ in 0..20 * BEATS_A_SECOND {
        if holds() {
            return;
        }
        sleep(BEAT).await;
    }
    panic!("waited in vain until {what}");
}

async fn start(selecter: impl Selecter) -> Service<NetDriver> {
    for address in HOSTS {
        echo(address).await;
    }
    let driver = NetDriver::tcp()
        .keepalive(SECOND)
        .keepalive_interval(SECOND)
        .keepalive_retries(1);
    let service = Service::builder("partition", driver)
        .hosts(HOSTS.map(|host| host.to_string()))
        .selecter(selecter)
        .seed(1)
        .prespawn_conns(CONNS)
        .dial_timeout(SECOND)
        .test_interval(SECOND)
        .max_backoff(SECOND)
        .retry_budget(banditpool::RetryBudget::new(0.2, 100.0).unwrap())
        .build()
        .unwrap();
    let is_full = || service.status().hosts.iter().all(|host| host.idle == CONNS);
    until("the pools fill", is_full).await;
    service
}

/// Cuts the victim off, and returns the sockets that this leaves dead.
fn cut_off(namespace: &Namespace) -> Vec<String> {
    let dead = sockets_to(VICTIM);
    assert!(dead.len() >= CONNS && dead.iter().all(|socket| descriptors().contains(socket)));
    namespace.cut_off(*VICTIM.ip());
    dead
}

async fn dead_sockets_go_and_host_returns(
    namespace: &Namespace,
    service: &Service<NetDriver>,
    dead: &[String],
) {
    let are_gone = || !descriptors().iter().any(|socket| dead.contains(socket));
    until("the dead sockets are closed", are_gone).await;
    let victim = || service.status().hosts.remove(0);
    let is_out = || victim().state == HostState::Unreachable;
    until("the host is out of rotation", is_out).await;
    namespace.heal();
    let is_back =
        || matches!(victim().state, HostState::Up | HostState::Trial) && victim().idle > 0;
    until("the host is back", is_back).await;
}

#[derive(Default)]
struct Traffic {
    beat: AtomicU64,
    longest_call: AtomicU64,
    /// The beats at which requests went to the victim.
    to_victim: Mutex<Vec<u64>>,
}

async fn call_for_ever(service: Service<NetDriver>, traffic: Arc<Traffic>) {
    let options = CallOptions::new()
        .idempotent()
        .timeout(60 * SECOND)
        .attempt_timeout(SECOND / 4);
    loop {
        let (began, notes) = (traffic.beat.load(Relaxed), traffic.clone());
        let ping = async move |conn: &mut NetConn| {
            if conn.peer_addr() == Some(VICTIM.into()) {
                let beat = notes.beat.load(Relaxed);
                notes.to_victim.lock().unwrap().push(beat);
            }
            conn.write_u8(7).await?;
            conn.read_u8().await
        };
        assert_eq!(service.call_with(&options, ping).await.unwrap(), 7);
        let took = traffic.beat.load(Relaxed) - began;
        traffic.longest_call.fetch_max(took, Relaxed);
        sleep(BEAT).await;
    }
}

async fn callers_move_on(namespace: Namespace, selecter: impl Selecter) {
    let service = start(selecter).await;
    let traffic = Arc::new(Traffic::default());
    let mut callers = JoinSet::new();
    for _ in 0..CALLERS {
        callers.spawn(call_for_ever(service.clone(), traffic.clone()));
    }
    let beating = traffic.clone();
    tokio::spawn(async move {
        loop {
            sleep(BEAT).await;
            beating.beat.fetch_add(1, Relaxed);
        }
    });
    let to_victim = || traffic.to_victim.lock().unwrap().clone();
    until("the victim has traffic", || to_victim().len() > CONNS).await;

    let dead = cut_off(&namespace);
    let (cut_at, earlier) = (traffic.beat.load(Relaxed), to_victim().len());
    let is_over = || traffic.beat.load(Relaxed) > cut_at + 3 * BEATS_A_SECOND;
    until("three seconds pass", is_over).await;
    let lost: Vec<_> = to_victim()[earlier..]
        .iter()
        .map(|at| at - cut_at)
        .collect();
    dead_sockets_go_and_host_returns(&namespace, &service, &dead).await;

    let longest_call = traffic.longest_call.load(Relaxed);
    println!("in 10 ms beats: longest call {longest_call}; requests lost at {lost:?}");
    assert!(callers.try_join_next().is_none(), "a call failed");
    assert!(longest_call < BEATS_A_SECOND);
    assert!(lost.iter().all(|&beat| beat < BEATS_A_SECOND));
}

#[test]
fn adaptive_callers_leave_a_partitioned_host_within_a_second() {
    isolate(async |namespace| callers_move_on(namespace, Adaptive::new()).await);
}

#[test]
fn round_robin_callers_leave_a_partitioned_host_within_a_second() {
    isolate(async |namespace| callers_move_on(namespace, RoundRobin::new()).await);
}

#[test]
fn an_unused_service_closes_its_sockets_to_a_partitioned_host() {
    isolate(async |namespace| {
        let service = start(Adaptive::new()).await;
        let dead = cut_off(&namespace);
        dead_sockets_go_and_host_returns(&namespace, &service, &dead).await;
    });
}
