//! Telling a host that is only busy from one that has hung, when all its connections are lent.
//!
//! Such a host is neither dialled nor tested, so nothing else would show that it has gone. Once it
//! has answered nothing for [`PATIENCE`] while callers wait, it is checked on a connection of its
//! own, outside the limits. If it answers, the silence starts again. If not, it has hung, and it is
//! checked again and again until it answers, callers or no callers.

use crate::support::clock::{Nanos, SECOND};

const PATIENCE: Nanos = SECOND;

#[derive(Debug, Default)]
pub(super) struct Silence {
    /// When the host was first seen with every connection lent, since it last answered.
    since: Option<Nanos>,
    is_checking: bool,
    has_hung: bool,
}

impl Silence {
    pub(super) fn has_hung(&self) -> bool {
        self.has_hung
    }

    pub(super) fn note_answer(&mut self) {
        self.since = None;
        self.has_hung = false;
    }

    /// Tells whether a check is to start now.
    pub(super) fn begin_check(&mut self, is_all_lent: bool, has_callers: bool, now: Nanos) -> bool {
        if !is_all_lent {
            self.since = None;
            return false;
        }
        let since = *self.since.get_or_insert(now);
        let is_due = !self.is_checking && now >= since + PATIENCE && (has_callers || self.has_hung);
        self.is_checking |= is_due;
        is_due
    }

    pub(super) fn has_lasted_since(&self, time: Nanos) -> bool {
        self.since.is_some_and(|since| since <= time)
    }

    pub(super) fn check_given_up(&mut self) {
        self.is_checking = false;
    }

    pub(super) fn check_passed(&mut self) {
        self.is_checking = false;
        self.note_answer();
    }

    /// Tells whether the host has hung. It has not if a borrower got an answer meanwhile.
    pub(super) fn check_failed(&mut self, began_at: Nanos, now: Nanos) -> bool {
        self.is_checking = false;
        if self.has_lasted_since(began_at) {
            self.has_hung = true;
            self.since = Some(now);
        }
        self.has_hung
    }
}
