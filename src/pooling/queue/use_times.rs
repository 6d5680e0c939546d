//! The least time that recent loans took, and so the least that a waiter must have left.

use crate::support::clock::{Nanos, SECOND};

/// The figure covers the last one to two windows.
const WINDOW: Nanos = SECOND;
/// Fewer loans than this say nothing of the next.
const LEAST_SAMPLES: u32 = 4;

#[derive(Clone, Copy, Debug)]
struct Window {
    count: u32,
    shortest: Nanos,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            count: 0,
            shortest: Nanos::MAX,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct UseTimes {
    current: Window,
    previous: Window,
    current_ends_at: Nanos,
}

impl UseTimes {
    /// Forgets the loans that are no longer recent.
    pub(super) fn expire(&mut self, now: Nanos) {
        if now < self.current_ends_at {
            return;
        }
        self.previous = std::mem::take(&mut self.current);
        if now >= self.current_ends_at + WINDOW {
            self.previous = Window::default();
        }
        self.current_ends_at = now - now % WINDOW + WINDOW;
    }

    pub(super) fn add(&mut self, held: Nanos, now: Nanos) {
        self.expire(now);
        self.current.count = self.current.count.saturating_add(1);
        self.current.shortest = self.current.shortest.min(held);
    }

    /// With less time than this, no recent loan would have finished.
    ///
    /// If none would have within the caller's whole `budget` either, the caller's work must be
    /// of another kind, of which nothing is known.
    pub(super) fn least_needed(&self, budget: Nanos) -> Nanos {
        let count = self.current.count.saturating_add(self.previous.count);
        let shortest = self.current.shortest.min(self.previous.shortest);
        if count < LEAST_SAMPLES || shortest >= budget {
            return 0;
        }
        shortest
    }
}
