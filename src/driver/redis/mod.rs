//! Redis and Valkey, through the [`redis`] crate.

mod conn;
mod error;
mod location;
mod role;

use std::fmt;
use std::time::Duration;

pub use ::redis;
pub use conn::RedisConn;
use location::Location;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisConnectionInfo, RedisError, RedisResult};
pub use role::Role;
use tokio::time::Instant;

use super::net::error::Stale;
use super::task::SocketTask;
use super::transport::Transport;
use super::{Driver, NetDriver, Tls};
use crate::address::Address;
use crate::config::{self, ConfigError};
use crate::fault::Fault;
use crate::host::Host;
use crate::{Service, ServiceBuilder};

/// Dials Redis servers that hold the same data, and follows their roles.
///
/// A server of the wrong [`Role`], or one still loading its data, fails its dial, and so is
/// left out until it is fit. When one changes role, or refuses a write as `READONLY`, all its
/// connections are retired. This is not a client for Redis Cluster.
///
/// ```no_run
/// use banditpool::driver::redis::redis::AsyncTypedCommands;
/// use banditpool::driver::redis::{RedisDriver, Role};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let driver = RedisDriver::new("redis://cache1,cache2,cache3/0")?.role(Role::PreferReplica);
/// let cache = driver.into_builder("cache").build()?;
/// let motto = cache.call(async |conn| conn.get("motto").await).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisDriver {
    hosts: Vec<Host>,
    login: RedisConnectionInfo,
    net: NetDriver,
    tls: Option<Tls>,
    /// Why `rediss://` has no roots. It matters only if no others are given.
    missing_roots: Option<ConfigError>,
    role: Role,
    response_timeout: Option<Duration>,
    check_interval: Duration,
}

impl RedisDriver {
    /// Reads `redis://[[user]:password@]host[:port][,host[:port]...][/database]`.
    ///
    /// `rediss://` uses TLS with the system's roots, and `unix:///path` a Unix socket. The
    /// query may set `db`, `user`, `password` and `protocol` (`resp2` or `resp3`).
    ///
    /// # Errors
    /// When it is malformed or has any other option. The error never shows the password.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        let location = Location::parse(url)?;
        let tls = location.wants_tls.then(Tls::with_system_roots).transpose();
        Ok(Self {
            hosts: location.hosts,
            login: location.login,
            net: NetDriver::tcp(),
            missing_roots: tls.as_ref().err().cloned(),
            tls: tls.unwrap_or_default(),
            role: Role::Any,
            response_timeout: None,
            check_interval: Duration::from_secs(1),
        })
    }

    /// The URL's hosts, all in one tier.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// Starts a service on the URL's [`hosts`](Self::hosts).
    pub fn into_builder(self, name: &str) -> ServiceBuilder<Self> {
        let hosts = self.hosts.clone();
        Service::builder(name, self).hosts(hosts)
    }

    /// Sets which servers to accept. The default is [`Role::Any`].
    pub fn role(mut self, role: Role) -> Self {
        self.role = role;
        self
    }

    /// Uses TLS with these settings, whatever the URL's scheme.
    pub fn tls(mut self, tls: Tls) -> Self {
        (self.tls, self.missing_roots) = (Some(tls), None);
        self
    }

    /// Fails a command or a pipeline that is not answered in this time, as [`Fault::Fatal`].
    /// Off by default, since commands such as `BLPOP` wait on purpose.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.response_timeout = Some(timeout);
        self
    }

    /// Sets how long a connection is lent without a round trip to check its server's life
    /// and role. The default is 1 s; zero checks at every borrow.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.check_interval = interval;
        self
    }

    async fn open(&self, address: &Address) -> std::io::Result<Transport> {
        let checked = self.validate();
        checked.map_err(|why| super::net::error::unsuitable(address, why))?;
        let net = self.net.dial(address).await?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.handshake(address, net).await?),
            None => Box::new(net),
        })
    }

    async fn check(&self, conn: &mut RedisConn) -> RedisResult<()> {
        // Unlike ROLE, PING is refused by a server that is loading or must not serve stale data.
        match redis::cmd("PING").exec_async(conn).await {
            Err(error) if error.code() != Some("NOPERM") => return Err(error),
            _ => self.role.check(conn).await?,
        }
        conn.checked = Instant::now();
        Ok(())
    }

    fn has_changed_role(&self, error: &RedisError) -> bool {
        error::is_wrong_role(error) || (self.role.expects_writes() && error::is_demotion(error))
    }
}

fn stale(why: Stale) -> RedisError {
    std::io::Error::from(why).into()
}

impl Driver for RedisDriver {
    type Conn = RedisConn;
    type Error = RedisError;

    fn validate(&self) -> Result<(), ConfigError> {
        if let Some(timeout) = self.response_timeout {
            config::timer("response_timeout", timeout)?;
        }
        self.tls.as_ref().map_or(Ok(()), Tls::validate)?;
        self.missing_roots.clone().map_or(Ok(()), Err)
    }

    async fn dial(&self, address: &Address) -> RedisResult<RedisConn> {
        let stream = self.open(address).await?;
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(self.response_timeout);
        let opened = MultiplexedConnection::new_with_config(&self.login, stream, config).await;
        let (inner, pump) = opened.map_err(error::without_password)?;
        let mut conn = RedisConn::new(inner, SocketTask(tokio::spawn(pump)));
        self.check(&mut conn).await?;
        Ok(conn)
    }

    async fn test_on_borrow(&self, conn: &mut RedisConn, idle: Duration) -> RedisResult<()> {
        if conn.is_closed() {
            return Err(stale(Stale::Closed));
        }
        if !conn.is_as_dialled() {
            return Err(stale(Stale::Unfinished));
        }
        if conn.checked.elapsed().max(idle) < self.check_interval {
            return Ok(());
        }
        // Boxed, so that the usual borrow does not carry this large future.
        match Box::pin(self.check(conn)).await {
            Err(error) if error.is_connection_dropped() => Err(stale(Stale::Closed)),
            // A test that ends in `Request` would count as passed.
            Err(error) if self.classify(&error) == Fault::Request => {
                Err(stale(Stale::Lost(std::io::Error::other(error))))
            }
            result => result,
        }
    }

    fn classify(&self, error: &RedisError) -> Fault {
        // The next dial decides whether a host with a new role is of any use.
        if self.has_changed_role(error) {
            Fault::Stale
        } else {
            error::fault(error)
        }
    }

    fn is_clean(&self, conn: &mut RedisConn) -> bool {
        self.is_reusable(conn)
    }

    fn is_reusable(&self, conn: &mut RedisConn) -> bool {
        conn.is_as_dialled() && !conn.is_closed()
    }

    fn is_permanent(&self, error: &RedisError) -> bool {
        error::is_permanent(error)
    }

    fn retires_host(&self, _: &RedisConn, error: &RedisError) -> bool {
        self.has_changed_role(error)
    }

    fn is_backup(&self, conn: &RedisConn) -> bool {
        self.role == Role::PreferReplica && conn.is_primary
    }
}

impl fmt::Debug for RedisDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisDriver")
            .field("hosts", &self.hosts)
            .field("db", &self.login.db())
            .field("tls", &self.tls)
            .field("role", &self.role)
            .finish_non_exhaustive()
    }
}
