//! How much likelier a slow reply is for each request of ours that the host already had.
//!
//! Requests in flight may hold all of a host's workers, so that the next one waits for as long as
//! they take. Or they may be open transactions and listeners, which delay nothing. Either kind is
//! too rare to move the typical latency. Only with the first do slow replies go with load, and
//! this is the slope of the one against the other, by least squares over a fading record.

use crate::choice::record::tuning;

#[derive(Debug, Default)]
pub(super) struct Blocking {
    weight: f32,
    /// The mean of the requests in flight, each counting itself.
    mean_load: f32,
    /// Sums of products about the means.
    variation: f32,
    covariation: f32,
}

impl Blocking {
    /// Adds so many replies that each began behind `queued` others. `surplus` is how many of them
    /// were slow, less how many `slow_rate` would expect.
    pub(super) fn add(&mut self, replies: f32, queued: u32, surplus: f32, slow_rate: f32) {
        let kept = (1.0 - replies / tuning::RATE_MEMORY).max(0.0);
        let load = queued as f32 + 1.0;
        let deviation = load - self.mean_load;
        self.weight = self.weight * kept + replies;
        self.mean_load += deviation * replies / self.weight;
        // The floor and the reset keep clear of slow subnormal numbers.
        self.variation =
            (self.variation * kept + replies * deviation * (load - self.mean_load)).max(1.0);
        self.covariation = self.covariation * kept + deviation * surplus;
        if slow_rate == 0.0 {
            self.covariation = 0.0;
        }
    }

    /// The least that the slope is likely to be.
    pub(super) fn least(&self, slow_rate: f32) -> f32 {
        if self.covariation <= 0.0 {
            return 0.0;
        }
        // As wide as two rates' margins together, or chance would now and then send traffic far.
        let margin = 2.0 * tuning::CONFIDENCE * (slow_rate * self.variation).sqrt();
        (self.covariation - margin).max(0.0) / self.variation
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With 0 to 3 requests before each reply in turn, and a tenth of the replies slow.
    fn slope(is_slow: impl Fn(u32) -> bool) -> f32 {
        let mut blocking = Blocking::default();
        for turn in 0..4000 {
            blocking.add(1.0, turn % 4, f32::from(is_slow(turn)) - 0.1, 0.1);
        }
        blocking.least(0.1)
    }

    #[test]
    fn only_slow_replies_that_go_with_load_count() {
        assert_eq!(slope(|turn| turn % 40 < 4), 0.0);
        // The true slope is 0.12, and the margin for about 1,000 replies is 0.023.
        let slope = slope(|turn| turn % 4 == 3 && turn % 20 < 8);
        assert!((0.09..0.1).contains(&slope), "{slope}");
    }
}
