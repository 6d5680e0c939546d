//! Waiting for the reply to a borrower's statement.

use std::io;
use std::sync::Arc;

use tokio::time::{Instant, sleep_until};

use super::conn::HELD;
use super::dialect::Options;
use super::error::Finding;
use super::probe::Probe;
use super::usage::{Owed, Usage};
use super::{SqlxConn, SqlxDatabase, sqlx};
use crate::integrations::primary::Term;

/// A statement under way. Whenever it is dropped, the connection's usage says how far it had got.
pub(super) struct Statement<'a, DB: SqlxDatabase> {
    /// `None` once its reply has begun.
    sent_at: Option<Instant>,
    /// To stop it would cut short no work but that which its caller is waiting for.
    may_be_stopped: bool,
    usage: &'a mut Usage,
    answered_at: &'a mut Instant,
    deadline: Option<Instant>,
    term: Option<&'a Arc<Term>>,
    options: &'a Options<DB>,
    probe: &'a Probe,
}

impl<'a, DB: SqlxDatabase> Statement<'a, DB> {
    /// Gives sqlx's connection too, on which to send it.
    pub(super) fn begin(conn: &'a mut SqlxConn<DB>) -> (&'a mut DB::Connection, Self) {
        let statement = Self {
            sent_at: Some(Instant::now()),
            may_be_stopped: conn.usage.owed != Owed::Unread,
            usage: &mut conn.usage,
            answered_at: &mut conn.answered_at,
            deadline: conn.deadline,
            // A session that can be stopped is known to stay on one server.
            term: conn.standing.term_of_session(conn.stop.is_none()),
            options: &conn.options,
            probe: &conn.probe,
        };
        (conn.holder.conn.as_mut().expect(HELD), statement)
    }

    /// Waits for the next part of the reply, which is `None` at its end.
    pub(super) async fn next<T>(
        &mut self,
        part: impl Future<Output = sqlx::Result<Option<T>>>,
    ) -> sqlx::Result<Option<T>> {
        let part = self.wait(part).await?;
        if part.is_none() {
            self.usage.owed = Owed::Nothing;
        }
        Ok(part)
    }

    /// Waits for a reply that comes in one piece.
    pub(super) async fn whole<T>(
        &mut self,
        reply: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        let reply = self.wait(reply).await?;
        self.usage.owed = Owed::Nothing;
        Ok(reply)
    }

    /// Waits for `part`, unless the server is superseded or vanishes, or the deadline passes.
    async fn wait<T>(&mut self, part: impl Future<Output = sqlx::Result<T>>) -> sqlx::Result<T> {
        // Assume the worst, which stands if the wait is cancelled.
        let needed_clean_up = std::mem::replace(&mut self.usage.needs_clean_up, true);
        self.usage.owed = if self.may_be_stopped {
            Owed::Awaited
        } else {
            Owed::Unread
        };
        let part = async {
            let Some(term) = self.term else {
                return part.await;
            };
            let part = term.unless_over(part).await;
            part.unwrap_or_else(|| Err(Finding::superseded()))
        };
        let is_overdue = async {
            sleep_until(self.deadline?).await;
            Some(())
        };
        let result = tokio::select! {
            biased;
            result = part => result,
            Some(()) = is_overdue => {
                return Err(timed_out("the query did not end within call_timeout"));
            }
            () = self.probe.until_vanished::<DB>(self.options) => {
                Err(timed_out("the server has not answered for a minute, and cannot be reached"))
            }
        };
        self.usage.needs_clean_up = needed_clean_up;
        if let Some(sent_at) = self.sent_at.take() {
            // The time after the start of the reply is the reader's own.
            *self.answered_at = Instant::now();
            self.usage.add_server_time(*self.answered_at - sent_at);
            self.may_be_stopped = true;
        }
        self.usage.owed = Owed::Unread;
        match &result {
            Ok(_) => self.usage.note(Ok(())),
            Err(error) => self.note_error(error),
        }
        result
    }

    /// Says that the caller has all that it asked for, so that to give up now cancels nothing.
    pub(super) fn let_finish(&mut self) {
        self.may_be_stopped = false;
    }

    fn note_error(&mut self, error: &sqlx::Error) {
        let finding = Finding::copy_of::<DB>(error);
        // An error of sqlx's own may come at any point of a reply, or before the last one's end.
        let is_the_end = matches!(error, sqlx::Error::Database(_));
        self.usage.needs_clean_up |= !is_the_end;
        if is_the_end || !finding.meaning.fault.keeps_conn() {
            self.usage.owed = Owed::Nothing;
        }
        self.usage.note(Err(finding));
    }
}

fn timed_out(why: &str) -> sqlx::Error {
    sqlx::Error::Io(io::Error::new(io::ErrorKind::TimedOut, why))
}
