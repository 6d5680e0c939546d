//! An open session.

use std::collections::HashMap;
use std::fmt;
use std::ops::{Deref, DerefMut};

use tokio::time::Instant;
use tokio_postgres::{Client, Statement};

use super::pump::Pump;
use crate::address::Address;
use crate::sync::Mutex;

/// A session with one server. It derefs to a [`tokio_postgres::Client`].
///
/// One released with a transaction open or a statement running is closed, and the statement
/// is cancelled. Other state, such as `SET` and advisory locks, passes to the next borrower.
pub struct PostgresConn {
    pub(super) client: Client,
    pub(super) pump: Pump,
    pub(super) statements: Mutex<StatementCache>,
    /// The very server reached, where a name has several.
    pub(super) peer: Address,
    pub(super) encrypted: bool,
    pub(super) is_standby: bool,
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
    pub async fn prepare_cached(&self, query: &str) -> Result<Statement, tokio_postgres::Error> {
        if let Some(statement) = self.statements.lock().get(query) {
            return Ok(statement);
        }
        let statement = self.client.prepare(query).await?;
        self.statements.lock().insert(query, statement.clone());
        Ok(statement)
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
            .field("peer", &self.peer)
            .field("encrypted", &self.encrypted)
            .finish_non_exhaustive()
    }
}

pub(super) struct StatementCache {
    capacity: usize,
    uses: u64,
    /// Each statement, with the value of `uses` at its last use.
    entries: HashMap<Box<str>, (Statement, u64)>,
}

impl StatementCache {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            uses: 0,
            entries: HashMap::new(),
        }
    }

    fn get(&mut self, query: &str) -> Option<Statement> {
        let (statement, last_use) = self.entries.get_mut(query)?;
        self.uses += 1;
        *last_use = self.uses;
        Some(statement.clone())
    }

    fn insert(&mut self, query: &str, statement: Statement) {
        self.uses += 1;
        self.entries.insert(query.into(), (statement, self.uses));
        // A scan is cheap beside the round trip that has just been made.
        if self.entries.len() > self.capacity {
            let oldest = self.entries.values().map(|(_, last_use)| *last_use).min();
            self.entries
                .retain(|_, (_, last_use)| Some(*last_use) != oldest);
        }
    }
}
