//! An open session.

use std::fmt;
use std::ops::{Deref, DerefMut};

use tokio::time::Instant;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Statement, TransactionBuilder};

use super::io_task::IoTask;
use super::statements::StatementCache;
use super::transaction::PostgresTransaction;
use crate::integrations::primary::Server;
use crate::integrations::sql::check::Standing;

/// A session with one server. It derefs to a [`tokio_postgres::Client`].
///
/// A transaction that is left open is rolled back. A statement that is left running is
/// cancelled, and its session closed. Other state, such as `SET` and advisory locks, passes
/// to the next borrower, unless the driver is set to
/// [`reset_sessions`](super::PostgresDriver::reset_sessions).
pub struct PostgresConn {
    pub(super) client: Client,
    pub(super) io: IoTask,
    pub(super) statements: StatementCache,
    pub(super) server: Server,
    pub(super) encrypted: bool,
    pub(super) is_pooled: bool,
    pub(super) standing: Standing,
    /// Set if the driver resets sessions.
    pub(super) reset_script: Option<String>,
    /// When the role and the lag were last asked for.
    pub(super) checked: Instant,
}

impl PostgresConn {
    /// Prepares `query`, or reuses this connection's statement for the same text.
    ///
    /// The statement also serves in a transaction begun afterwards. When the cache is full,
    /// the one longest unused is closed.
    ///
    /// # Errors
    /// As [`Client::prepare`]. A failure is not cached.
    pub async fn prepare_cached(&self, query: &str) -> Result<Statement, Error> {
        self.statements.prepare(&self.client, query, &[]).await
    }

    /// [`prepare_cached`](Self::prepare_cached), with the types of the parameters given.
    ///
    /// # Errors
    /// As [`Client::prepare_typed`].
    pub async fn prepare_typed_cached(
        &self,
        query: &str,
        types: &[Type],
    ) -> Result<Statement, Error> {
        self.statements.prepare(&self.client, query, types).await
    }

    /// Begins a transaction that has a `prepare_cached` of its own, on this connection's cache.
    ///
    /// ```
    /// use banditpool::driver::postgres::{PostgresConn, PostgresError};
    ///
    /// async fn order(conn: &mut PostgresConn, item: &str) -> Result<(), PostgresError> {
    ///     let transaction = conn.transaction_cached().await?;
    ///     let insert = transaction.prepare_cached("INSERT INTO orders VALUES ($1)").await?;
    ///     transaction.execute(&insert, &[&item]).await?;
    ///     Ok(transaction.commit().await?)
    /// }
    /// ```
    ///
    /// # Errors
    /// As [`Client::transaction`].
    pub async fn transaction_cached(&mut self) -> Result<PostgresTransaction<'_>, Error> {
        let transaction = self.client.transaction().await?;
        Ok(PostgresTransaction::new(transaction, &self.statements))
    }

    /// [`transaction_cached`](Self::transaction_cached), in the modes that `modes` sets, as
    /// with `|builder| builder.read_only(true)`.
    ///
    /// # Errors
    /// As [`TransactionBuilder::start`].
    pub async fn transaction_cached_with(
        &mut self,
        modes: impl FnOnce(TransactionBuilder<'_>) -> TransactionBuilder<'_>,
    ) -> Result<PostgresTransaction<'_>, Error> {
        let transaction = modes(self.client.build_transaction()).start().await?;
        Ok(PostgresTransaction::new(transaction, &self.statements))
    }
}

impl Deref for PostgresConn {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl DerefMut for PostgresConn {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.client
    }
}

impl fmt::Debug for PostgresConn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresConn")
            .field("peer", &self.server.peer)
            .field("encrypted", &self.encrypted)
            .finish_non_exhaustive()
    }
}
