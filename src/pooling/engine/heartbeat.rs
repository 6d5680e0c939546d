//! Whether this process has been running.
//!
//! The upkeep task wakes at least once a second, and says when it will next. If it is late, the
//! process was stopped or its runtime blocked, and the time that passed says nothing of any host.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::support::clock::{MILLISECOND, Nanos};

/// A beat that is later than this shows a pause.
const PAUSE: Nanos = 250 * MILLISECOND;

#[derive(Debug, Default)]
pub(super) struct Heartbeat {
    last_at: AtomicU64,
    due_at: AtomicU64,
    resumed_at: AtomicU64,
}

impl Heartbeat {
    pub(super) fn beat(&self, now: Nanos) {
        if self.is_late(now) {
            self.resumed_at.store(now, Relaxed);
        }
        self.last_at.store(now, Relaxed);
        self.due_at.store(now, Relaxed);
    }

    pub(super) fn expect_next(&self, at: Nanos) {
        self.due_at.store(at, Relaxed);
    }

    fn is_late(&self, now: Nanos) -> bool {
        now > self.due_at.load(Relaxed).saturating_add(PAUSE)
    }

    /// Whether there was a pause between `since` and `now`.
    #[inline]
    pub(super) fn was_paused(&self, since: Nanos, now: Nanos) -> bool {
        now > since + PAUSE && (self.is_late(now) || self.resumed_at.load(Relaxed) > since + PAUSE)
    }

    pub(super) fn has_beaten_since(&self, since: Nanos) -> bool {
        self.last_at.load(Relaxed) >= since.max(1)
    }
}
