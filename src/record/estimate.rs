//! Running estimates of a host's latency, failure rate and score, kept for `Adaptive`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::outcome::{Outcome, Verdict};
use crate::clock::Nanos;
use crate::sync::AtomicF32;

/// The most samples that an estimate remembers.
const MEMORY: f32 = 20.0;
/// Evidence halves in this share of the decay window.
const HALF_LIFE: f32 = 1.0 / 12.0;
/// The share of a latency that each request already in flight is taken to have added.
const QUEUE_DISCOUNT: f32 = 0.1;
const FAILURE_PENALTY: f32 = 200.0;

/// What a pick reads, without a lock.
#[derive(Debug, Default)]
pub(crate) struct Published {
    /// Typical latency in nanoseconds; 0 while unknown.
    pub(crate) latency: AtomicF32,
    /// What failures and low scores add to the cost, as a multiple of it.
    pub(crate) penalty: AtomicF32,
    /// How far the latency may be off, as a share of it.
    pub(crate) doubt: AtomicF32,
    pub(crate) updated_at: AtomicU64,
}

#[derive(Debug, Default)]
pub(crate) struct Estimate {
    log_latency: f32,
    latency_weight: f32,
    failure_rate: f32,
    shortfall: f32,
    outcome_weight: f32,
    /// The latest time measured without a caller's request.
    pub(crate) suggested: Option<Nanos>,
}

impl Estimate {
    /// Takes in a use that began with `queued` others in flight.
    #[inline]
    pub(crate) fn add(&mut self, outcome: &Outcome, queued: u32, window: Nanos, out: &Published) {
        let silence = outcome.now.saturating_sub(out.updated_at.load(Relaxed));
        let kept = 1.0 / (1.0 + silence as f32 / (window as f32 * HALF_LIFE));
        let latency = outcome.latency.max(1) as f32 / (1.0 + QUEUE_DISCOUNT * queued as f32);
        let is_sample = match outcome.verdict {
            Verdict::Success => true,
            Verdict::Abandoned => self.latency_weight > 0.0 && latency > out.latency.get(),
            Verdict::Failure => false,
            Verdict::Rejected | Verdict::Void => return,
        };
        if is_sample {
            self.latency_weight = (self.latency_weight * kept + 1.0).min(MEMORY);
            self.log_latency += (latency.ln() - self.log_latency) / self.latency_weight;
            out.latency.set(self.log_latency.exp());
            out.doubt.set(0.3 / self.latency_weight.sqrt());
        }
        if let Some(score) = outcome.score {
            let failed = f32::from(outcome.verdict == Verdict::Failure);
            self.outcome_weight = (self.outcome_weight * kept + 1.0).min(MEMORY);
            self.failure_rate += (failed - self.failure_rate) / self.outcome_weight;
            self.shortfall += (1.0 - score.value() as f32 - self.shortfall) / self.outcome_weight;
            let worst = self.failure_rate.max(self.shortfall * self.shortfall);
            out.penalty.set(FAILURE_PENALTY * worst);
        }
        out.updated_at.store(outcome.now, Relaxed);
    }

    /// Gives a host with no history a first latency, which its first real use outweighs.
    pub(crate) fn suggest_latency(&mut self, latency: Nanos, out: &Published) {
        self.suggested = Some(latency);
        if self.latency_weight == 0.0 {
            out.latency.set(latency.max(1) as f32);
            out.doubt.set(1.0);
        }
    }

    pub(crate) fn forgive(&mut self, out: &Published) {
        (self.failure_rate, self.shortfall, self.outcome_weight) = (0.0, 0.0, 0.0);
        out.penalty.set(0.0);
    }
}
