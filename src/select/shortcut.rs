//! A pick that looks at one host.
//!
//! A host that has just replied, is about as fast as the best, and is no busier than when it
//! last won, is as good as any that a comparison would find. It is also in this core's cache.
//! So for a moment after each comparison, a thread's picks go to the host that it last freed.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::Choice;
use crate::clock::Nanos;
use crate::record::estimate::Concerns;
use crate::record::{Member, Outcome, Verdict};
use crate::sync::AtomicF32;

/// How much slower than the best a host may be: a share, and the nanoseconds that it can take
/// to compare and to move to a host that another core has been using.
const SLACK: (f32, f32) = (1.0 / 16.0, 1_000.0);
/// A comparison stands for fewer than this many picks, and for this many nanoseconds.
const COMPARE_EVERY: u64 = 32;
const SHELF_LIFE: Nanos = 16_000;
const NONE: usize = usize::MAX;

/// One thread's. Two threads that share one may mislead each other, which costs a comparison.
#[derive(Debug, Default)]
pub(super) struct Shortcut {
    /// The pace that a host must beat, and until when.
    par: AtomicF32,
    until: AtomicU64,
    freed_index: AtomicUsize,
    freed_id: AtomicU64,
}

impl Shortcut {
    /// Notes the least pace of a comparison, or `None` if any host in it gave cause for care.
    #[inline]
    pub(super) fn set_par(&self, least_pace: Option<f32>, now: Nanos) {
        // A pace of 1 ns means that the clock stands still, and then runs would never end early.
        let least_pace = least_pace.filter(|&pace| pace > 1.0);
        let par = least_pace.map_or(0.0, |pace| pace * (1.0 + SLACK.0) + SLACK.1);
        self.par.set(par);
        self.until.store(now + SHELF_LIFE, Relaxed);
        self.freed_index.store(NONE, Relaxed);
    }

    #[inline]
    pub(super) fn note_freed(&self, member: &Member, outcome: &Outcome) {
        if outcome.verdict == Verdict::Success && member.in_flight() <= outcome.queued as usize {
            self.freed_index.store(member.index.load(Relaxed), Relaxed);
            self.freed_id.store(member.id.0, Relaxed);
        }
    }

    #[inline]
    pub(super) fn take(&self, choice: &Choice<'_>) -> Option<usize> {
        if choice.now >= self.until.load(Relaxed) || choice.dice.turn.is_multiple_of(COMPARE_EVERY)
        {
            return None;
        }
        let index = self.freed_index.load(Relaxed);
        let member = choice.lineup.members.get(index)?;
        self.freed_index.store(NONE, Relaxed);
        let estimate = &member.gauges.estimate;
        let is_good = member.id.0 == self.freed_id.load(Relaxed)
            && estimate.pace.get() < self.par.get()
            && estimate.concerns() == Concerns::default()
            && member.gauges.dial_wait.get() == 0.0;
        is_good.then_some(index)
    }
}
