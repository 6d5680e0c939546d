//! Lets a caller who can reach no host wait for one more lookup, since the hosts may have been
//! replaced. Without it, a client that was idle through a rolling update would lose its next call.
//!
//! One lookup serves all such callers. If it fails or changes nothing, they fail, and so do later
//! callers at once, until a lookup again leaves a host that may work.

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum State {
    #[default]
    Spent,
    Available,
    /// Callers are waiting for a lookup.
    Claimed,
}

#[derive(Default)]
pub(super) struct LastChance(watch::Sender<State>);

/// How a lookup left the hosts.
#[derive(Clone, Copy)]
pub(super) struct LookupEnd {
    /// Whether callers were waiting for it when it began.
    pub(super) was_claimed: bool,
    /// Whether it succeeded, and left a host in rotation.
    pub(super) is_hopeful: bool,
    pub(super) has_changed: bool,
}

impl LastChance {
    /// Asks for a lookup, and tells whether one is coming that is worth the wait.
    pub(super) fn claim(&self) -> bool {
        self.0.send_if_modified(|state| {
            let is_first = *state == State::Available;
            if is_first {
                *state = State::Claimed;
            }
            is_first
        });
        *self.0.borrow() != State::Spent
    }

    pub(super) fn is_claimed(&self) -> bool {
        *self.0.borrow() == State::Claimed
    }

    pub(super) async fn until_claimed(&self) {
        // The sender is ours, so this cannot fail.
        let _ = self
            .0
            .subscribe()
            .wait_for(|&state| state == State::Claimed)
            .await;
    }

    /// Tells whether callers were waiting, and must now fail.
    pub(super) fn settle(&self, end: LookupEnd) -> bool {
        let mut must_fail = false;
        self.0.send_modify(|state| {
            let has_waiters = *state == State::Claimed;
            *state = match end.is_hopeful {
                true if end.has_changed || !has_waiters => State::Available,
                // The answer may be older than the loss that they met.
                true if !end.was_claimed => State::Claimed,
                _ => State::Spent,
            };
            must_fail = has_waiters && *state == State::Spent;
        });
        must_fail
    }
}
