//! A host's typical latency: close to the geometric mean of its recent replies that were not slow.
//!
//! The evidence fades as the *service* does requests, not as time passes. So the estimate is as
//! steady at one request a second as at a million, and that of a host that is passed over rests
//! on little, and yields to its next reply.

use crate::record::tuning;

/// In nanoseconds.
#[derive(Debug)]
pub(super) struct TypicalLatency {
    /// 0 before the first sample.
    value: f32,
    /// How many replies the evidence is worth.
    weight: f32,
    /// The least that the value has surely been, which is the latency without a queue.
    best: f32,
}

impl Default for TypicalLatency {
    fn default() -> Self {
        Self {
            value: 0.0,
            weight: 0.0,
            best: f32::INFINITY,
        }
    }
}

/// The time beyond which a reply is slow, from a host with this typical latency.
#[inline]
pub(crate) fn slow_limit(typical: f32) -> f32 {
    typical * (1.0 + tuning::SLOW_MARGIN)
}

impl TypicalLatency {
    pub(super) fn value(&self) -> f32 {
        self.value
    }

    pub(super) fn weight(&self) -> f32 {
        self.weight
    }

    pub(super) fn best(&self) -> f32 {
        self.best.min(self.value)
    }

    /// Forgets some of the evidence, as `turns` have passed.
    #[inline]
    pub(super) fn fade(&mut self, turns: f32) {
        let age = turns / tuning::LATENCY_MEMORY;
        // The first terms of the exponential.
        self.weight = (self.weight / (1.0 + age + age * age / 2.0)).min(tuning::RATE_MEMORY);
    }

    /// Drops all the evidence for one sample.
    pub(super) fn restart(&mut self, time: f32) {
        (self.value, self.weight) = (time, 1.0);
    }

    /// Notes a slow reply. Thin evidence may rest on one lucky reply, beside which most would be
    /// slow for good, so the value then moves a part of the way to the slow limit.
    pub(super) fn note_slow(&mut self) {
        if self.weight < tuning::THIN_EVIDENCE {
            self.value += (slow_limit(self.value) - self.value) / (self.weight + 2.0);
        }
    }

    /// Adds a reply that was not slow, and tells whether it overturned the estimate.
    #[inline]
    pub(super) fn add(&mut self, time: f32) -> bool {
        // Halfway to the slow limit by ratio, on the fast side.
        let is_clearly_faster = time * slow_limit(time) < self.value * self.value;
        if is_clearly_faster && self.weight < tuning::THIN_EVIDENCE {
            self.restart(time);
            return true;
        }
        self.weight += 1.0;
        // About (time / value) to the power 1 / weight, but bounded, and with no logarithm.
        let (sum, difference) = (self.weight * (time + self.value), time - self.value);
        self.value *= (sum + difference) / (sum - difference);
        let surely_below = self.value + slow_limit(self.value) / self.weight;
        self.best = self.best.min(surely_below);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(times: impl IntoIterator<Item = f32>) -> TypicalLatency {
        let mut latency = TypicalLatency::default();
        latency.restart(10.0);
        for time in times {
            latency.fade(1.0);
            latency.add(time);
        }
        latency
    }

    #[test]
    fn it_is_the_geometric_mean() {
        let value = after([10.0, 20.0, 5.0].repeat(100)).value();
        assert!((9.7..10.3).contains(&value), "{value}");
    }

    #[test]
    fn one_fast_reply_overturns_only_evidence_that_has_faded() {
        let mut latency = after([10.0; 100]);
        assert!(!latency.add(0.001) && latency.value() > 9.0);
        latency.fade(1000.0);
        assert!(latency.add(1.0) && latency.value() == 1.0);
    }

    #[test]
    fn slow_replies_raise_only_thin_evidence() {
        let [mut thin, mut solid] = [0, 100].map(|count| after(vec![10.0; count]));
        thin.note_slow();
        solid.note_slow();
        assert!(
            thin.value() > 15.0 && solid.value() == 10.0,
            "{thin:?} {solid:?}"
        );
    }

    #[test]
    fn the_best_outlasts_a_queue() {
        let latency = after([[10.0; 200], [25.0; 200]].concat());
        assert!(
            latency.value() > 24.0 && latency.best() < 11.0,
            "{latency:?}"
        );
    }
}
