//! The pools under test, each with a driver that does nothing.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use banditpool::{Address, Driver, Score, Service};

pub const PEER_CONNS: usize = 32;
pub const HOSTS: usize = 8;
pub const CONNS_PER_HOST: usize = PEER_CONNS / HOSTS;

pub trait Contender: Clone + Send + Sync + 'static {
    /// One borrow and return, with a yield between them if `yields`.
    fn cycle(&self, yields: bool) -> impl Future<Output = ()> + Send;
}

async fn hold(conn: &u64, yields: bool) {
    std::hint::black_box(conn);
    if yields {
        tokio::task::yield_now().await;
    }
}

pub struct Nothing;

/// Addresses that are never dialled.
pub fn addresses(count: usize) -> impl Iterator<Item = SocketAddr> {
    (1..=count).map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port as u16)))
}

impl Driver for Nothing {
    type Conn = u64;
    type Error = Infallible;

    async fn dial(&self, _: &Address) -> Result<u64, Infallible> {
        Ok(0)
    }
}

pub fn empty_service(statsd: SocketAddr) -> Service<Nothing> {
    Service::builder("bench", Nothing)
        .max_conns(CONNS_PER_HOST)
        .prespawn_conns(CONNS_PER_HOST)
        .statsd(statsd.to_string())
        .build()
        .expect("the settings are valid")
}

pub async fn ours(hosts: usize, statsd: SocketAddr) -> Service<Nothing> {
    let service = empty_service(statsd);
    service
        .set_hosts(addresses(hosts))
        .expect("the hosts are valid");
    while service
        .status()
        .hosts
        .iter()
        .any(|host| host.idle < CONNS_PER_HOST)
    {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    service
}

impl Contender for Service<Nothing> {
    async fn cycle(&self, yields: bool) {
        let conn = self.get_conn().await.expect("a connection");
        hold(&conn, yields).await;
        conn.release(None, Score::UP);
    }
}

impl deadpool::managed::Manager for Nothing {
    type Type = u64;
    type Error = Infallible;

    async fn create(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    async fn recycle(
        &self,
        _: &mut u64,
        _: &deadpool::managed::Metrics,
    ) -> deadpool::managed::RecycleResult<Infallible> {
        Ok(())
    }
}

pub fn deadpool() -> deadpool::managed::Pool<Nothing> {
    let builder = deadpool::managed::Pool::builder(Nothing).max_size(PEER_CONNS);
    builder.build().expect("the settings are valid")
}

impl Contender for deadpool::managed::Pool<Nothing> {
    async fn cycle(&self, yields: bool) {
        let conn = self.get().await.expect("a connection");
        hold(&conn, yields).await;
    }
}

impl bb8::ManageConnection for Nothing {
    type Connection = u64;
    type Error = Infallible;

    async fn connect(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    async fn is_valid(&self, _: &mut u64) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, _: &mut u64) -> bool {
        false
    }
}

pub async fn bb8() -> bb8::Pool<Nothing> {
    let builder = bb8::Pool::builder()
        .max_size(PEER_CONNS as u32)
        .min_idle(PEER_CONNS as u32);
    builder.build(Nothing).await.expect("dials cannot fail")
}

impl Contender for bb8::Pool<Nothing> {
    async fn cycle(&self, yields: bool) {
        let conn = self.get().await.expect("a connection");
        hold(&conn, yields).await;
    }
}

#[async_trait]
impl mobc::Manager for Nothing {
    type Connection = u64;
    type Error = Infallible;

    async fn connect(&self) -> Result<u64, Infallible> {
        Ok(0)
    }

    async fn check(&self, conn: u64) -> Result<u64, Infallible> {
        Ok(conn)
    }
}

pub fn mobc() -> mobc::Pool<Nothing> {
    mobc::Pool::builder()
        .max_open(PEER_CONNS as u64)
        .max_idle(PEER_CONNS as u64)
        .build(Nothing)
}

impl Contender for mobc::Pool<Nothing> {
    async fn cycle(&self, yields: bool) {
        let conn = self.get().await.expect("a connection");
        hold(&conn, yields).await;
    }
}

#[async_trait]
impl qorb::backend::Connector for Nothing {
    type Connection = u64;

    async fn connect(&self, _: &qorb::backend::Backend) -> Result<u64, qorb::backend::Error> {
        Ok(0)
    }
}

pub fn qorb() -> Arc<qorb::pool::Pool<u64>> {
    let resolver = Box::new(qorb::resolvers::fixed::FixedResolver::new(addresses(HOSTS)));
    let policy = qorb::policy::Policy {
        spares_wanted: PEER_CONNS,
        max_slots: PEER_CONNS,
        ..Default::default()
    };
    let pool = qorb::pool::Pool::new("bench".to_owned(), resolver, Arc::new(Nothing), policy);
    Arc::new(pool.unwrap_or_else(|error| error.into_inner()))
}

impl Contender for Arc<qorb::pool::Pool<u64>> {
    async fn cycle(&self, yields: bool) {
        let conn = self.claim().await.expect("a connection");
        hold(&conn, yields).await;
    }
}
