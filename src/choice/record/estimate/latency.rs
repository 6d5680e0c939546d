//! A host's typical latency: close to the geometric mean of its recent replies.
//!
//! A slow reply counts as if it had come at the slow limit, so long requests hardly move the
//! estimate. Leaving it out would not do: where requests vary widely, a low estimate would then
//! keep out the very replies that could raise it.
//!
//! The evidence fades as the *service* does requests, not as time passes. So the estimate is as
//! steady at one request a second as at a million, and that of a host that is passed over rests
//! on little, and yields to its next reply.

use crate::choice::record::tuning;

/// In nanoseconds.
#[derive(Debug)]
pub(super) struct TypicalLatency {
    /// 0 before the first sample.
    value: f32,
    /// How many replies the evidence is worth.
    weight: f32,
    /// The latency without a queue: the least that the value has surely been, raised again by
    /// replies that had no request of ours before them.
    unloaded: f32,
    /// The mean distance of an ordinary reply from the value, as a share of the greater, less
    /// the jitter.
    spread: f32,
}

impl Default for TypicalLatency {
    fn default() -> Self {
        Self {
            value: 0.0,
            weight: 0.0,
            unloaded: f32::INFINITY,
            spread: 0.0,
        }
    }
}

/// The time beyond which a reply is slow, from a host with this typical latency.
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

    pub(super) fn unloaded(&self) -> f32 {
        self.unloaded.min(self.value)
    }

    pub(super) fn spread(&self) -> f32 {
        self.spread
    }

    /// Forgets some of the evidence, as `turns` have passed.
    pub(super) fn fade(&mut self, turns: f32) {
        let age = turns / tuning::LATENCY_MEMORY;
        // The first terms of the exponential.
        self.weight = (self.weight / (1.0 + age + age * age / 2.0)).min(tuning::RATE_MEMORY);
    }

    /// Drops all the evidence for one sample.
    pub(super) fn restart(&mut self, time: f32) {
        self.value = time;
        self.weight = 1.0;
    }

    /// Adds a reply, and tells whether it overturned the estimate. `was_alone` says that no other
    /// request of ours awaited the host when this one began.
    pub(super) fn add(&mut self, time: f32, was_alone: bool) -> bool {
        let time = time.min(slow_limit(self.value));
        // Halfway to the slow limit by ratio, on the fast side.
        let is_clearly_faster = time * slow_limit(time) < self.value * self.value;
        if is_clearly_faster && self.weight < tuning::THIN_EVIDENCE {
            self.restart(time);
            return true;
        }
        self.weight += 1.0;
        // About (time / value) to the power 1 / weight, but bounded, and with no logarithm.
        let sum = self.weight * (time + self.value);
        let difference = time - self.value;
        if time < slow_limit(self.value) {
            let distance = (difference.abs() / time.max(self.value) - tuning::JITTER).max(0.0);
            // At half the pace, as it is noisier than the value.
            self.spread += (distance - self.spread) / (2.0 * self.weight);
        }
        self.value *= (sum + difference) / (sum - difference);
        let surely_below = self.value + slow_limit(self.value) / self.weight;
        self.unloaded = self.unloaded.min(surely_below);
        if was_alone {
            self.unloaded += (self.value - self.unloaded).max(0.0) / tuning::LATENCY_MEMORY;
        }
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
            latency.add(time, false);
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
        assert!(!latency.add(0.001, false) && latency.value() > 9.0);
        latency.fade(1000.0);
        assert!(latency.add(1.0, false) && latency.value() == 1.0);
    }

    #[test]
    fn a_long_request_hardly_moves_it() {
        let value = after([10.0; 100].into_iter().chain([1e6])).value();
        assert!((10.0..10.5).contains(&value), "{value}");
    }

    #[test]
    fn it_climbs_out_of_the_fast_end_of_a_wide_spread() {
        let value = after([10.0, 100.0, 100.0, 100.0, 1000.0].repeat(100)).value();
        assert!((80.0..125.0).contains(&value), "{value}");
    }

    #[test]
    fn a_queue_spreads_replies_and_distance_does_not() {
        let near = after([10.0, 15.0, 20.0].repeat(100)).spread();
        let far = after([110.0, 115.0, 120.0].repeat(200)).spread();
        assert!(near > 0.1 && far < 0.05, "{near} {far}");
    }

    #[test]
    fn the_unloaded_latency_outlasts_a_queue_but_not_a_change_of_work() {
        let mut latency = after([[10.0; 200], [25.0; 200]].concat());
        assert!(
            latency.value() > 24.0 && latency.unloaded() < 11.0,
            "{latency:?}"
        );
        for _ in 0..200 {
            latency.add(25.0, true);
        }
        assert!(latency.unloaded() > 24.0, "{latency:?}");
    }
}
