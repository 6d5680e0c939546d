//! A transaction that can reach its connection's statement cache.

use std::fmt;
use std::ops::{Deref, DerefMut};

use tokio_postgres::types::Type;
use tokio_postgres::{Error, Statement, Transaction};

use super::statements::StatementCache;

/// A [`tokio_postgres::Transaction`], to which it derefs, with cached statements.
/// [`PostgresConn::transaction_cached`](super::PostgresConn::transaction_cached) begins one.
///
/// Dropped without a [`commit`](Self::commit), it rolls back. The statements that it prepared
/// stay in the cache either way.
pub struct PostgresTransaction<'a> {
    inner: Transaction<'a>,
    statements: &'a StatementCache,
}

impl<'a> PostgresTransaction<'a> {
    pub(super) fn new(inner: Transaction<'a>, statements: &'a StatementCache) -> Self {
        Self { inner, statements }
    }

    /// Prepares `query`, or reuses the connection's statement for the same text.
    ///
    /// # Errors
    /// As [`Transaction::prepare`]. A failure is not cached.
    pub async fn prepare_cached(&self, query: &str) -> Result<Statement, Error> {
        self.prepare_typed_cached(query, &[]).await
    }

    /// [`prepare_cached`](Self::prepare_cached), with the types of the parameters given.
    ///
    /// # Errors
    /// As [`Transaction::prepare_typed`].
    pub async fn prepare_typed_cached(
        &self,
        query: &str,
        types: &[Type],
    ) -> Result<Statement, Error> {
        self.statements
            .prepare(self.inner.client(), query, types)
            .await
    }

    /// Begins a nested transaction, with a savepoint.
    ///
    /// # Errors
    /// As [`Transaction::transaction`].
    pub async fn transaction(&mut self) -> Result<PostgresTransaction<'_>, Error> {
        let nested = self.inner.transaction().await?;
        Ok(PostgresTransaction::new(nested, self.statements))
    }

    /// Begins a nested transaction, with a savepoint of this name.
    ///
    /// # Errors
    /// As [`Transaction::savepoint`].
    pub async fn savepoint(
        &mut self,
        name: impl Into<String>,
    ) -> Result<PostgresTransaction<'_>, Error> {
        let nested = self.inner.savepoint(name).await?;
        Ok(PostgresTransaction::new(nested, self.statements))
    }

    /// Commits the changes.
    ///
    /// # Errors
    /// As [`Transaction::commit`].
    pub async fn commit(self) -> Result<(), Error> {
        self.inner.commit().await
    }

    /// Discards the changes, and waits until the server has.
    ///
    /// # Errors
    /// As [`Transaction::rollback`].
    pub async fn rollback(self) -> Result<(), Error> {
        self.inner.rollback().await
    }
}

impl<'a> Deref for PostgresTransaction<'a> {
    type Target = Transaction<'a>;

    fn deref(&self) -> &Transaction<'a> {
        &self.inner
    }
}

impl<'a> DerefMut for PostgresTransaction<'a> {
    fn deref_mut(&mut self) -> &mut Transaction<'a> {
        &mut self.inner
    }
}

impl fmt::Debug for PostgresTransaction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresTransaction")
            .finish_non_exhaustive()
    }
}
