//! Ordinary uses that a very busy host's record has yet to take in.
//!
//! A perfect use that comes hard on the last revision would change nothing that a pick can
//! tell. So it is only added to a word on the cache line that its end writes anyway, and
//! whoever next locks the record takes it in first.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::Nanos;

/// A revision may be put off for this many nanoseconds, and for this many uses.
pub(super) const DEFERRAL: Nanos = 100_000;
const MOST_USES: u64 = 31;
/// A reply of up to this many times the pace is no mishap.
const ORDINARY: f32 = 2.0;

/// From its lowest bit, the word holds the sum of latencies in these parts of the pace,
const PARTS: f32 = (1 << 16) as f32;
/// then the count of uses,
const ONE_USE: u64 = 1 << 22;
/// then the time that it closes, in ticks that wrap around in 26 days. It is 0 when closed.
const ONE_TICK: u64 = ONE_USE * (MOST_USES + 1);
const TICK: Nanos = 1 << 14;

#[derive(Debug, Default)]
pub(super) struct Backlog(AtomicU64);

impl Backlog {
    /// Call it with the record locked, and so with the backlog empty.
    #[inline]
    pub(super) fn open_until(&self, end: Nanos) {
        self.0.store((end / TICK).wrapping_mul(ONE_TICK), Relaxed);
    }

    /// Adds a use that took `paces` times the host's pace, unless it calls for a revision.
    #[inline]
    pub(super) fn add(&self, paces: f32, now: Nanos) -> bool {
        let add = |word: u64| {
            let ticks_left = word.wrapping_sub((now / TICK).wrapping_mul(ONE_TICK)) / ONE_TICK;
            let is_open = word != 0 && (1..=DEFERRAL.div_ceil(TICK)).contains(&ticks_left);
            let has_room = word % ONE_TICK / ONE_USE < MOST_USES;
            (is_open && has_room).then(|| word + ONE_USE + u64::from((paces * PARTS) as u32))
        };
        paces <= ORDINARY && self.0.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    /// Closes it, and returns the count of uses and the sum of their latencies in paces.
    #[inline]
    pub(super) fn take(&self) -> (u32, f32) {
        let word = self.0.swap(0, Relaxed) % ONE_TICK;
        ((word / ONE_USE) as u32, (word % ONE_USE) as f32 / PARTS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::SECOND;

    #[test]
    fn the_most_uses_at_their_slowest_are_summed_exactly_after_years() {
        let (backlog, now) = (Backlog::default(), 50 * 365 * 86_400 * SECOND);
        backlog.open_until(now + DEFERRAL);
        let added = (0..100).filter(|_| backlog.add(ORDINARY, now)).count();
        assert_eq!((added, backlog.take()), (31, (31, 62.0)));
    }

    #[test]
    fn a_slow_use_a_late_one_and_one_after_a_revision_began_are_refused() {
        let backlog = Backlog::default();
        backlog.open_until(DEFERRAL);
        assert!(backlog.add(0.5, 0));
        assert!(!backlog.add(2.1, 0) && !backlog.add(f32::NAN, 0));
        assert!(!backlog.add(1.0, DEFERRAL));
        assert_eq!(backlog.take(), (1, 0.5));
        assert!(!backlog.add(1.0, 0) && !backlog.add(1.0, (1 << 51) - TICK));
    }
}
