//! A pick that looks at one host.
//!
//! Comparing hosts reads memory that other cores write, which costs more than all the rest of a
//! borrow. A host that won a comparison, has just replied as usual, and is no busier than it was
//! then, would most likely win again, and is in this core's cache. So for a moment after each
//! comparison, a thread's picks go to the host that it last freed. That puts each caller where a
//! recent comparison put it, and so keeps the shares.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::choice::record::estimate::{BadCounts, slow_limit};
use crate::choice::record::{HostRecord, Outcome, Verdict, tuning};
use crate::choice::select::Choice;
use crate::support::clock::Nanos;
use crate::support::sync::AtomicF32;

const NONE: usize = usize::MAX;

/// One thread's. Two threads that share one may mislead each other, which costs a comparison.
#[derive(Debug, Default)]
pub(super) struct Reuse {
    /// The latency that a host must beat, and until when.
    latency_limit: AtomicF32,
    until: AtomicU64,
    /// Whether that comparison was a try's. One try is enough for a moment.
    was_try: AtomicBool,
    freed_index: AtomicUsize,
    freed_id: AtomicU64,
}

impl Reuse {
    /// Notes the least latency that a comparison found.
    pub(super) fn note_comparison(&self, latency: f32, was_try: bool, now: Nanos) {
        self.was_try.store(was_try, Relaxed);
        self.latency_limit.set(slow_limit(latency));
        self.until.store(now + tuning::REUSE_TIME, Relaxed);
        self.freed_index.store(NONE, Relaxed);
    }

    pub(super) fn note_freed(&self, host: &HostRecord, outcome: &Outcome) {
        // With no latency the clock stands still, and then the moment would never pass.
        let is_timed_success = outcome.verdict == Verdict::Success && outcome.latency > 0;
        if is_timed_success && host.in_flight() <= outcome.queued as usize {
            self.freed_index.store(host.index.load(Relaxed), Relaxed);
            self.freed_id.store(host.id.0, Relaxed);
        }
    }

    /// The host last freed, if it will do.
    pub(super) fn take(&self, choice: &Choice<'_>, may_try: bool) -> Option<usize> {
        if choice.now >= self.until.load(Relaxed) || may_try && !self.was_try.load(Relaxed) {
            return None;
        }
        let index = self.freed_index.load(Relaxed);
        let host = choice.list.records.get(index)?;
        self.freed_index.store(NONE, Relaxed);
        let summary = &host.signals.estimate;
        let slow_excess = summary.slow_rate.least.get() * summary.slow_time.get();
        let will_do = host.id.0 == self.freed_id.load(Relaxed)
            && summary.typical_latency.get() + slow_excess < self.latency_limit.get()
            && !summary.passed_try()
            && summary.run() == BadCounts::default()
            && summary.harm.least.get() == 0.0
            && host.signals.dial_wait.get() == 0.0;
        will_do.then_some(index)
    }
}
