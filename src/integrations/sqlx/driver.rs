//! The driver, and its settings.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures_core::future::BoxFuture;
use tokio::time::Instant;

use super::dialect::Options;
use super::error::{Meaning, unless_refused};
use super::handover::{Holder, Purpose};
use super::probe::{self, Probe};
use super::roles::{self, Role, Roles};
use super::sqlx::pool::PoolOptions;
use super::sqlx::{self, Connection};
use super::url::{self, Login};
use super::usage::Owed;
use super::{SqlxConn, SqlxDatabase};
use crate::driver::{Driver, Evidence};
use crate::integrations::credentials::{self, Credentials, Fetch};
use crate::integrations::sql::check::{watch_dial, watch_setup};
use crate::integrations::sql::memory;
use crate::integrations::sql::role::Target;
use crate::integrations::sql::session::WRITE_RESET_SCRIPT;
use crate::pooling::service::{Service, ServiceBuilder};
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::fault::Fault;
use crate::values::host::Host;

/// sqlx shows a closed socket only to a round trip, so a connection is pinged before it is lent,
/// unless it has answered within this time.
const PING_AFTER: Duration = Duration::from_millis(1);
/// How long a connection is lent without asking for its server's role and lag.
const ROLE_INTERVAL: Duration = Duration::from_secs(1);
/// A dropped transaction has this long to roll back, and so many round trips more.
const ROLLBACK_TIME: Duration = Duration::from_millis(200);
const ROLLBACK_ROUND_TRIPS: u32 = 4;

type AdjustOptions<DB> = Box<dyn Fn(Options<DB>) -> Options<DB> + Send + Sync>;
type Hook<C> = Arc<dyn Fn(&mut C) -> BoxFuture<'_, sqlx::Result<()>> + Send + Sync>;

/// Where the options for a dial come from.
enum Source<DB: SqlxDatabase> {
    Url(Login),
    /// Those of the driver's one server.
    Options(Box<Options<DB>>),
}

/// Dials the servers of a URL through sqlx, and follows their roles.
///
/// A [`Service`] with this driver is an `Executor` and an `Acquire`, as sqlx's pool is. A server
/// in the wrong role fails its dial, and so is left out until its role is right.
#[must_use]
pub struct SqlxDriver<DB: SqlxDatabase> {
    pub(super) addresses: Vec<Address>,
    pub(super) roles: Roles<DB>,
    is_in_order: Option<bool>,
    dial_timeout: Option<Duration>,
    source: Source<DB>,
    credentials: Option<Fetch>,
    adjust_options: Option<AdjustOptions<DB>>,
    /// Those of a pool of sqlx's that this one was made from.
    pub(super) pool_settings: PoolOptions<DB>,
    pub(super) after_connect: Option<Hook<DB::Connection>>,
    probes: Mutex<HashMap<Address, Arc<Probe>>>,
    after_release: Option<Hook<DB::Connection>>,
    /// Only PostgreSQL's driver sets it.
    pub(super) resets_sessions: bool,
}

impl<DB: SqlxDatabase> SqlxDriver<DB> {
    /// Reads a URL in sqlx's form, which may list several hosts, as in
    /// `postgres://app@db1,db2:5433/shop`. It may also have libpq's options `target_session_attrs`,
    /// `load_balance_hosts` and `connect_timeout`, for either database. An option that sqlx ignores
    /// is logged and ignored, unless it asks for TLS.
    ///
    /// # Errors
    /// When it is malformed, or misspells an option. The error never shows the password.
    pub fn new(url: &str) -> Result<Self, ConfigError> {
        let cluster = url::read::<DB>(url)?;
        Ok(Self {
            roles: Roles::new(cluster.target),
            is_in_order: cluster.is_in_order,
            dial_timeout: cluster.dial_timeout,
            ..Self::with_source(cluster.addresses, Source::Url(cluster.login))
        })
    }

    pub(super) fn with_options(options: Options<DB>) -> Self {
        let address = url::address_of::<DB>(&options);
        Self::with_source(vec![address], Source::Options(Box::new(options)))
    }

    fn with_source(addresses: Vec<Address>, source: Source<DB>) -> Self {
        Self {
            addresses,
            roles: Roles::new(Target::Any),
            is_in_order: None,
            dial_timeout: None,
            source,
            credentials: None,
            adjust_options: None,
            pool_settings: PoolOptions::new(),
            after_connect: None,
            after_release: None,
            resets_sessions: false,
            probes: Mutex::default(),
        }
    }

    /// Uses only the servers in this role, whatever the URL's `target_session_attrs` says. By
    /// default any server will do.
    pub fn role(mut self, role: Role) -> Self {
        self.roles.wanted.target = role.target();
        self
    }

    /// Calls `fetch` for a password, and maybe a user, before each dial. It replaces the URL's, and
    /// suits tokens that expire. Its error fails the dial, and is shown in logs, so it must hold no
    /// secret.
    pub fn credentials<F, E>(mut self, fetch: impl Fn(Address) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<Box<dyn Error + Send + Sync>>,
    {
        self.credentials = Some(credentials::boxed(fetch));
        self
    }

    /// Changes sqlx's options before each dial, as for a log level.
    /// They already hold the host, which `adjust` should leave alone. It must not block.
    pub fn connect_options(
        mut self,
        adjust: impl Fn(Options<DB>) -> Options<DB> + Send + Sync + 'static,
    ) -> Self {
        self.adjust_options = Some(Box::new(adjust));
        self
    }

    /// Prepares each new session, once its server is known to be of the right role. The hook runs
    /// within `dial_timeout`, and its error fails the dial.
    pub fn after_connect(
        mut self,
        hook: impl Fn(&mut DB::Connection) -> BoxFuture<'_, sqlx::Result<()>> + Send + Sync + 'static,
    ) -> Self {
        self.after_connect = Some(Arc::new(hook));
        self
    }

    /// Runs `hook` on each connection that comes back, in the background and within
    /// `test_timeout`, after any rollback and reset. If it fails, the connection is closed.
    pub fn after_release(
        mut self,
        hook: impl Fn(&mut DB::Connection) -> BoxFuture<'_, sqlx::Result<()>> + Send + Sync + 'static,
    ) -> Self {
        self.after_release = Some(Arc::new(hook));
        self
    }

    /// Starts a service on the URL's hosts.
    ///
    /// When replicas are asked for, the selecter chooses among all the hosts. Otherwise each host
    /// is a backup for those before it. The URL's `load_balance_hosts` overrides that.
    pub fn into_builder(self, name: &str) -> ServiceBuilder<Self> {
        let is_in_order = self.is_in_order();
        let hosts = self.addresses.iter().enumerate().map(|(place, address)| {
            let place = u16::try_from(place).unwrap_or(u16::MAX);
            Host::from(address.clone()).with_priority(if is_in_order { place } else { 0 })
        });
        let hosts: Vec<_> = hosts.collect();
        let dial_timeout = self.dial_timeout;
        let mut builder = Service::builder(name, self).hosts(hosts);
        builder.choice.is_in_url_order = is_in_order;
        match dial_timeout {
            Some(timeout) => builder.dial_timeout(timeout),
            None => builder,
        }
    }

    /// Forgets which primary is in use, and which servers it has superseded. The newest primary
    /// that answers is then chosen, as at start-up. Call it after going back to an older server on
    /// purpose, as with a restore from a backup.
    pub fn forget_primary(&self) {
        self.roles.cluster.election.forget();
    }

    /// Whether each host is a backup for those before it.
    pub(super) fn is_in_order(&self) -> bool {
        let expects_writes = self.roles.wanted.target.expects_writes();
        self.is_in_order.unwrap_or(expects_writes)
    }

    pub(super) async fn options(&self, address: &Address) -> sqlx::Result<Options<DB>> {
        let mut options = match &self.source {
            Source::Url(login) => DB::protect(DB::options(login, address)?, login.protection),
            Source::Options(options) if self.addresses.contains(address) => (**options).clone(),
            Source::Options(_) => {
                let why = "a pool that was made from sqlx's options has only their server";
                return Err(sqlx::Error::Configuration(why.into()));
            }
        };
        if let Some(fetch) = &self.credentials {
            let failed =
                |error| io::Error::other(format!("the credentials callback failed: {error}"));
            options = DB::log_in_as(options, &fetch(address.clone()).await.map_err(failed)?);
        }
        Ok(match &self.adjust_options {
            Some(adjust) => adjust(options),
            None => options,
        })
    }

    /// A connection for a statement of the driver's own.
    pub(super) async fn connect_unpooled(&self, address: &Address) -> sqlx::Result<DB::Connection> {
        probe::connect::<DB>(&self.options(address).await?).await
    }

    /// Checks and prepares a new session.
    async fn admit(&self, conn: &mut SqlxConn<DB>) -> sqlx::Result<()> {
        let started = Instant::now();
        conn.raw().ping().await?;
        let round_trip = started.elapsed();
        roles::check_standing(self, conn).await?;
        let term = conn.standing.term().cloned();
        watch_setup(term, self.prepare(conn, round_trip)).await?;
        // The hook may have made the session read-only, which must not pass for a demotion later.
        let may_have_changed =
            self.after_connect.is_some() && self.roles.wanted.target != Target::ReadWrite;
        // A new connection is lent untested, and its server may have hung and been replaced since.
        if may_have_changed || conn.standing.is_outdated() {
            roles::check_standing(self, conn).await?;
        }
        self.roles.note_writability(conn);
        Ok(())
    }

    async fn prepare(&self, conn: &mut SqlxConn<DB>, round_trip: Duration) -> sqlx::Result<()> {
        conn.stop = unless_refused::<DB, _>(DB::start_session(conn.raw()).await)?.flatten();
        // Where a statement cannot be stopped, to close its connection early would only hide it.
        if conn.stop.is_some() {
            conn.patience = ROLLBACK_TIME + round_trip * ROLLBACK_ROUND_TRIPS;
        }
        if let Some(hook) = &self.after_connect {
            hook(conn.raw()).await?;
        }
        if self.resets_sessions {
            conn.reset_script = DB::first_row(conn.raw(), WRITE_RESET_SCRIPT).await?.pop();
        }
        Ok(())
    }

    /// Undoes what the user has asked to have undone, on a connection that is otherwise fit to lend.
    async fn clean_session(&self, conn: &mut SqlxConn<DB>) -> sqlx::Result<()> {
        if let Some(script) = conn.reset_script.clone() {
            DB::first_row(conn.raw(), &script).await?;
        }
        match &self.after_release {
            Some(hook) => hook(conn.raw()).await,
            None => Ok(()),
        }
    }

    async fn open_checked(&self, address: &Address) -> sqlx::Result<SqlxConn<DB>> {
        let options = self.options(address).await?;
        let probe = memory::entry(&mut self.probes.lock(), address).clone();
        let holder = Holder::connect(self.pool_settings.clone(), &options, &probe).await?;
        let mut conn = SqlxConn::new(holder, address.clone(), options, probe);
        match self.admit(&mut conn).await {
            Ok(()) => Ok(conn),
            Err(error) => {
                self.close(conn).await;
                Err(error)
            }
        }
    }
}

impl<DB: SqlxDatabase> Driver for SqlxDriver<DB> {
    type Conn = SqlxConn<DB>;
    type Error = sqlx::Error;

    async fn dial(&self, address: &Address) -> sqlx::Result<SqlxConn<DB>> {
        watch_dial(self, address, self.open_checked(address)).await
    }

    async fn test_on_borrow(&self, conn: &mut SqlxConn<DB>, idle: Duration) -> sqlx::Result<()> {
        let now = Instant::now();
        let is_older = |at: Instant, limit| (now - at).max(idle) >= limit;
        let is_in_doubt = conn.standing.is_outdated() || conn.hints != self.roles.hints();
        // Boxed, so that the future of every other borrow stays small.
        if is_in_doubt || conn.checked_at.is_none_or(|at| is_older(at, ROLE_INTERVAL)) {
            Box::pin(roles::check(self, conn)).await?;
        } else if is_older(conn.answered_at, PING_AFTER) {
            Box::pin(roles::ping(conn)).await?;
        }
        Ok(())
    }

    fn classify(&self, error: &sqlx::Error) -> Fault {
        Meaning::of::<DB>(error).fault
    }

    async fn close(&self, mut conn: SqlxConn<DB>) {
        // Errors are of no interest, as the connection is gone either way.
        let raw = conn.holder.detach();
        if let Some(raw) = raw.filter(|_| conn.usage.owed == Owed::Nothing) {
            let _ = raw.close().await;
        }
        // A statement that was cancelled would keep its locks until it ended.
        if conn.usage.owed == Owed::Awaited
            && let Some(stop) = &conn.stop
            && let Ok(mut other) = self.connect_unpooled(&conn.address).await
        {
            let _ = DB::first_row(&mut other, stop).await;
            let _ = other.close().await;
        }
    }

    fn is_clean(&self, conn: &mut SqlxConn<DB>) -> bool {
        self.is_reusable(conn)
    }

    fn is_clean_after_cancel(&self, conn: &mut SqlxConn<DB>) -> bool {
        if conn.usage.owed == Owed::Unread {
            conn.usage.owed = Owed::Awaited;
        }
        self.is_reusable(conn)
    }

    fn is_reusable(&self, conn: &mut SqlxConn<DB>) -> bool {
        conn.holder.conn.is_some() && conn.usage.owed != Owed::Awaited
    }

    fn evidence(&self, conn: &mut SqlxConn<DB>) -> Evidence<sqlx::Error> {
        conn.usage.take_evidence()
    }

    fn needs_reset(&self, conn: &mut SqlxConn<DB>) -> bool {
        // What is undone inside a transaction that was left open would come back with its rollback.
        conn.usage.needs_clean_up |= self.resets_sessions || self.after_release.is_some();
        conn.usage.owed == Owed::Unread || conn.usage.needs_clean_up
    }

    async fn reset(&self, conn: &mut SqlxConn<DB>) -> sqlx::Result<()> {
        if conn.usage.owed == Owed::Unread {
            // sqlx reads the rest in a task of its own, which goes on if this is cancelled.
            drop(conn.holder.lend(Purpose::Anything));
            conn.holder.take_back().await;
            conn.usage.owed = Owed::Nothing;
        }
        let Some(raw) = &mut conn.holder.conn else {
            return Err(sqlx::Error::Protocol("sqlx has closed it".into()));
        };
        if std::mem::take(&mut conn.usage.needs_clean_up) {
            DB::clean_up(raw).await?;
        }
        self.clean_session(conn).await
    }

    fn is_full(&self, error: &sqlx::Error) -> bool {
        Meaning::of::<DB>(error).is_full
    }

    fn is_permanent(&self, error: &sqlx::Error) -> bool {
        Meaning::of::<DB>(error).is_permanent
    }

    fn retires_host(&self, conn: &SqlxConn<DB>, error: &sqlx::Error) -> bool {
        let meaning = Meaning::of::<DB>(error);
        if !meaning.is_refused_write || !self.roles.wanted.target.expects_writes() {
            return meaning.is_unfit;
        }
        if meaning.blames_transaction && conn.is_writable() {
            // The borrower may have asked for a read-only transaction. The next checks will tell.
            self.roles.note_hint();
            return false;
        }
        true
    }

    fn is_backup(&self, conn: &SqlxConn<DB>) -> bool {
        self.roles.wanted.target == Target::PreferStandby && !conn.standing.is_standby()
    }
}

impl<DB: SqlxDatabase> fmt::Debug for SqlxDriver<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlxDriver")
            .field("hosts", &self.addresses)
            .field("target_session_attrs", &self.roles.wanted.target)
            .finish_non_exhaustive()
    }
}
