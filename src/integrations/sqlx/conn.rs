//! An open connection, and what the driver has seen of its present loan.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use tokio::time::Instant;

use super::dialect::Options;
use super::error::{Finding, Meaning};
use super::handover::{Holder, Return};
use super::{SqlxDatabase, SqlxDriver, sqlx};
use crate::driver::Evidence;
use crate::integrations::primary::Term;
use crate::integrations::sql::check::{Standing, role_of};
use crate::values::address::Address;
use crate::values::fault::Fault;

const HELD: &str = "a connection that has been lost is never lent";

/// A connection as [`get_conn`](crate::Service::get_conn) and [`call`](crate::Service::call) lend
/// it.
///
/// It is an `Executor` whose results teach host choice. It also derefs to sqlx's own connection,
/// whose results the driver cannot see.
pub struct SqlxConn<DB: SqlxDatabase> {
    pub(super) holder: Holder<DB>,
    pub(super) address: Address,
    pub(super) session: Option<DB::SessionId>,
    /// How long its clean-up may take before a statement is taken to be still running.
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
    /// A statement has been sent and not yet answered.
    pub(super) is_waiting: bool,
    /// A reply may be unread, or a transaction open.
    pub(super) needs_clean_up: bool,
    /// The borrower has used sqlx's connection directly, so a success that was seen proves little.
    has_unseen_use: bool,
    /// The result of this loan that says most against the host.
    worst: Option<Result<(), Finding>>,
    server_time: Option<Duration>,
}

/// A statement under way.
pub(super) struct Statement {
    sent_at: Instant,
    answered_at: Option<Instant>,
    needed_clean_up: bool,
}

impl Statement {
    /// Notes that a part of the reply has come. The time after that is the reader's own.
    pub(super) fn note_answer(&mut self) -> Instant {
        *self.answered_at.get_or_insert_with(Instant::now)
    }
}

impl<DB: SqlxDatabase> SqlxConn<DB> {
    pub(super) fn new(holder: Holder<DB>, address: Address) -> Self {
        Self {
            holder,
            address,
            session: None,
            patience: Duration::ZERO,
            reset_script: None,
            standing: Standing::default(),
            checked_at: None,
            hints: 0,
            has_turned_read_only: false,
            answered_at: Instant::now(),
            is_waiting: false,
            needs_clean_up: false,
            has_unseen_use: false,
            worst: None,
            server_time: None,
        }
    }

    /// The options that reach this connection's server, for code that needs a pool of sqlx's own,
    /// such as `PgListener`. They hold the password, which their `Debug` shows.
    pub fn connect_options(&self) -> Options<DB> {
        (*self.holder.options).clone()
    }

    /// sqlx's connection, for a statement whose end the driver will see.
    pub(super) fn raw(&mut self) -> &mut DB::Connection {
        self.holder.conn.as_mut().expect(HELD)
    }

    /// Assumes the worst, which stands if the statement is cancelled.
    pub(super) fn begin_statement(&mut self) -> Statement {
        self.is_waiting = true;
        Statement {
            sent_at: Instant::now(),
            answered_at: None,
            needed_clean_up: std::mem::replace(&mut self.needs_clean_up, true),
        }
    }

    /// Notes a statement whose reply has begun, and has been read to its end if there is a `result`.
    pub(super) fn end_statement(
        &mut self,
        statement: &mut Statement,
        result: Option<Result<(), &sqlx::Error>>,
    ) {
        self.answered_at = statement.note_answer();
        self.is_waiting = false;
        *self.server_time.get_or_insert_default() += self.answered_at - statement.sent_at;
        // After an error, several statements in one text may have left a transaction open.
        self.needs_clean_up = statement.needed_clean_up || !matches!(result, Some(Ok(())));
        self.note(result.unwrap_or(Ok(())).map_err(Finding::copy_of::<DB>));
    }

    /// After a write that a read-only transaction has refused, asks whether the whole session is
    /// read-only. PostgreSQL does not answer inside a transaction that has failed.
    pub(super) async fn look_into(&mut self, error: &sqlx::Error) {
        if !Meaning::of::<DB>(error).blames_transaction || !self.is_writable() {
            return;
        }
        self.is_waiting = true;
        let role = Box::pin(role_of::<SqlxDriver<DB>>(self.raw())).await;
        self.is_waiting = role.is_err();
        self.has_turned_read_only = matches!(role, Ok(Some(role)) if role.is_read_only);
    }

    pub(super) fn is_writable(&self) -> bool {
        self.standing.is_writable() && !self.has_turned_read_only
    }

    /// Takes in what a clean-up found.
    pub(super) fn note_return(&mut self, report: Return) {
        self.is_waiting = matches!(report, Return::Busy);
        self.needs_clean_up = false;
        self.answered_at = Instant::now();
        match report {
            Return::Clean => self.note(Ok(())),
            // It may have been dropped over a write that was refused.
            Return::RolledBack => self.checked_at = None,
            Return::Busy => {}
            Return::Broken(error) => {
                let finding = Finding::copy_of::<DB>(&error);
                if finding.meaning.fault.blames_host() {
                    self.note(Err(finding));
                }
            }
        }
    }

    fn note(&mut self, result: Result<(), Finding>) {
        if matches!(&result, Err(finding) if finding.meaning.fault == Fault::Fatal) {
            // The session has ended, and a server that has restarted gives its number to another.
            self.session = None;
        }
        let weight = |result: &Result<(), Finding>| match result.as_ref().map_err(|e| e.meaning) {
            Ok(()) => 0,
            Err(meaning) => match meaning.fault {
                Fault::Request if !meaning.is_refused_write => 1,
                Fault::Temporary => 2,
                Fault::Request | Fault::Stale => 3,
                Fault::Fatal => 4,
            },
        };
        if (self.worst.as_ref()).is_none_or(|worst| weight(&result) > weight(worst)) {
            self.worst = Some(result);
        }
    }

    pub(super) fn take_evidence(&mut self) -> Evidence<sqlx::Error> {
        let (worst, server_time) = (self.worst.take(), self.server_time.take());
        let saw_all = !std::mem::take(&mut self.has_unseen_use) && !self.is_waiting;
        let evidence = match worst {
            Some(Err(finding)) => Evidence::failure(finding.into_error()),
            Some(Ok(())) if saw_all => Evidence::success(),
            _ => Evidence::none(),
        };
        match server_time.filter(|_| saw_all) {
            Some(time) => evidence.server_time(time),
            None => evidence,
        }
    }
}

/// Waits for a part of a reply, unless the server is superseded first.
pub(super) async fn within<F: Future>(term: Option<&Term>, reply: F) -> sqlx::Result<F::Output> {
    match term {
        Some(term) => term
            .unless_over(reply)
            .await
            .ok_or_else(Finding::superseded),
        None => Ok(reply.await),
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
        (self.needs_clean_up, self.has_unseen_use) = (true, true);
        self.raw()
    }
}

impl<DB: SqlxDatabase> fmt::Debug for SqlxConn<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SqlxConn").field(&self.address).finish()
    }
}
