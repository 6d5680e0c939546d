//! A host that comes back slower from an outage may have a cold cache, which only traffic mends.
//!
//! So it is credited with its former latency for as long as it keeps getting faster. Each
//! extension takes a further step down in latency, so a warm-up always ends.

use super::latency::TypicalLatency;
use crate::choice::record::tuning;
use crate::support::clock::Nanos;

#[derive(Clone, Copy, Debug)]
pub(super) struct WarmUp {
    pub(super) former_latency: f32,
    until: Nanos,
    /// The latency that earns an extension.
    goal: f32,
}

impl WarmUp {
    pub(super) fn begin(former_latency: f32, now: Nanos, window: Nanos) -> Self {
        let until = now + (window as f32 * tuning::WARM_UP_PATIENCE) as Nanos;
        Self {
            former_latency,
            until,
            goal: f32::INFINITY,
        }
    }

    /// The warm-up after a reply; `None` once it is over.
    pub(super) fn review(
        self,
        latency: &TypicalLatency,
        now: Nanos,
        window: Nanos,
    ) -> Option<Self> {
        let is_sure = latency.weight() > 2.0 * tuning::THIN_EVIDENCE;
        if is_sure && (self.former_latency..self.goal).contains(&latency.value()) {
            let goal = latency.value() * (1.0 - tuning::WARM_UP_PROGRESS);
            return Some(Self {
                goal,
                ..Self::begin(self.former_latency, now, window)
            });
        }
        (now < self.until).then_some(self)
    }
}
