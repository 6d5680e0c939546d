//! The methods that make a service look like sqlx's pool.

use futures_core::future::BoxFuture;

use super::error::with_causes;
use super::handover::SharedTerms;
use super::sqlx::pool::PoolConnection;
use super::sqlx::{self, Acquire, Transaction};
use super::{SqlStr, SqlxConn, SqlxDatabase, SqlxDriver};
use crate::error::GetError;
use crate::pooling::service::{Conn, Service};

type Borrowed<DB> = Result<Conn<SqlxDriver<DB>>, GetError<sqlx::Error>>;

impl<DB: SqlxDatabase> Service<SqlxDriver<DB>> {
    /// Builds a pool with the default settings, named `sqlx`, and waits for its first connection.
    /// For other settings, start from [`SqlxDriver::new`].
    ///
    /// # Errors
    /// `Configuration` for a bad URL, and otherwise `Io`, when [`ready`](Self::ready) fails.
    pub async fn connect(url: &str) -> sqlx::Result<Self> {
        let db = SqlxDriver::new(url)?.into_builder("sqlx").build()?;
        db.ready().await.map_err(with_causes)?;
        Ok(db)
    }

    /// Borrows a connection, as sqlx's own type. The driver cannot see the results of its
    /// statements, so it judges the host by the state that the connection comes back in.
    ///
    /// # Errors
    /// `PoolTimedOut`, `PoolClosed`, or `Io` when no host can serve.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = sqlx::Result<PoolConnection<DB>>> + Send {
        let borrow = self.get_conn();
        async { Ok(hand_over(borrow.await?)?.0) }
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
    let (conn, terms) = hand_over(borrow.await?)?;
    let transaction = Transaction::begin(conn, statement).await?;
    terms.note_begun();
    Ok(transaction)
}

/// Gives sqlx's connection away, and leaves the loan with a task that ends it on its return.
fn hand_over<DB: SqlxDatabase>(
    mut loan: Conn<SqlxDriver<DB>>,
) -> sqlx::Result<(PoolConnection<DB>, SharedTerms)> {
    let patience = loan.patience;
    let (lent, terms, returned) = loan.holder.lend(patience).ok_or(sqlx::Error::PoolClosed)?;
    tokio::spawn(async move {
        let conn: &mut SqlxConn<DB> = &mut loan;
        match conn.holder.take_back(returned, patience).await {
            Some(report) => conn.note_return(report),
            // The session is now its borrower's to end, and says nothing of the host.
            None => drop(loan.detach()),
        }
    });
    Ok((lent, terms))
}
