//! Short ways to set up, drive and inspect a service.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
pub use std::time::Duration;

use banditpool::select::RoundRobin;
pub use banditpool::{
    Conn, Fault, GetError, GetErrorKind, GetOptions, Host, HostState, HostStatus, Score, Service,
    ServiceBuilder,
};
use tokio::task::JoinHandle;
pub use tokio::time::{Instant, sleep, timeout};

pub use crate::kit::mock::{Act, Mock, MockConn, MockError, REFUSE};
pub use crate::kit::{ms, until};

pub const A: &str = "a.test:1";
pub const B: &str = "b.test:1";
pub const C: &str = "c.test:1";
pub const D: &str = "d.test:1";
pub const E: &str = "e.test:1";

pub type Got = Result<Conn<Mock>, GetError<MockError>>;

pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A seeded builder with default settings, and its driver.
pub fn setup(hosts: &[&str]) -> (Mock, ServiceBuilder<Mock>) {
    let mock = Mock::new();
    let builder = Service::builder("shop", mock.clone()).hosts(hosts).seed(7);
    (mock, builder)
}

/// [`setup`] under the default selecter and under round robin, each with several seeds.
pub fn setups(hosts: &[&str]) -> impl Iterator<Item = (Mock, ServiceBuilder<Mock>)> {
    (0..8).map(move |seed| {
        let (mock, builder) = setup(hosts);
        let (name, builder) = match seed % 2 {
            0 => ("the default selecter", builder),
            _ => ("round robin", builder.selecter(RoundRobin::new())),
        };
        println!("{name}, seed {seed}");
        (mock, builder.seed(seed))
    })
}

/// `first`, with `backup` in the next tier.
pub fn tiers(first: &str, backup: &str) -> [Host; 2] {
    let backup = Host::new(backup).unwrap().with_priority(1);
    [Host::new(first).unwrap(), backup]
}

/// Builds the service, and lets its first dials run.
pub async fn start(builder: ServiceBuilder<Mock>) -> Service<Mock> {
    let service = builder.build().unwrap();
    settle().await;
    service
}

/// The paused clock moves only when no task can run, so this lets them all.
pub async fn settle() {
    sleep(ms(1)).await;
}

pub async fn timed<F: Future>(work: F) -> (F::Output, Duration) {
    let began = Instant::now();
    (work.await, began.elapsed())
}

pub async fn poll_once<F: Future + Unpin>(work: &mut F) -> Poll<F::Output> {
    poll_fn(|cx| Poll::Ready(Pin::new(&mut *work).poll(cx))).await
}

#[track_caller]
pub fn host(service: &Service<Mock>, address: &str) -> HostStatus {
    let mut hosts = service.status().hosts.into_iter();
    hosts.find(|h| h.address.as_str() == address).unwrap()
}

pub fn within(limit: Duration) -> GetOptions {
    GetOptions::new().timeout(limit)
}

pub async fn get(service: &Service<Mock>) -> Conn<Mock> {
    service.get_conn().await.unwrap()
}

/// Borrows from one host, by ruling out the others.
pub async fn get_from(service: &Service<Mock>, address: &str) -> Conn<Mock> {
    let hosts = service.status().hosts.into_iter().map(|host| host.address);
    let others = hosts.filter(|other| other.as_str() != address);
    let options = others.fold(GetOptions::new(), GetOptions::avoid);
    service.get_conn_with(&options).await.unwrap()
}

/// Borrows `count` connections, to be held at once.
pub async fn hold(service: &Service<Mock>, count: usize) -> Vec<Conn<Mock>> {
    let mut held = Vec::new();
    for _ in 0..count {
        held.push(get(service).await);
    }
    held
}

pub fn done(conn: Conn<Mock>) {
    conn.release(None, Score::UP);
}

pub fn all_done(conns: Vec<Conn<Mock>>) {
    conns.into_iter().for_each(done);
}

/// Borrows and returns a connection, and tells its id.
pub async fn cycle(service: &Service<Mock>) -> usize {
    let conn = get(service).await;
    let id = conn.id;
    done(conn);
    id
}

/// Starts a borrow in a task of its own, and lets it get as far as it can.
pub async fn caller(service: &Service<Mock>) -> JoinHandle<Got> {
    caller_with(service, GetOptions::new()).await
}

pub async fn caller_with(service: &Service<Mock>, options: GetOptions) -> JoinHandle<Got> {
    let service = service.clone();
    let task = tokio::spawn(async move { service.get_conn_with(&options).await });
    settle().await;
    task
}

/// The result of a caller who must have it by the next tick.
pub async fn at_once(caller: JoinHandle<Got>) -> Got {
    let finished = timeout(ms(1), caller).await;
    finished.expect("the caller still waits").unwrap()
}

/// One borrow of [`traffic`].
#[derive(Debug, PartialEq)]
pub struct Use {
    pub waited: Duration,
    pub host: Result<String, GetErrorKind>,
}

/// For `span`, `callers` tasks each borrow, hold for `work` and release, over and over.
pub async fn traffic(
    service: &Service<Mock>,
    callers: usize,
    work: Duration,
    span: Duration,
) -> Vec<Use> {
    let end = Instant::now() + span;
    let run = |service: Service<Mock>| async move {
        let mut uses = Vec::new();
        while Instant::now() < end {
            let (got, waited) = timed(service.get_conn()).await;
            let host = got.as_ref().map_err(GetError::kind);
            let host = host.map(|conn| conn.address().to_string());
            uses.push(Use { waited, host });
            sleep(work).await;
            got.into_iter().for_each(done);
        }
        uses
    };
    let spawn = |_| tokio::spawn(run(service.clone()));
    let mut uses = Vec::new();
    for task in (0..callers).map(spawn).collect::<Vec<_>>() {
        uses.extend(task.await.unwrap());
    }
    uses
}

pub fn served_by(uses: &[Use], host: &str) -> usize {
    let is_served = |one: &&Use| one.host.as_deref() == Ok(host);
    uses.iter().filter(is_served).count()
}

pub fn longest_wait(uses: &[Use]) -> Duration {
    uses.iter().map(|one| one.waited).max().unwrap()
}

#[track_caller]
pub fn assert_all_served(uses: &[Use]) {
    assert_eq!(uses.iter().find(|one| one.host.is_err()), None);
}

#[track_caller]
pub fn assert_unblamed(service: &Service<Mock>, address: &str) {
    let host = host(service, address);
    let charges = (host.failures, host.dial_failures, host.ejections);
    assert_eq!((host.state, charges), (HostState::Up, (0, 0, 0)));
    assert!(host.score.is_none_or(|s| s == Score::UP), "{host:?}");
}

/// Checks that nobody waits or borrows, that the service's counts are the driver's, and
/// that exactly `capacity` clean connections can be held at once.
pub async fn assert_at_rest(service: &Service<Mock>, capacity: usize) {
    sleep(secs(2)).await;
    let (status, mock) = (service.status(), service.driver());
    assert_eq!((status.waiters, status.conns), (0, mock.total()));
    for host in status.hosts {
        assert_eq!((host.in_flight, host.lent), (0, 0), "{host:?}");
        assert_eq!(host.idle, mock.open(host.address.as_str()));
    }
    let held = hold(service, capacity).await;
    assert!(held.iter().all(|conn| !conn.is_mid_exchange));
    let extra = service.get_conn_with(&within(secs(1))).await;
    assert_eq!(extra.unwrap_err().kind(), GetErrorKind::Timeout);
    all_done(held);
}

/// The addresses of a fleet of `count` hosts.
pub fn names(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("h{n}.test:1")).collect()
}
