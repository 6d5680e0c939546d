//! The state of a session, read from the messages that pass.
//!
//! tokio-postgres tells neither whether a transaction is open nor whether a request is still
//! running. The protocol tells both: each `Query` or `Sync` is answered by one `ReadyForQuery`,
//! which carries the transaction status. So a clean session costs no round trip to prove.
//!
//! Requests are numbered from 1, which is the start-up. *Work* is any request but the `Close`
//! and the `ROLLBACK` that dropping a statement or a transaction sends, for which nobody waits.

use std::time::Duration;

use tokio::time::Instant;

use super::PostgresError;
use super::messages::{Scanner, asks_for_read_only, read_report};
use crate::values::fault::Fault;

/// Enough to read a `START TRANSACTION` with all its modes.
const STATEMENT_BYTES: usize = 123;
/// Enough for an error's code, its message and, unless those are long, its routine.
const ERROR_BYTES: usize = 1024;

/// How the work since the last [`Session::take_exchanges`] went.
#[derive(Debug, Default)]
pub(super) struct Exchanges {
    pub(super) has_work: bool,
    /// Of the server's errors, the one that says most against it.
    pub(super) error: Option<PostgresError>,
    /// The time in which the server owed an answer and we were ready to read it.
    pub(super) server_time: Duration,
    waiting_since: Option<Instant>,
}

impl Exchanges {
    fn stop_clock(&mut self, now: impl FnOnce() -> Instant) {
        if let Some(since) = self.waiting_since.take() {
            self.server_time += now().saturating_duration_since(since);
        }
    }

    fn note_error(&mut self, error: PostgresError) {
        let gravity = |error: &PostgresError| match error.fault() {
            Fault::Request if !error.is_refused_write() => 0,
            Fault::Temporary => 1,
            Fault::Request | Fault::Stale => 2,
            Fault::Fatal => 3,
        };
        if self.error.as_ref().map(gravity) < Some(gravity(&error)) {
            self.error = Some(error);
        }
    }
}

#[derive(Debug)]
pub(super) struct Session {
    outgoing: Scanner,
    incoming: Scanner,
    /// The messages sent before this are of another form, and are not scanned.
    started: bool,
    /// The process id and the secret that a request to cancel must quote.
    cancel_key: Option<[u8; 8]>,
    sent: u64,
    answered: u64,
    last_work: u64,
    last_failed: u64,
    last_rollback: u64,
    last_copy: u64,
    last_with_rows: u64,
    heard_at: Option<Instant>,
    in_transaction: bool,
    /// The server is waiting for the rows of a `COPY FROM STDIN`.
    is_copying_in: bool,
    /// A `COPY FROM STDIN` has failed. If that was before the server had read any input, it answers
    /// both of the copy's `Sync`s, and tokio-postgres takes the second answer for the next
    /// request's. Nothing in the error says whether it will.
    may_be_out_of_step: bool,
    /// The borrower has asked for the present transaction to be read-only.
    read_only: bool,
    failed_read_only: bool,
    released: bool,
    exchanges: Exchanges,
    /// Set while a borrower's own task polls the connection. See [`Session::may_defer`].
    pub(super) is_inspected: bool,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            outgoing: Scanner::new(|kind| match kind {
                b'Q' | b'P' => STATEMENT_BYTES,
                _ => 0,
            }),
            incoming: Scanner::new(|kind| match kind {
                b'E' => ERROR_BYTES,
                b'K' | b'Z' => 8,
                _ => 0,
            }),
            started: false,
            cancel_key: None,
            sent: 0,
            answered: 0,
            last_work: 0,
            last_failed: 0,
            last_rollback: 0,
            last_copy: 0,
            last_with_rows: 0,
            heard_at: None,
            in_transaction: false,
            is_copying_in: false,
            may_be_out_of_step: false,
            read_only: false,
            failed_read_only: false,
            released: false,
            exchanges: Exchanges::default(),
            is_inspected: false,
        }
    }
}

impl Session {
    /// Marks the end of the login.
    pub(super) fn start(&mut self) {
        self.started = true;
        self.sent = self.answered;
    }

    pub(super) fn sending(&mut self, bytes: &[u8], now: Instant) {
        if !self.started {
            return;
        }
        self.outgoing.scan(bytes, |kind, body| {
            self.read_only |= asks_for_read_only(kind, body);
            // CopyDone and CopyFail.
            self.is_copying_in &= !matches!(kind, b'c' | b'f');
            let is_rollback =
                kind == b'Q' && (body == b"ROLLBACK\0" || body.starts_with(b"ROLLBACK TO "));
            // Close, Sync and Terminate.
            if !(is_rollback || matches!(kind, b'C' | b'S' | b'X')) {
                self.last_work = self.sent + 1;
                self.released = false;
                self.exchanges.has_work = true;
                if !self.is_copying_in {
                    self.exchanges.waiting_since.get_or_insert(now);
                }
            }
            self.sent += u64::from(matches!(kind, b'Q' | b'S'));
            if is_rollback && body == b"ROLLBACK\0" {
                self.last_rollback = self.sent;
            }
        });
    }

    pub(super) fn received(&mut self, bytes: &[u8], now: Instant) {
        self.heard_at = Some(now);
        self.exchanges.stop_clock(|| now);
        self.incoming.scan(bytes, |kind, body| match kind {
            b'Z' => {
                self.answered += 1;
                self.is_copying_in = false;
                let was_in_transaction = self.in_transaction;
                self.in_transaction = body != b"I";
                // A request that is already on its way may have begun the next transaction.
                if was_in_transaction && !self.in_transaction && self.answered >= self.last_work {
                    self.read_only = false;
                }
            }
            // The caller has its error before the ReadyForQuery that follows.
            b'E' => {
                self.last_failed = self.answered + 1;
                self.may_be_out_of_step |= self.last_failed == self.last_copy;
                let error = PostgresError::observed(read_report(&String::from_utf8_lossy(body)));
                if error.is_refused_write() {
                    self.failed_read_only = self.read_only;
                }
                self.exchanges.note_error(error);
            }
            // The server ignores the Sync that began a COPY FROM STDIN, and waits for another.
            b'G' => {
                self.answered += 1;
                self.last_copy = self.answered + 1;
                self.last_work = self.last_work.max(self.last_copy);
                self.is_copying_in = true;
            }
            // DataRow and CopyData.
            b'D' | b'd' => self.last_with_rows = self.answered + 1,
            b'K' => self.cancel_key = body.first_chunk().copied(),
            _ => {}
        });
    }

    /// Notes a read that had to wait. Only from then is the rest of a long reply the server's
    /// delay, and not that of a borrower who is slow to take the rows.
    pub(super) fn found_nothing(&mut self, now: impl FnOnce() -> Instant) {
        if self.is_working() && !self.is_copying_in {
            self.exchanges.waiting_since.get_or_insert_with(now);
        }
    }

    pub(super) fn take_exchanges(&mut self, now: impl FnOnce() -> Instant) -> Exchanges {
        self.exchanges.stop_clock(now);
        std::mem::take(&mut self.exchanges)
    }

    pub(super) fn cancel_key(&self) -> Option<[u8; 8]> {
        self.cancel_key
    }

    /// When bytes last came from the server.
    pub(super) fn heard_at(&self) -> Option<Instant> {
        self.heard_at
    }

    /// Whether the server may still be running something that a borrower asked for.
    pub(super) fn is_working(&self) -> bool {
        self.last_work > self.answered && self.last_work != self.last_failed
    }

    /// Whether a statement that will commit by itself has begun to give rows. Its borrower may have
    /// read all that it wanted, and believe that the statement is done.
    pub(super) fn is_partly_answered(&self) -> bool {
        self.last_with_rows > self.answered && !self.in_transaction
    }

    /// Whether the last refused write came in a transaction that its borrower had made read-only.
    pub(super) fn failed_read_only(&self) -> bool {
        self.failed_read_only
    }

    /// Whether all work is answered and no transaction is open.
    pub(super) fn is_idle(&self) -> bool {
        self.answered >= self.last_work && !self.in_transaction
    }

    /// Whether a write can be left to the connection's task. The `Close` of a dropped statement
    /// then often shares a packet with the next borrower's request.
    pub(super) fn may_defer(&self) -> bool {
        self.is_inspected && self.is_idle()
    }

    fn is_rolling_back(&self) -> bool {
        self.last_rollback > self.answered.max(self.last_work)
    }

    /// Whether a transaction is known to be open, with nothing on its way that would end it.
    pub(super) fn needs_rollback(&self) -> bool {
        self.in_transaction && self.answered >= self.last_work && !self.is_rolling_back()
    }

    /// Ends a loan, and says whether the session is idle or may soon be.
    pub(super) fn release(&mut self) -> bool {
        self.released = true;
        self.read_only = false;
        !self.is_working() && !self.needs_rollback() && !self.may_be_out_of_step
    }

    /// Says whether the session needs a reset, and if so leaves any transaction to that.
    pub(super) fn claim_for_reset(&mut self) -> bool {
        self.released &= self.is_idle();
        !self.is_idle()
    }

    /// Whether a transaction is open with neither a borrower nor a reset left to end it.
    pub(super) fn has_orphaned_transaction(&self) -> bool {
        self.released && self.needs_rollback()
    }
}

#[cfg(test)]
mod tests;
