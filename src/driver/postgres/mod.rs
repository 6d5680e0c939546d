//! PostgreSQL, through [`tokio_postgres`].

mod binding;
mod conn;
mod dial;
mod error;
mod hosts;
mod ledger;
mod options;
mod passfile;
mod pump;
mod role;
mod settings;
mod ssl;
mod wire;

use std::error::Error;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

pub use conn::PostgresConn;
pub use error::PostgresError;
use role::{Role, Target};
pub use settings::Credentials;
use tokio::time::Instant;
pub use tokio_postgres;
use tokio_postgres::error::SqlState;

use super::net::error::Stale;
use super::{Driver, NetDriver};
use crate::address::Address;
use crate::config::ConfigError;
use crate::fault::Fault;
use crate::host::Host;

type BoxError = Box<dyn Error + Send + Sync>;
type Hook<In, Out> = Arc<dyn Fn(In) -> Pin<Box<dyn Future<Output = Out> + Send>> + Send + Sync>;

/// Dials the PostgreSQL servers of a libpq connection string, and follows their roles.
///
/// A server that does not meet `target_session_attrs` fails its dial, and so is left out until
/// it does. When one changes role, or refuses a write in a transaction that did not ask to be
/// `READ ONLY`, all its connections are retired.
///
/// ```no_run
/// use banditpool::driver::postgres::PostgresDriver;
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let url = "postgresql://app@db1,db2/shop?target_session_attrs=read-write";
/// let db = PostgresDriver::new(url)?.into_builder("shop").build()?;
/// db.call(async |conn| Ok(conn.execute("DELETE FROM carts", &[]).await?)).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct PostgresDriver {
    hosts: Vec<Host>,
    login: tokio_postgres::Config,
    passfile: passfile::Passfile,
    net: NetDriver,
    ssl: ssl::Ssl,
    target: Target,
    dial_timeout: Option<Duration>,
    max_replica_lag: Option<Duration>,
    check_interval: Duration,
    max_cached_statements: usize,
    credentials: Option<Hook<Address, Result<Credentials, BoxError>>>,
    setup: Option<Hook<PostgresConn, Result<PostgresConn, PostgresError>>>,
}

impl PostgresDriver {
    fn minds_role(&self) -> bool {
        self.target != Target::Any || self.max_replica_lag.is_some()
    }

    async fn check_role(&self, conn: &mut PostgresConn) -> Result<(), PostgresError> {
        let role = Role::ask(conn).await?;
        self.target.check(&role)?;
        conn.is_standby = role.is_standby;
        match self.max_replica_lag {
            Some(limit) if role.is_standby => role::check_lag(conn, limit).await,
            _ => Ok(()),
        }
    }

    /// Whether a server that took writes, or was taken to, has refused one.
    fn is_demotion(&self, conn: &PostgresConn, error: &PostgresError) -> bool {
        self.target.expects_writes()
            && error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION)
            && conn.pump.inspect(|ledger| ledger.failed_read_only()) != Some(true)
    }
}

fn ended_while_idle() -> PostgresError {
    PostgresError::Io(Stale::Closed.into())
}

/// Waits for what a borrower left on the wire, then insists that no transaction is open.
async fn settle(conn: &mut PostgresConn) -> Result<(), PostgresError> {
    let is_idle = |conn: &PostgresConn| {
        let state = conn.pump.inspect(|ledger| ledger.is_idle());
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

impl Driver for PostgresDriver {
    type Conn = PostgresConn;
    type Error = PostgresError;

    fn validate(&self) -> Result<(), ConfigError> {
        self.net.validate()
    }

    async fn dial(&self, address: &Address) -> Result<PostgresConn, PostgresError> {
        let mut conn = self.connect(address).await?;
        if self.minds_role()
            && let Err(error) = self.check_role(&mut conn).await
        {
            self.hang_up(conn).await;
            return Err(error);
        }
        if let Some(setup) = &self.setup {
            conn = setup(conn).await?;
            settle(&mut conn).await?;
        }
        Ok(conn)
    }

    async fn test_on_borrow(
        &self,
        conn: &mut PostgresConn,
        idle: Duration,
    ) -> Result<(), PostgresError> {
        let test = async {
            settle(conn).await?;
            if conn.checked.elapsed().max(idle) >= self.check_interval {
                match self.minds_role() {
                    true => self.check_role(conn).await?,
                    false => conn.check_connection().await?,
                }
                conn.checked = Instant::now();
            }
            Ok(())
        };
        test.await.map_err(|error: PostgresError| match error {
            // Whatever went wrong, the session is unproven. The next dial judges the server.
            PostgresError::Client(_) => {
                PostgresError::Io(Stale::Lost(std::io::Error::other(error)).into())
            }
            other => other,
        })
    }

    fn classify(&self, error: &PostgresError) -> Fault {
        error.fault()
    }

    async fn close(&self, conn: PostgresConn) {
        self.hang_up(conn).await;
    }

    fn is_clean(&self, conn: &mut PostgresConn) -> bool {
        self.is_reusable(conn)
    }

    fn is_reusable(&self, conn: &mut PostgresConn) -> bool {
        conn.pump.inspect(ledger::Ledger::release) == Some(true)
    }

    fn is_permanent(&self, error: &PostgresError) -> bool {
        error.is_permanent()
    }

    fn retires_host(&self, conn: &PostgresConn, error: &PostgresError) -> bool {
        use PostgresError::{Lagging, WrongRole};
        matches!(error, WrongRole { .. } | Lagging { .. }) || self.is_demotion(conn, error)
    }

    fn is_backup(&self, conn: &PostgresConn) -> bool {
        self.target == Target::PreferStandby && !conn.is_standby
    }
}

impl fmt::Debug for PostgresDriver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresDriver")
            .field("hosts", &self.hosts)
            .field("sslmode", &self.ssl.mode)
            .field("target_session_attrs", &self.target)
            .field("max_replica_lag", &self.max_replica_lag)
            .finish_non_exhaustive()
    }
}
