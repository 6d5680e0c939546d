//! The time for which one server is the primary in use.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use crate::support::sync::Mutex;

/// How long the current primary may leave a question unanswered, and keep its place.
pub(crate) const LONGEST_SILENCE: Duration = Duration::from_secs(2);

/// Each connection to the primary holds its term, and sends nothing once that is over. A term
/// never starts again.
#[derive(Debug, Default)]
pub(crate) struct Term {
    /// Set only under the lock of `sockets`, so that none is added unseen.
    is_over: AtomicBool,
    sockets: Mutex<Vec<AbortHandle>>,
    ended: Notify,
    /// Moves on whenever the term's connections must be admitted again.
    round: AtomicU64,
    contact: Mutex<Contact>,
}

#[derive(Debug, Default)]
struct Contact {
    /// Since when an answer has been owed.
    asked_at: Option<Instant>,
    open_questions: usize,
    heard_at: Option<Instant>,
    is_in_doubt: bool,
}

impl Contact {
    /// Starts the silence again. A question that is still open is still owed an answer.
    fn restart(&mut self, now: Instant) {
        self.asked_at = (self.open_questions > 0).then_some(now);
    }
}

impl Term {
    /// Has a socket's task aborted when the term ends, so that no caller waits on a frozen server.
    pub(crate) fn add_socket(&self, task: AbortHandle) {
        let mut sockets = self.sockets.lock();
        if self.is_over() {
            return task.abort();
        }
        sockets.retain(|socket| !socket.is_finished() && socket.id() != task.id());
        sockets.push(task);
    }

    /// Runs `work`, for a connection whose socket is out of reach. It gives `None` once the term
    /// is over.
    pub(crate) async fn unless_over<F: Future>(&self, work: F) -> Option<F::Output> {
        let ended = self.ended.notified();
        if self.is_over() {
            return None;
        }
        tokio::select! {
            biased;
            output = work => (!self.is_over()).then_some(output),
            () = ended => None,
        }
    }

    pub(crate) fn end(&self) {
        let mut sockets = self.sockets.lock();
        self.is_over.store(true, SeqCst);
        self.round.fetch_add(1, SeqCst);
        sockets.drain(..).for_each(|socket| socket.abort());
        drop(sockets);
        self.ended.notify_waiters();
    }

    pub(crate) fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    /// Begins a dial or a check of the primary. It may hang at any of its steps, so an answer on
    /// another connection does not settle it.
    pub(crate) fn ask(self: &Arc<Self>) -> Question {
        self.contact.lock().open_questions += 1;
        self.note_question();
        Question {
            term: self.clone(),
            asked_at: Instant::now(),
        }
    }

    /// Tells since when the primary has owed an answer, which is now if it owed none.
    pub(super) fn note_question(&self) -> Instant {
        *self
            .contact
            .lock()
            .asked_at
            .get_or_insert_with(Instant::now)
    }

    /// An answer that comes late puts the primary in doubt, as it may have been replaced meanwhile.
    pub(crate) fn note_answer(&self) {
        let now = Instant::now();
        let mut contact = self.contact.lock();
        contact.heard_at = Some(now);
        let is_late = contact
            .asked_at
            .is_some_and(|at| now - at >= LONGEST_SILENCE);
        contact.restart(now);
        if is_late {
            self.doubt_with(&mut contact);
        }
    }

    /// Makes the primary win an election before any more of its connections are lent.
    pub(crate) fn doubt(&self) {
        self.doubt_with(&mut self.contact.lock());
    }

    fn doubt_with(&self, contact: &mut Contact) {
        contact.is_in_doubt = true;
        self.round.fetch_add(1, SeqCst);
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.contact.lock().is_in_doubt
    }

    pub(super) fn has_answered_since(&self, time: Instant) -> bool {
        self.contact.lock().heard_at > Some(time)
    }

    /// Carries the term on past an election. Work in flight goes on.
    pub(super) fn renew(&self) {
        let mut contact = self.contact.lock();
        contact.restart(Instant::now());
        contact.heard_at = None;
        contact.is_in_doubt = false;
        self.round.fetch_add(1, SeqCst);
    }

    /// `None` while the primary is in doubt.
    pub(super) fn admission(self: &Arc<Self>, pooler_term: &Arc<Self>) -> Option<Admission> {
        let contact = self.contact.lock();
        (!contact.is_in_doubt).then(|| Admission {
            term: self.clone(),
            pooler_term: pooler_term.clone(),
            round: self.round.load(SeqCst),
        })
    }
}

/// A dial or a check of the primary that is under way. If it is dropped, its answer stays owed.
pub(crate) struct Question {
    pub(crate) term: Arc<Term>,
    asked_at: Instant,
}

impl Question {
    /// Ends one that may have failed, or reached another server. It counts as answered if the
    /// primary has been heard from since it was put.
    pub(crate) fn end(self) {
        let is_answered = self.term.contact.lock().heard_at >= Some(self.asked_at);
        if is_answered {
            self.answered();
        }
    }

    pub(crate) fn answered(self) {
        let term = self.term.clone();
        drop(self);
        term.note_answer();
    }
}

impl Drop for Question {
    fn drop(&mut self) {
        self.term.contact.lock().open_questions -= 1;
    }
}

/// Shows that a connection led to the current primary when it was last asked.
#[derive(Clone, Debug)]
pub(crate) struct Admission {
    pub(crate) term: Arc<Term>,
    /// It lasts while the primary is at one address, whichever server that is.
    pooler_term: Arc<Term>,
    round: u64,
}

impl Admission {
    /// The term whose end also ends the session's work.
    pub(crate) fn term_of_session(&self, is_pooled: bool) -> &Arc<Term> {
        if is_pooled {
            &self.pooler_term
        } else {
            &self.term
        }
    }

    /// Whether nothing has happened since that could have changed that.
    pub(crate) fn holds(&self) -> bool {
        self.term.round.load(SeqCst) == self.round
    }
}
