//! Counts that a thread raises without a locked instruction.
//!
//! A thread claims a lane of its own, the same in every service, and gives it up when it ends.
//! As the only writer there it needs just a load and a store. Threads that find no free lane
//! share stripes and add atomically.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::support::sync::Striped;

const LANES: usize = 32;
const NO_LANE: usize = LANES;
const UNASKED: usize = LANES + 1;

static TAKEN: [AtomicBool; LANES] = [const { AtomicBool::new(false) }; LANES];

thread_local! {
    /// Apart from `CLAIM` because a value with a destructor costs a check at each read.
    static LANE: Cell<usize> = const { Cell::new(UNASKED) };
    static CLAIM: Claim = Claim::new();
}

struct Claim(usize);

impl Claim {
    fn new() -> Self {
        let free = TAKEN.iter().position(|taken| !taken.swap(true, Acquire));
        Self(free.unwrap_or(NO_LANE))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        LANE.set(NO_LANE);
        if let Some(taken) = TAKEN.get(self.0) {
            taken.store(false, Release);
        }
    }
}

#[derive(Debug)]
#[repr(align(128))]
struct Cells<const N: usize>([AtomicU64; N]);

impl<const N: usize> Default for Cells<N> {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; N])
    }
}

/// `N` exact counts.
#[derive(Debug, Default)]
pub(super) struct Counts<const N: usize> {
    lanes: Box<[Cells<N>; LANES]>,
    shared: Striped<Cells<N>>,
}

impl<const N: usize> Counts<N> {
    /// Adds 1 to a count, and returns a number that this thread has not had for it before.
    pub(super) fn raise(&self, index: usize) -> u64 {
        let Some(lane) = self.lanes.get(LANE.get()) else {
            return self.raise_without_lane(index);
        };
        let before = lane.0[index].load(Relaxed);
        lane.0[index].store(before + 1, Relaxed);
        before
    }

    #[inline(never)]
    fn raise_without_lane(&self, index: usize) -> u64 {
        if LANE.get() == UNASKED {
            LANE.set(CLAIM.try_with(|claim| claim.0).unwrap_or(NO_LANE));
            return self.raise(index);
        }
        self.shared.local().0[index].fetch_add(1, Relaxed)
    }

    pub(super) fn total(&self, index: usize) -> u64 {
        let all = self.lanes.iter().chain(self.shared.iter());
        all.map(|cells| cells.0[index].load(Relaxed)).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn no_count_is_lost_with_more_threads_than_lanes_and_lanes_are_reused() {
        let (counts, together) = (Counts::<1>::default(), Barrier::new(2 * LANES));
        let work = || {
            counts.raise(0);
            together.wait();
            (1..10_000).for_each(|_| _ = counts.raise(0));
            LANE.get()
        };
        for _ in 0..3 {
            let mut lanes: Vec<_> = std::thread::scope(|scope| {
                let threads: Vec<_> = (0..2 * LANES).map(|_| scope.spawn(work)).collect();
                threads.into_iter().map(|t| t.join().unwrap()).collect()
            });
            lanes.retain(|&lane| lane != NO_LANE);
            lanes.sort_unstable();
            assert!(!lanes.is_empty() && lanes.is_sorted_by(|a, b| a < b));
        }
        assert_eq!(counts.total(0), 3 * 2 * LANES as u64 * 10_000);
    }
}
