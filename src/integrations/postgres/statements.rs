//! One connection's prepared statements, of which the one longest unused makes way for a new one.

use std::collections::HashMap;

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Statement};

use crate::support::sync::Mutex;

pub(super) struct StatementCache {
    capacity: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    uses: u64,
    entries: HashMap<Box<str>, Entry>,
}

struct Entry {
    statement: Statement,
    /// The types that it was prepared with. The same text with others takes its place.
    types: Box<[Type]>,
    /// The value of `uses` at its last use.
    last_use: u64,
}

impl StatementCache {
    pub(super) fn new(capacity: usize) -> Self {
        let state = Mutex::default();
        Self { capacity, state }
    }

    pub(super) async fn prepare(
        &self,
        client: &Client,
        query: &str,
        types: &[Type],
    ) -> Result<Statement, Error> {
        if let Some(statement) = self.get(query, types) {
            return Ok(statement);
        }
        // Boxed, so that the future of a hit stays small.
        let statement = Box::pin(client.prepare_typed(query, types)).await?;
        self.insert(query, types, statement.clone());
        Ok(statement)
    }

    fn get(&self, query: &str, types: &[Type]) -> Option<Statement> {
        let State { uses, entries } = &mut *self.state.lock();
        let entry = entries
            .get_mut(query)
            .filter(|entry| *entry.types == *types)?;
        *uses += 1;
        entry.last_use = *uses;
        Some(entry.statement.clone())
    }

    fn insert(&self, query: &str, types: &[Type], statement: Statement) {
        let State { uses, entries } = &mut *self.state.lock();
        *uses += 1;
        let entry = Entry {
            statement,
            types: types.into(),
            last_use: *uses,
        };
        entries.insert(query.into(), entry);
        // A scan is cheap beside the round trip that has just been made.
        if entries.len() > self.capacity {
            let oldest = entries.values().map(|entry| entry.last_use).min();
            entries.retain(|_, entry| Some(entry.last_use) != oldest);
        }
    }
}
