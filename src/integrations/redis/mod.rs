//! Redis and Valkey, through the [`redis`] crate.

mod batch;
mod command;
mod conn;
mod connect;
mod dial;
mod election;
mod error;
mod insecure;
mod location;
mod probe;
mod role;
mod sentinel;
mod shared;
mod tally;
mod wire;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

pub use ::redis;
pub use conn::RedisConn;
use connect::Connector;
use dial::{Dialer, PerService};
use location::Location;
use redis::{RedisError, RedisResult};
pub use role::Role;
use sentinel::{SentinelResolver, Sentinels};
use shared::{SHARES_PER_SOCKET, SharedSocket};
use wire::Sharing;

pub use super::credentials::Credentials;
use crate::discovery::Discovery;
use crate::driver::multiplex::Multiplexer;
use crate::driver::net::error::{Stale, unsuitable};
use crate::driver::{Driver, Evidence, Tls};
use crate::values::address::Address;
use crate::values::config::{self, ConfigError};
use crate::values::fault::Fault;
use crate::values::host::Host;
use crate::{Service, ServiceBuilder};

/// The `max_dials` of a multiplexed service. Nearly all its dials only take a share of a socket
/// that is open.
const MULTIPLEXED_DIALS: usize = SHARES_PER_SOCKET;

/// Dials Redis servers that hold the same data, and follows their roles.
///
/// A server of the wrong [`Role`], one still loading its data, and a replica that has not synced
/// all fail their dials, and so are left out until they are fit. When a server changes role, or
/// refuses a write as a replica, all its connections are retired. This is not a client for
/// Redis Cluster.
///
/// ```no_run
/// use banditpool::driver::redis::redis::AsyncTypedCommands;
/// use banditpool::driver::redis::{RedisDriver, Role};
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let driver = RedisDriver::new("redis://cache1,cache2,cache3/0")?.role(Role::PreferReplica);
/// let cache = driver.into_builder("cache").build()?;
/// let motto = cache.get_conn().await?.get("motto").await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct RedisDriver {
    hosts: Vec<Host>,
    dialer: Arc<Dialer>,
    multiplexer: Option<PerService<Multiplexer<SharedSocket>>>,
    /// Why the URL's TLS has no roots. It matters only if no others are given.
    missing_roots: Option<ConfigError>,
    /// The same, for a `sentinel_tls=true`.
    missing_sentinel_roots: Option<ConfigError>,
}

impl RedisDriver {
    /// Reads `redis://[[user]:password@]host[:port][,host[:port]...][/database]`.
    ///
    /// `rediss://` uses TLS with the system's roots, and `unix:///path` a Unix socket. The
    /// query may set `db`, `user`, `password` and `protocol` (`resp2` or `resp3`). As in the
    /// redis crate, `#insecure` at the end accepts any certificate. Other options are logged
    /// and ignored, unless they ask for TLS.
    ///
    /// In `redis+sentinel://[[user]:password@]host[:port][,...]/name[/database]` the hosts are
    /// Sentinels, which name the servers of the primary called `name`. The login is the
    /// servers'. The query may also set `sentinel_user`, `sentinel_password` and `sentinel_tls`
    /// (`true` or `false`). `rediss+sentinel://` uses TLS for servers and Sentinels alike.
    ///
    /// # Errors
    /// When it is malformed, or misspells an option. The error never shows a password.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        let mut location = Location::parse(url)?;
        let (tls, missing_roots) = if location.trusts_anyone {
            (Some(insecure::tls()?), None)
        } else {
            system_tls(location.wants_tls)
        };
        let mut missing_sentinel_roots = None;
        let sentinels = location.sentinel.map(|given| {
            let addresses = location.hosts.drain(..).map(|host| host.address().clone());
            let login = given.login.into_info();
            let mut sentinels = Sentinels::new(addresses.collect(), given.primary_name, login);
            sentinels.has_own_tls = given.wants_tls == Some(false);
            (sentinels.connector.tls, missing_sentinel_roots) =
                given.wants_tls.map_or((tls.clone(), None), system_tls);
            sentinels
        });
        let dialer = Dialer {
            connector: Connector {
                login: location.login,
                tls,
                credentials: None,
            },
            role: sentinels.as_ref().map_or(Role::Any, |_| Role::Primary),
            response_timeout: None,
            check_interval: Duration::from_secs(1),
            sentinels,
            election: PerService::default(),
            proxies: PerService::default(),
        };
        Ok(Self {
            hosts: location.hosts,
            dialer: Arc::new(dialer),
            multiplexer: None,
            missing_roots,
            missing_sentinel_roots,
        })
    }

    /// The URL's servers, all in one tier. A URL of Sentinels has none.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// Starts a service on the URL's [`hosts`](Self::hosts), or on the servers that its
    /// Sentinels name. For a [`multiplexed`](Self::multiplexed) driver it also sets `max_dials`
    /// to 256.
    pub fn into_builder(self, name: &str) -> ServiceBuilder<Self> {
        let (hosts, dialer) = (self.hosts.clone(), self.dialer.clone());
        let is_multiplexed = self.multiplexer.is_some();
        let mut builder = Service::builder(name, self).hosts(hosts);
        if is_multiplexed {
            builder = builder.max_dials(MULTIPLEXED_DIALS);
        }
        match dialer.sentinels {
            Some(_) => builder.discovery(Discovery::new(SentinelResolver::new(dialer))),
            None => builder,
        }
    }

    /// Sets which servers to accept. The default is [`Role::Any`], or [`Role::Primary`] for a
    /// URL of Sentinels.
    pub fn role(mut self, role: Role) -> Self {
        self.settings().role = role;
        self
    }

    /// Pipelines many borrowers' commands on each socket, which is several times faster under
    /// load. Each loan is still chosen, scored and retried by itself.
    ///
    /// `max_conns` then bounds the loans of a host, and is 1,000 unless you set it. A socket is
    /// opened for each 256 loans.
    ///
    /// A blocking or stateful command, such as `BLPOP`, `WATCH` or `SELECT`, moves its borrower
    /// to a socket of its own for the rest of the loan.
    pub fn multiplexed(mut self) -> Self {
        self.multiplexer = Some(PerService::default());
        self
    }

    /// Uses TLS with these settings, whatever the URL's scheme. They are used for Sentinels too,
    /// unless the URL has `sentinel_tls=false` or [`sentinel_tls`](Self::sentinel_tls) is set.
    pub fn tls(mut self, tls: Tls) -> Self {
        let settings = Arc::make_mut(&mut self.dialer);
        if let Some(sentinels) = settings.sentinels.as_mut().filter(|it| !it.has_own_tls) {
            sentinels.connector.tls = Some(tls.clone());
            self.missing_sentinel_roots = None;
        }
        settings.connector.tls = Some(tls);
        self.missing_roots = None;
        self
    }

    /// Uses TLS with these settings for the Sentinels alone. Without Sentinels it does nothing.
    pub fn sentinel_tls(mut self, tls: Tls) -> Self {
        if let Some(sentinels) = &mut self.settings().sentinels {
            sentinels.connector.tls = Some(tls);
            sentinels.has_own_tls = true;
        }
        self.missing_sentinel_roots = None;
        self
    }

    /// Calls `fetch` for a password, and maybe a user, each time that a socket to a server is
    /// opened. It replaces the URL's, and suits tokens that expire. Its error fails the dial,
    /// and is shown in logs, so it must hold no secret.
    pub fn credentials<F, E>(mut self, fetch: impl Fn(Address) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<Box<dyn Error + Send + Sync>>,
    {
        self.settings().connector.credentials = Some(super::credentials::boxed(fetch));
        self
    }

    /// Fails a command or a pipeline that is not answered in this time, as [`Fault::Fatal`].
    /// Off by default, since commands such as `BLPOP` wait on purpose.
    pub fn response_timeout(mut self, timeout: Duration) -> Self {
        self.settings().response_timeout = Some(timeout);
        self
    }

    /// Sets how long a socket is lent without a round trip to check its server's life
    /// and role. The default is 1 s; zero checks at every borrow.
    pub fn check_interval(mut self, interval: Duration) -> Self {
        self.settings().check_interval = interval;
        self
    }

    fn settings(&mut self) -> &mut Dialer {
        Arc::make_mut(&mut self.dialer)
    }

    fn has_changed_role(&self, error: &RedisError) -> bool {
        let role = self.dialer.role;
        error::is_unfit(error)
            || (role.expects_writes() && error::is_demotion(error))
            // Only a replica has a link to a primary that can be down.
            || (role == Role::Primary && error::has_code(error, &["MASTERDOWN"]))
    }

    async fn check(&self, conn: &RedisConn) -> RedisResult<()> {
        let stale = |why: Stale| Err(io::Error::from(why).into());
        match self.dialer.check(conn.socket()).await {
            Err(error) if error.is_connection_dropped() => stale(Stale::Closed),
            // A test that ends in `Request` would count as passed.
            Err(error) if self.classify(&error) == Fault::Request => {
                stale(Stale::Lost(io::Error::other(error)))
            }
            result => result,
        }
    }
}

/// TLS with the system's roots if it is wanted, or else why there are none.
fn system_tls(is_wanted: bool) -> (Option<Tls>, Option<ConfigError>) {
    match is_wanted.then(Tls::with_system_roots).transpose() {
        Ok(tls) => (tls, None),
        Err(error) => (None, Some(error)),
    }
}

impl Driver for RedisDriver {
    type Conn = RedisConn;
    type Error = RedisError;

    fn validate(&self) -> Result<(), ConfigError> {
        let dialer = &self.dialer;
        if let Some(timeout) = dialer.response_timeout {
            config::timer("response_timeout", timeout)?;
        }
        let sentinels = dialer.sentinels.iter().map(|it| &it.connector);
        let connectors = sentinels.chain([&dialer.connector]);
        (connectors.filter_map(|it| it.tls.as_ref())).try_for_each(Tls::validate)?;
        let missing = (self.missing_roots.as_ref()).or(self.missing_sentinel_roots.as_ref());
        missing.cloned().map_or(Ok(()), Err)
    }

    async fn dial(&self, address: &Address) -> RedisResult<RedisConn> {
        self.validate().map_err(|why| unsuitable(address, why))?;
        let Some(multiplexer) = &self.multiplexer else {
            return (self.dialer.dial(address, Sharing::Own).await).map(RedisConn::own);
        };
        // Boxed only when it is awaited, since most dials find a socket with room.
        let open = async { Box::pin(SharedSocket::dial(&self.dialer, address)).await };
        let conn = RedisConn::shared(multiplexer.share(address, open).await?);
        if conn.socket().claim_check(self.dialer.check_interval) {
            Box::pin(self.check(&conn)).await?;
        }
        Ok(conn)
    }

    async fn test_on_borrow(&self, conn: &mut RedisConn, idle: Duration) -> RedisResult<()> {
        match conn.test(idle, self.dialer.check_interval)? {
            // Boxed, so that the usual borrow does not carry this large future.
            true => Box::pin(self.check(conn)).await,
            false => Ok(()),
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
        conn.is_reusable()
    }

    fn is_reusable(&self, conn: &mut RedisConn) -> bool {
        conn.is_reusable()
    }

    fn was_refused(&self, conn: &RedisConn, error: &RedisError) -> bool {
        !conn.may_have_acted() && (error::is_unfit(error) || error::is_unable_or_replica(error))
    }

    fn evidence(&self, conn: &mut RedisConn) -> Evidence<RedisError> {
        conn.take_evidence()
    }

    /// Holds a share back until its socket has caught up. That keeps the requests on a socket
    /// within `max_conns`, and ends a socket that has hung.
    async fn reset(&self, conn: &mut RedisConn) -> RedisResult<()> {
        self.check(conn).await?;
        conn.note_caught_up();
        Ok(())
    }

    fn needs_reset(&self, conn: &mut RedisConn) -> bool {
        conn.has_abandoned_request()
    }

    fn is_full(&self, error: &RedisError) -> bool {
        error::is_full(error)
    }

    fn is_permanent(&self, error: &RedisError) -> bool {
        error::is_permanent(error)
    }

    fn retires_host(&self, _: &RedisConn, error: &RedisError) -> bool {
        self.has_changed_role(error)
    }

    fn is_backup(&self, conn: &RedisConn) -> bool {
        conn.socket().is_backup()
    }
}

/// A clone has the same settings, and shares no sockets or choice of primary with the original.
impl Clone for RedisDriver {
    fn clone(&self) -> Self {
        Self {
            hosts: self.hosts.clone(),
            dialer: Arc::new(Dialer::clone(&self.dialer)),
            multiplexer: self.multiplexer.clone(),
            missing_roots: self.missing_roots.clone(),
            missing_sentinel_roots: self.missing_sentinel_roots.clone(),
        }
    }
}

impl fmt::Debug for RedisDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dialer = &self.dialer;
        let sentinels = dialer.sentinels.as_ref();
        f.debug_struct("RedisDriver")
            .field("hosts", &self.hosts)
            .field("sentinels", &sentinels.map(|it| &it.addresses))
            .field("db", &dialer.connector.login.db())
            .field("tls", &dialer.connector.tls)
            .field("role", &dialer.role)
            .field("multiplexed", &self.multiplexer.is_some())
            .finish_non_exhaustive()
    }
}
