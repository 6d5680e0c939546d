//! An open connection.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::dialect::Options;
use super::error::{Finding, Meaning};
use super::handover::{Holder, RETURN_TIME, Return};
use super::probe::Probe;
use super::statement::Statement;
use super::usage::{Owed, Usage};
use super::{SqlxDatabase, SqlxDriver, sqlx};
use crate::integrations::sql::check::{Standing, role_of};
use crate::values::address::Address;
use crate::values::fault::Fault;

pub(super) const HELD: &str = "a connection that has been lost is never lent";

/// A connection as [`get_conn`](crate::Service::get_conn) and [`call`](crate::Service::call) lend
/// it.
///
/// It is an `Executor` whose results teach host choice. It also derefs to sqlx's own connection,
/// whose results the driver cannot see.
pub struct SqlxConn<DB: SqlxDatabase> {
    pub(super) holder: Holder<DB>,
    pub(super) address: Address,
    /// What it was dialled with.
    pub(super) options: Box<Options<DB>>,
    pub(super) probe: Arc<Probe>,
    /// The statement that ends this session from another, where that is safe.
    pub(super) stop: Option<String>,
    /// How long a rollback may take before a statement is taken to be still running.
    pub(super) patience: Duration,
    /// Set if the driver resets sessions.
    pub(super) reset_script: Option<String>,
    pub(super) standing: Standing,
    /// When the role was last asked for; `None` if it is in doubt.
    pub(super) checked_at: Option<Instant>,
    /// The driver's count of hints at that time.
    pub(super) hints: u64,
    /// The server has since said that the session is read-only.
    has_turned_read_only: bool,
    pub(super) answered_at: Instant,
    /// When the present query on the pool runs out of time.
    pub(super) deadline: Option<Instant>,
    pub(super) usage: Usage,
}

impl<DB: SqlxDatabase> SqlxConn<DB> {
    pub(super) fn new(
        holder: Holder<DB>,
        address: Address,
        options: Options<DB>,
        probe: Arc<Probe>,
    ) -> Self {
        Self {
            holder,
            address,
            options: Box::new(options),
            probe,
            stop: None,
            patience: RETURN_TIME,
            reset_script: None,
            standing: Standing::default(),
            checked_at: None,
            hints: 0,
            has_turned_read_only: false,
            answered_at: Instant::now(),
            deadline: None,
            usage: Usage::default(),
        }
    }

    /// The options that reach this connection's server. They hold the password, which their
    /// `Debug` shows.
    pub fn connect_options(&self) -> Options<DB> {
        (*self.options).clone()
    }

    /// sqlx's connection, for a statement of the driver's own.
    pub(super) fn raw(&mut self) -> &mut DB::Connection {
        self.holder.conn.as_mut().expect(HELD)
    }

    /// After a write that a read-only transaction has refused, asks whether the whole session is
    /// read-only. PostgreSQL does not answer inside a transaction that has failed.
    pub(super) async fn look_into(&mut self, error: &sqlx::Error) {
        if !Meaning::of::<DB>(error).blames_transaction || !self.is_writable() {
            return;
        }
        let (raw, mut statement) = Statement::begin(self);
        let question = Box::pin(statement.whole(role_of::<SqlxDriver<DB>>(raw)));
        if let Ok(role) = question.await {
            self.has_turned_read_only = role.is_some_and(|role| role.is_read_only);
        }
    }

    pub(super) fn is_writable(&self) -> bool {
        self.standing.is_writable() && !self.has_turned_read_only
    }

    /// Takes in how it came back from being lent as sqlx's own type.
    pub(super) fn note_return(&mut self, report: Return) {
        self.usage.owed = Owed::Nothing;
        self.answered_at = Instant::now();
        match report {
            Return::Clean => self.usage.note(Ok(())),
            // It may have been dropped over a write that was refused.
            Return::RolledBack => self.checked_at = None,
            Return::Busy => self.usage.owed = Owed::Awaited,
            Return::Broken(error) => {
                let mut finding = Finding::copy_of::<DB>(&error);
                if let sqlx::Error::Io(_) = error {
                    // A rollback is never too large, so its connection had been lost.
                    finding.meaning.fault = Fault::Fatal;
                }
                if finding.meaning.fault.blames_host() {
                    self.usage.note(Err(finding));
                }
            }
            Return::Lost | Return::Kept => {}
        }
    }
}

impl<DB: SqlxDatabase> Deref for SqlxConn<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        self.holder.conn.as_ref().expect(HELD)
    }
}

impl<DB: SqlxDatabase> DerefMut for SqlxConn<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        self.usage.note_unseen_use();
        self.raw()
    }
}

impl<DB: SqlxDatabase> fmt::Debug for SqlxConn<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SqlxConn").field(&self.address).finish()
    }
}
