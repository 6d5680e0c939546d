//! The hosts that a thread's picks keep to for a moment, in a large fleet.
//!
//! Eight hosts drawn from thousands are eight cache misses, which cost more than all the
//! rest of a borrow. So each of a pick's draws comes from a short run of hosts, and the runs
//! slide through the fleet, with time and with the count of picks. Below about 100,000 picks
//! a second they move on faster than they are used, and the draws are as good as uniform.

use super::Choice;
use super::adaptive::BREADTH;

/// Smaller fleets stay in the cache whole.
const LEAST_FLEET: usize = RUN as usize * BREADTH;
const RUN: u64 = 64;
/// The runs slide by one host in 2 to these powers of picks, and of nanoseconds.
const PICKS_PER_STEP: u32 = 9;
const NANOS_PER_STEP: u32 = 17;

#[derive(Clone, Copy)]
pub(super) struct Aperture {
    count: usize,
    start: usize,
}

impl Aperture {
    #[inline]
    pub(super) fn of(choice: &Choice<'_>) -> Option<Self> {
        let count = choice.count();
        (count >= LEAST_FLEET).then(|| {
            let steps = (choice.dice.turn >> PICKS_PER_STEP) + (choice.now >> NANOS_PER_STEP);
            let start = (steps % count as u64) as usize;
            Self { count, start }
        })
    }

    /// A host from any run, by the high half of `bits`.
    #[inline]
    pub(super) fn draw(self, bits: u64) -> usize {
        self.index((bits >> 56) as usize % BREADTH, bits >> 48)
    }

    /// A host from the run of `lane`. The runs are spaced evenly round the fleet.
    #[inline]
    pub(super) fn index(self, lane: usize, bits: u64) -> usize {
        let index = self.start + lane * (self.count / BREADTH) + (bits % RUN) as usize;
        if index < self.count {
            index
        } else {
            index - self.count
        }
    }
}
