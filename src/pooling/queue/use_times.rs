//! How long recent loans lasted, and so how much time a waiter must have left.

use crate::support::clock::Nanos;

/// The figures cover the last one to two windows of this many loans.
const WINDOW: u32 = 64;
/// Fewer loans than this say nothing of the next.
const LEAST_SAMPLES: u32 = 4;

#[derive(Clone, Copy, Debug)]
struct Window {
    count: u32,
    total: Nanos,
    shortest: Nanos,
    longest: Nanos,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            count: 0,
            total: 0,
            shortest: Nanos::MAX,
            longest: 0,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct UseTimes {
    current: Window,
    previous: Window,
}

impl UseTimes {
    pub(super) fn add(&mut self, held: Nanos) {
        if self.current.count == WINDOW {
            self.previous = std::mem::take(&mut self.current);
        }
        let window = &mut self.current;
        window.count += 1;
        window.total = window.total.saturating_add(held);
        window.shortest = window.shortest.min(held);
        window.longest = window.longest.max(held);
    }

    fn recent(&self) -> Option<Window> {
        let (a, b) = (&self.current, &self.previous);
        let both = Window {
            count: a.count + b.count,
            total: a.total.saturating_add(b.total),
            shortest: a.shortest.min(b.shortest),
            longest: a.longest.max(b.longest),
        };
        (both.count >= LEAST_SAMPLES).then_some(both)
    }

    /// With less time than this, no recent loan would have finished.
    ///
    /// If none would have within the caller's whole `budget` either, the caller's work must be
    /// of another kind, of which nothing is known.
    pub(super) fn least_needed(&self, budget: Nanos) -> Nanos {
        let shortest = self.recent().map(|recent| recent.shortest);
        shortest.filter(|&time| time < budget).unwrap_or(0)
    }

    /// With this much time, a caller is all but sure to finish.
    ///
    /// It is twice the longest recent loan, since loans that were cut short hide how long they
    /// would have taken. But half of what a usual loan leaves of `budget` is kept for waiting:
    /// without a queue, connections would idle between arrivals.
    pub(super) fn surely_enough(&self, budget: Nanos) -> Nanos {
        let Some(recent) = self.recent() else {
            return 0;
        };
        // The second bound keeps one very long loan from passing for the usual.
        let usual = (recent.total / Nanos::from(recent.count)).min(2 * recent.shortest);
        let usual = if usual < budget { usual } else { 0 };
        (2 * recent.longest).min(budget.midpoint(usual))
    }
}
