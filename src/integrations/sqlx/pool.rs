//! The methods that make a service look like sqlx's pool.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use futures_core::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::dialect::Options;
use super::error::with_causes;
use super::handover::{Purpose, Return, SharedNotes};
use super::sqlx::pool::PoolConnection;
use super::sqlx::{self, Acquire, Pool, Transaction};
use super::usage::Owed;
use super::{SqlStr, SqlxConn, SqlxDatabase, SqlxDriver};
use crate::error::GetError;
use crate::pooling::service::{Conn, Service};
use crate::support::clock::YEAR;
use crate::values::options::GetOptions;

type Borrowed<DB> = Result<Conn<SqlxDriver<DB>>, GetError<sqlx::Error>>;

const NAME: &str = "sqlx";
const NEEDS_RUNTIME: &str = "a pool needs a tokio runtime";
const MOST_CONNS: u32 = 1_000_000;

impl<DB: SqlxDatabase> Service<SqlxDriver<DB>> {
    /// Builds a pool with the default settings, named `sqlx`, and waits for its first connection.
    /// For other settings, start from [`SqlxDriver::new`].
    ///
    /// # Errors
    /// `Configuration` for a bad URL, and otherwise `Io`, when [`ready`](Self::ready) fails.
    pub async fn connect(url: &str) -> sqlx::Result<Self> {
        Self::connect_through(SqlxDriver::new(url)?).await
    }

    /// [`connect`](Self::connect), to the one server that `options` name.
    ///
    /// # Errors
    /// `Io`, when [`ready`](Self::ready) fails.
    pub async fn connect_with(options: Options<DB>) -> sqlx::Result<Self> {
        Self::connect_through(SqlxDriver::with_options(options)).await
    }

    async fn connect_through(driver: SqlxDriver<DB>) -> sqlx::Result<Self> {
        let db = driver.into_builder(NAME).build()?;
        db.ready().await.map_err(with_causes)?;
        Ok(db)
    }

    /// Builds a pool as [`connect`](Self::connect) does, which dials nothing until it is used.
    ///
    /// # Errors
    /// `Configuration`, for a bad URL or outside a tokio runtime.
    pub fn connect_lazy(url: &str) -> sqlx::Result<Self> {
        let builder = SqlxDriver::new(url)?.into_builder(NAME);
        Ok(builder.prespawn_conns(0).build()?)
    }

    /// [`connect_lazy`](Self::connect_lazy), for the one server that `options` name.
    ///
    /// # Panics
    /// Outside a tokio runtime, as sqlx's does.
    pub fn connect_lazy_with(options: Options<DB>) -> Self {
        let builder = SqlxDriver::with_options(options).into_builder(NAME);
        builder.prespawn_conns(0).build().expect(NEEDS_RUNTIME)
    }

    /// How many connections are open or being dialled, to all hosts.
    pub fn size(&self) -> u32 {
        self.status().conns.try_into().unwrap_or(u32::MAX)
    }

    /// How many connections are idle, at all hosts.
    pub fn num_idle(&self) -> usize {
        self.status().hosts.iter().map(|host| host.idle).sum()
    }

    /// Whether [`close`](Self::close) has been called.
    pub fn is_closed(&self) -> bool {
        self.status().is_closed
    }

    /// Borrows a connection, as sqlx's own type. It comes back as it would to sqlx's pool. The
    /// driver cannot see the results of its statements.
    ///
    /// # Errors
    /// `PoolTimedOut`, `PoolClosed`, or `Io` when no host can serve.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = sqlx::Result<PoolConnection<DB>>> + Send {
        let borrow = self.get_conn();
        async { Ok(hand_over(borrow.await?, Purpose::Anything)?.0) }
    }

    /// Borrows a connection and begins a transaction, which is rolled back at once if it is dropped.
    ///
    /// # Errors
    /// As [`acquire`](Self::acquire), or the server's.
    #[track_caller]
    pub fn begin(&self) -> impl Future<Output = sqlx::Result<Transaction<'static, DB>>> + Send {
        begin(self.get_conn(), None)
    }
}

/// A pool of its own for the same server, with the same limits and `after_connect` hook, as for a
/// `#[sqlx::test]`. The other hooks cannot be carried over.
///
/// # Panics
/// Outside a tokio runtime.
impl<DB: SqlxDatabase> From<Pool<DB>> for Service<SqlxDriver<DB>> {
    fn from(pool: Pool<DB>) -> Self {
        let given = pool.options();
        let mut driver = SqlxDriver::with_options((*pool.connect_options()).clone());
        driver.pool_settings = given.clone();
        // sqlx takes any values, and `build` does not.
        let valid = |time: Duration| time.clamp(Duration::from_millis(1), YEAR);
        let most = given.get_max_connections().clamp(1, MOST_CONNS);
        let builder = driver
            .into_builder(NAME)
            .max_conns(most as usize)
            .prespawn_conns(given.get_min_connections().min(most) as usize)
            .wait_timeout(valid(given.get_acquire_timeout()))
            .idle_timeout(given.get_idle_timeout().map(valid))
            .max_lifetime(given.get_max_lifetime().map(valid));
        builder.build().expect(NEEDS_RUNTIME)
    }
}

impl<'a, DB: SqlxDatabase> Acquire<'a> for &Service<SqlxDriver<DB>> {
    type Database = DB;
    type Connection = PoolConnection<DB>;

    fn acquire(self) -> BoxFuture<'a, sqlx::Result<PoolConnection<DB>>> {
        let db = self.clone();
        Box::pin(async move { Service::<SqlxDriver<DB>>::acquire(&db).await })
    }

    fn begin(self) -> BoxFuture<'a, sqlx::Result<Transaction<'a, DB>>> {
        let db = self.clone();
        Box::pin(async move { begin(db.get_conn(), None).await })
    }
}

pub(super) async fn begin<DB: SqlxDatabase>(
    borrow: impl Future<Output = Borrowed<DB>>,
    statement: Option<SqlStr>,
) -> sqlx::Result<Transaction<'static, DB>> {
    let loan = borrow.await?;
    let purpose = Purpose::Beginning(loan.patience);
    let (conn, notes) = hand_over(loan, purpose)?;
    let transaction = Transaction::begin(conn, statement).await?;
    notes.note_begun();
    Ok(transaction)
}

/// Gives sqlx's connection away, and leaves the loan with a task that ends it on its return.
fn hand_over<DB: SqlxDatabase>(
    mut loan: Conn<SqlxDriver<DB>>,
    purpose: Purpose,
) -> sqlx::Result<(PoolConnection<DB>, SharedNotes)> {
    let lent = loan.holder.lend(purpose).ok_or(sqlx::Error::PoolClosed)?;
    tokio::spawn(async move {
        match loan.holder.take_back().await {
            // The session is now its borrower's to end, and says nothing of the host.
            Return::Kept => drop(loan.detach()),
            report => loan.note_return(report),
        }
    });
    Ok(lent)
}

/// The loan for one query on the pool. It outlasts the query while the server has work to finish.
pub(super) struct QueryLoan<DB: SqlxDatabase>(Option<Conn<SqlxDriver<DB>>>);

impl<DB: SqlxDatabase> QueryLoan<DB> {
    const HELD: &str = "it holds its loan until it is dropped";

    /// As with sqlx's pool, a query may outlive the reference that it was run on.
    pub(super) fn borrow(
        db: &Service<SqlxDriver<DB>>,
    ) -> impl Future<Output = sqlx::Result<Self>> + Send + use<DB> {
        let db = db.clone();
        async move {
            let limits = &db.engine().limits;
            let mut options = GetOptions::new();
            let mut deadline = None;
            if let Some(limit) = limits.call_timeout {
                options = options.timeout(limit.min(limits.wait_timeout));
                deadline = Some(Instant::now() + limit);
            }
            let mut loan = db.get_conn_with(&options).await?;
            loan.deadline = deadline;
            Ok(Self(Some(loan)))
        }
    }
}

impl<DB: SqlxDatabase> Deref for QueryLoan<DB> {
    type Target = SqlxConn<DB>;

    fn deref(&self) -> &SqlxConn<DB> {
        self.0.as_ref().expect(Self::HELD)
    }
}

impl<DB: SqlxDatabase> DerefMut for QueryLoan<DB> {
    fn deref_mut(&mut self) -> &mut SqlxConn<DB> {
        self.0.as_mut().expect(Self::HELD)
    }
}

impl<DB: SqlxDatabase> Drop for QueryLoan<DB> {
    fn drop(&mut self) {
        self.deadline = None;
        let runs_on = match self.usage.owed {
            Owed::Nothing => false,
            Owed::Unread => true,
            Owed::Awaited => self.stop.is_none(),
        };
        // It keeps its place meanwhile, so that the server never has more than `max_conns` of ours.
        if runs_on
            && Handle::try_current().is_ok()
            && let Some(loan) = self.0.take()
        {
            drop(hand_over(loan, Purpose::Anything));
        }
    }
}
