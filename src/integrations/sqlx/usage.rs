//! What the driver has seen of a connection's statements.

use std::time::Duration;

use super::error::Finding;
use super::sqlx;
use crate::driver::Evidence;
use crate::values::fault::Fault;

/// What the server still owes, and so what becomes of it if the loan ends now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Owed {
    #[default]
    Nothing,
    /// The rest of a reply, or replies that the driver cannot see. Their caller may have been told
    /// `Ok`, so the work is left to finish.
    Unread,
    /// Only a reply that its caller is waiting for. If it stops waiting, the work is cancelled.
    Awaited,
}

#[derive(Default)]
pub(super) struct Usage {
    pub(super) owed: Owed,
    /// sqlx may have lost its place in the replies, or a transaction may be open.
    pub(super) needs_clean_up: bool,
    loan: Loan,
}

/// The part that is forgotten at the end of each loan.
#[derive(Default)]
struct Loan {
    /// The borrower has used sqlx's connection directly, so a success that was seen proves little.
    has_unseen_use: bool,
    /// The result that says most against the host.
    worst: Option<Result<(), Finding>>,
    server_time: Option<Duration>,
    has_had_success: bool,
}

impl Usage {
    pub(super) fn note_unseen_use(&mut self) {
        self.owed = Owed::Unread;
        self.needs_clean_up = true;
        self.loan.has_unseen_use = true;
    }

    pub(super) fn add_server_time(&mut self, time: Duration) {
        *self.loan.server_time.get_or_insert_default() += time;
    }

    pub(super) fn note(&mut self, result: Result<(), Finding>) {
        // One statement that fails opens no transaction. One that fails after others may have kept
        // their borrower from ending the transaction that they began.
        self.needs_clean_up |= result.is_err() && self.loan.has_had_success;
        self.loan.has_had_success |= result.is_ok();
        let worst = self.loan.worst.as_ref();
        if worst.is_none_or(|worst| gravity(&result) > gravity(worst)) {
            self.loan.worst = Some(result);
        }
    }

    pub(super) fn take_evidence(&mut self) -> Evidence<sqlx::Error> {
        let loan = std::mem::take(&mut self.loan);
        let saw_all = !loan.has_unseen_use && self.owed != Owed::Awaited;
        let evidence = match loan.worst {
            Some(Err(finding)) => Evidence::failure(finding.into_error()),
            Some(Ok(())) if saw_all => Evidence::success(),
            _ => Evidence::none(),
        };
        match loan.server_time.filter(|_| saw_all) {
            Some(time) => evidence.server_time(time),
            None => evidence,
        }
    }
}

fn gravity(result: &Result<(), Finding>) -> u8 {
    let Err(Finding { meaning, .. }) = result else {
        return 0;
    };
    match meaning.fault {
        Fault::Request if !meaning.is_refused_write => 1,
        Fault::Temporary => 2,
        Fault::Request | Fault::Stale => 3,
        Fault::Fatal => 4,
    }
}
