//! PostgreSQL, through [`tokio_postgres`].

// A dial goes down through `addresses`, `pooler`, `login` and `ssl`, and is judged by `checks`.
// An open connection is watched by `session`, through `stream` and `io_task`. What is true of
// PostgreSQL whatever the client library is in `integrations::sql`.
mod addresses;
mod checks;
mod close;
mod conn;
mod error;
mod hosts;
mod io_task;
mod login;
mod messages;
mod options;
mod passfile;
mod pooler;
mod require_auth;
mod service_file;
mod session;
mod settings;
mod ssl;
mod statements;
mod stream;
mod transaction;

use std::error::Error;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;
use std::{fmt, io};

pub use conn::PostgresConn;
pub use error::PostgresError;
use memory::PerDriver;
use role::Target;
use session::Session;
use tokio::time::{Instant, timeout};
pub use tokio_postgres;
pub use transaction::PostgresTransaction;

pub use super::credentials::Credentials;
use super::sql::check::{Cluster, watch_dial, watch_setup};
use super::sql::client::{Client, Requirements};
use super::sql::session::WRITE_RESET_SCRIPT;
use super::sql::{memory, role, sqlstate};
use crate::driver::net::error::Stale;
use crate::driver::{Driver, Evidence, NetDriver};
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::fault::Fault;
use crate::values::host::Host;

type BoxError = Box<dyn Error + Send + Sync>;
type Hook<In, Out> = Arc<dyn Fn(In) -> Pin<Box<dyn Future<Output = Out> + Send>> + Send + Sync>;

type Releasing<'a> = Pin<Box<dyn Future<Output = Result<(), PostgresError>> + Send + 'a>>;
type ReleaseHook = Arc<dyn Fn(&mut PostgresConn) -> Releasing<'_> + Send + Sync>;

/// Dials the PostgreSQL servers of a libpq connection string, and follows their roles.
///
/// A server that does not meet `target_session_attrs` fails its dial, and so is left out until
/// it does. Of several primaries in one cluster, only one is used. When a server changes role,
/// or refuses a write in a transaction that did not ask to be `READ ONLY`, all its connections
/// are retired.
///
/// ```no_run
/// use banditpool::driver::postgres::PostgresDriver;
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let url = "postgresql://app@db1,db2/shop?target_session_attrs=read-write";
/// let db = PostgresDriver::new(url)?.into_builder("shop").build()?;
/// db.get_conn().await?.execute("DELETE FROM carts", &[]).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct PostgresDriver {
    hosts: Vec<Host>,
    is_in_order: bool,
    login: tokio_postgres::Config,
    startup_parameters: Vec<u8>,
    allowed_methods: Option<require_auth::AllowedMethods>,
    passfile: passfile::Passfile,
    net: NetDriver,
    ssl: ssl::Ssl,
    wanted: Requirements,
    dial_timeout: Option<Duration>,
    check_interval: Duration,
    max_cached_statements: usize,
    credentials: Option<Hook<Address, Result<Credentials, BoxError>>>,
    setup: Option<Hook<PostgresConn, Result<PostgresConn, PostgresError>>>,
    after_release: Option<ReleaseHook>,
    resets_sessions: bool,
    rotation: PerDriver<addresses::Rotation>,
    poolers: PerDriver<pooler::Poolers>,
    cluster: PerDriver<Cluster<PostgresConn>>,
}

impl PostgresDriver {
    /// Forgets which primary is in use, and which servers it has superseded. The newest primary
    /// that answers is then chosen, as at start-up. Call it after going back to an older server on
    /// purpose, as with a restore from a backup.
    pub fn forget_primary(&self) {
        self.cluster.election.forget();
    }

    /// Whether a connection that has been `idle` for so long must make a round trip.
    fn is_check_due(&self, conn: &PostgresConn, heard_at: Option<Instant>, idle: Duration) -> bool {
        if conn.standing.is_outdated() {
            return true;
        }
        // Where only its life matters, any answer has shown that.
        let proven_at = heard_at
            .filter(|_| !self.wanted.depend_on_role())
            .unwrap_or(conn.checked);
        if proven_at.elapsed().max(idle) < self.check_interval {
            return false;
        }
        // A check would only wait in the pooler's queue, ahead of the borrower's own statement.
        // But nothing else would show that a standby has fallen behind.
        let minds_lag = conn.standing.is_standby() && self.wanted.max_lag.is_some();
        minds_lag || !conn.is_pooled || !self.poolers.is_holding(&conn.server.peer)
    }

    /// The part of a borrow test that takes a round trip.
    async fn test(&self, conn: &mut PostgresConn, is_due: bool) -> Result<(), PostgresError> {
        let is_pooled = conn.is_pooled;
        let test = async {
            expect_idle(conn).await?;
            if is_due {
                checks::check(self, conn).await?;
            }
            forget_exchanges(conn);
            Ok(())
        };
        // Whatever went wrong, the session is unproven. The next dial judges the server, and
        // tells a pooler that holds statements from one that has hung.
        let result = match is_pooled {
            true => timeout(pooler::STATEMENT_HELD_AFTER, test)
                .await
                .unwrap_or(Err(PostgresError::Held)),
            false => test.await,
        };
        result.map_err(|error| match error {
            PostgresError::Client(_) => {
                PostgresError::Io(Stale::Lost(io::Error::other(error)).into())
            }
            other => other,
        })
    }

    /// Whether a server that took writes, or was taken to, has refused one.
    fn is_demotion(&self, conn: &PostgresConn, error: &PostgresError) -> bool {
        self.wanted.target.expects_writes()
            && error.is_refused_write()
            && !conn.io.session().failed_read_only()
    }
}

fn ended_while_idle() -> PostgresError {
    PostgresError::Io(Stale::Closed.into())
}

/// Keeps the driver's own statements out of the next borrower's evidence.
fn forget_exchanges(conn: &PostgresConn) {
    conn.io.session().take_exchanges(Instant::now);
}

/// Waits for the answers that are on their way, then insists that no transaction is open.
async fn expect_idle(conn: &mut PostgresConn) -> Result<(), PostgresError> {
    let is_idle = |conn: &PostgresConn| {
        let state = conn.io.inspect(|session| session.is_idle());
        state.ok_or_else(ended_while_idle)
    };
    if is_idle(conn)? {
        return Ok(());
    }
    conn.check_connection().await?;
    is_idle(conn)?
        .then_some(())
        .ok_or(PostgresError::InTransaction)
}

/// Runs the user's hook on a new session, and learns how to reset it.
async fn prepare(
    driver: &PostgresDriver,
    mut conn: PostgresConn,
) -> Result<PostgresConn, PostgresError> {
    if let Some(setup) = &driver.setup {
        conn = setup(conn).await?;
        expect_idle(&mut conn).await?;
    }
    if driver.resets_sessions {
        let mut row = PostgresDriver::first_row(&mut conn, WRITE_RESET_SCRIPT).await?;
        conn.reset_script = row.pop();
    }
    Ok(conn)
}

impl Driver for PostgresDriver {
    type Conn = PostgresConn;
    type Error = PostgresError;

    fn validate(&self) -> Result<(), ConfigError> {
        if self.wanted.lag_query.is_some() && self.wanted.max_lag.is_none() {
            let valid = "set when lag_query is";
            return Err(ConfigError::setting(
                "max_replica_lag",
                valid,
                format_args!("left out"),
            ));
        }
        self.net.validate()
    }

    async fn dial(&self, address: &Address) -> Result<PostgresConn, PostgresError> {
        let conn = watch_dial(self, address, addresses::dial(self, address)).await?;
        let term = conn.standing.term().cloned();
        let mut conn = watch_setup(term, prepare(self, conn)).await?;
        // A new connection is lent untested, and its server may have hung and been replaced since.
        if conn.standing.is_outdated() {
            conn = checks::admit(self, conn).await?;
        }
        forget_exchanges(&conn);
        Ok(conn)
    }

    async fn test_on_borrow(
        &self,
        conn: &mut PostgresConn,
        idle: Duration,
    ) -> Result<(), PostgresError> {
        let state = conn
            .io
            .inspect(|session| (session.is_idle(), session.heard_at()));
        let (is_idle, heard_at) = state.ok_or_else(ended_while_idle)?;
        let is_due = self.is_check_due(conn, heard_at, idle);
        if is_idle && !is_due {
            return Ok(());
        }
        // Boxed, so that the future of every other borrow stays small.
        Box::pin(self.test(conn, is_due)).await
    }

    fn classify(&self, error: &PostgresError) -> Fault {
        error.fault()
    }

    async fn close(&self, conn: PostgresConn) {
        Box::pin(close::close(self, conn)).await;
    }

    fn is_clean(&self, conn: &mut PostgresConn) -> bool {
        self.is_reusable(conn)
    }

    fn is_reusable(&self, conn: &mut PostgresConn) -> bool {
        let release =
            |session: &mut Session| (!session.needs_rollback()).then(|| session.release());
        let Some(state) = conn.io.inspect(release) else {
            return false;
        };
        state.unwrap_or_else(|| {
            // The first poll queues it, so the locks are freed without waiting for any task.
            let _ =
                pin!(conn.batch_execute("ROLLBACK")).poll(&mut Context::from_waker(Waker::noop()));
            conn.io.inspect(Session::release) == Some(true)
        })
    }

    fn evidence(&self, conn: &mut PostgresConn) -> Evidence<PostgresError> {
        let take =
            |session: &mut Session| (session.take_exchanges(Instant::now), session.is_working());
        let while_open = conn.io.inspect(take);
        let is_open = while_open.is_some();
        let (exchanges, is_working) = while_open.unwrap_or_else(|| take(&mut conn.io.session()));
        let evidence = match exchanges.error {
            Some(error) if error.fault() != Fault::Request => Evidence::failure(error),
            _ if is_working && !is_open => {
                let what = "the connection ended before the server had answered";
                let error = io::Error::new(io::ErrorKind::UnexpectedEof, what);
                Evidence::failure(PostgresError::Io(error))
            }
            _ if !is_open => Evidence::failure(ended_while_idle()),
            Some(error) if !is_working || error.is_refused_write() => Evidence::failure(error),
            _ if exchanges.has_work && !is_working => Evidence::success(),
            _ => Evidence::none(),
        };
        evidence.server_time(exchanges.server_time)
    }

    fn needs_reset(&self, conn: &mut PostgresConn) -> bool {
        conn.io.session().claim_for_reset() || self.resets_sessions || self.after_release.is_some()
    }

    async fn reset(&self, conn: &mut PostgresConn) -> Result<(), PostgresError> {
        match expect_idle(conn).await {
            Err(PostgresError::InTransaction) => conn.batch_execute("ROLLBACK").await?,
            result => result?,
        }
        if let Some(script) = &conn.reset_script {
            conn.batch_execute(script).await?;
        }
        if let Some(hook) = &self.after_release {
            hook(conn).await?;
            expect_idle(conn).await?;
        }
        forget_exchanges(conn);
        Ok(())
    }

    fn is_full(&self, error: &PostgresError) -> bool {
        error.is_full()
    }

    fn is_permanent(&self, error: &PostgresError) -> bool {
        error.is_permanent()
    }

    fn retires_host(&self, conn: &PostgresConn, error: &PostgresError) -> bool {
        use PostgresError::{Lagging, SecondPrimary, WrongRole};
        matches!(
            error,
            WrongRole { .. } | SecondPrimary { .. } | Lagging { .. }
        ) || self.is_demotion(conn, error)
    }

    fn is_backup(&self, conn: &PostgresConn) -> bool {
        self.wanted.target == Target::PreferStandby && !conn.standing.is_standby()
    }
}

impl fmt::Debug for PostgresDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresDriver")
            .field("hosts", &self.hosts)
            .field("sslmode", &self.ssl.mode)
            .field("target_session_attrs", &self.wanted.target)
            .field("max_replica_lag", &self.wanted.max_lag)
            .finish_non_exhaustive()
    }
}
