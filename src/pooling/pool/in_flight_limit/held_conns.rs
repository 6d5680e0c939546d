//! How many of a host's connections have been lent for a long time, with no list of them.
//!
//! They are those that were lent at one count, and are not back by the next.

use crate::support::clock::Nanos;

#[derive(Debug, Default)]
pub(super) struct HeldConns {
    /// The first were lent before `held_since`, and the second before `counted_at`.
    held: usize,
    held_since: Nanos,
    not_back: usize,
    counted_at: Nanos,
}

impl HeldConns {
    pub(super) fn new(lent: usize, now: Nanos) -> Self {
        Self {
            not_back: lent,
            counted_at: now,
            ..Self::default()
        }
    }

    pub(super) fn get(&self) -> usize {
        self.held
    }

    pub(super) fn note_return(&mut self, lent_at: Nanos) {
        if lent_at < self.held_since {
            self.held = self.held.saturating_sub(1);
        }
        if lent_at < self.counted_at {
            self.not_back = self.not_back.saturating_sub(1);
        }
    }

    /// Counts again, if the last count is `long` ago.
    pub(super) fn recount(&mut self, lent: usize, long: Nanos, now: Nanos) {
        if now >= self.counted_at + long {
            *self = Self {
                held: self.not_back.min(lent),
                held_since: self.counted_at,
                ..Self::new(lent, now)
            };
        }
    }
}
