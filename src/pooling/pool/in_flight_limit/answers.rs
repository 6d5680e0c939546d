//! How quickly a host has been answering.

use crate::support::clock::{Nanos, SECOND};

/// About how many answers the mean latency covers, and how many the mean gap.
const LATENCY_ANSWERS: u32 = 32;
const GAP_ANSWERS: u32 = 64;
const FIRST_ANSWERS: u32 = 4;
/// The best latency moves up to the mean over about this time.
const BEST_MEMORY: Nanos = 60 * SECOND;
/// This many slow answers in a row show a backlog, which may last this long after the last of them.
const SLOW_ANSWERS_IN_BACKLOG: u32 = 4;
const LONGEST_BACKLOG: Nanos = 30 * SECOND;

/// Latencies are in nanoseconds.
#[derive(Debug, Default)]
pub(super) struct Answers {
    count: u32,
    pub(super) mean: f64,
    /// The least that the mean has been lately.
    pub(super) best: f64,
    /// The mean time from one answer to the next.
    gap: f64,
    /// The rate of answers when one was last quick.
    pub(super) rate_when_quick: f64,
    pub(super) last_at: Nanos,
    pub(super) last_latency: f64,
    /// How many have had company and taken over twice the best, since one took less.
    slow_in_a_row: u32,
    /// The share of the latest uses that have missed their deadlines.
    pub(super) miss_share: f64,
}

impl Answers {
    /// While deadlines are being missed, slow answers must not come to pass for the usual.
    pub(super) fn add(&mut self, latency: f64, in_flight: usize, is_calm: bool, now: Nanos) {
        self.count = self.count.saturating_add(1);
        let gap = now.saturating_sub(self.last_at) as f64;
        self.mean += (latency - self.mean) / f64::from(self.count.min(LATENCY_ANSWERS));
        self.gap += (gap - self.gap) / f64::from(self.count.min(GAP_ANSWERS));
        // The first answer alone may be a lucky one.
        let is_among_first = self.count <= FIRST_ANSWERS && in_flight == 1;
        if self.count == 1 || is_among_first || self.mean < self.best {
            self.best = self.mean;
        } else if is_calm {
            let share = gap / BEST_MEMORY as f64;
            self.best += (self.mean - self.best) * share.min(1.0);
        }
        if latency <= 2.0 * self.best {
            self.slow_in_a_row = 0;
            self.rate_when_quick = self.rate();
        } else if in_flight > 1 {
            self.slow_in_a_row = self.slow_in_a_row.saturating_add(1);
        }
        self.miss_share -= self.miss_share / f64::from(LATENCY_ANSWERS);
        self.last_at = now;
        self.last_latency = latency;
    }

    pub(super) fn add_miss(&mut self) {
        self.miss_share += (1.0 - self.miss_share) / f64::from(LATENCY_ANSWERS);
    }

    /// Whether the host was falling behind when it last answered. One that hangs stops at once.
    pub(super) fn show_backlog(&self, now: Nanos) -> bool {
        self.slow_in_a_row >= SLOW_ANSWERS_IN_BACKLOG && now < self.last_at + LONGEST_BACKLOG
    }

    /// Answers in each nanosecond; 0 until there have been enough to tell.
    pub(super) fn rate(&self) -> f64 {
        if self.count < LATENCY_ANSWERS {
            return 0.0;
        }
        1.0 / self.gap.max(1.0)
    }

    /// When the use that was last answered had begun.
    pub(super) fn last_began_at(&self) -> Nanos {
        self.last_at.saturating_sub(self.last_latency as Nanos)
    }
}
