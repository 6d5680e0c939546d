//! A host's mean latency, less its one worst reply.
//!
//! The mean is arithmetic, as a host that is slow one time in ten is a slow host. Leaving
//! out the worst reply forgives a single mishap, and flatters a host with few samples
//! enough to get it more.

/// The samples that the mean remembers, apart from ordinary ones that were only summed.
const MEMORY: f32 = 64.0;
/// A reply counts as no more than this many times the mean,
const CLIP: f32 = 10.0;
/// unless this many in a row before it were as slow.
const MOST_CLIPPED: u8 = 2;
/// What is left of the evidence once a host has gone unused.
const STALE_WEIGHT: f32 = 4.0;
/// The least share of the evidence that outlives the time between two samples.
const LEAST_KEPT: f32 = 0.75;

/// Decaying sums, in nanoseconds.
#[derive(Debug, Default)]
pub(super) struct Pace {
    sum: f32,
    weight: f32,
    worst_sum: f32,
    worst_weight: f32,
    /// 0 before the first sample.
    mean: f32,
    clipped_in_a_row: u8,
}

impl Pace {
    #[inline]
    pub(super) fn mean(&self) -> f32 {
        self.mean
    }

    /// What to count a reply as, so that a brief pause does not outweigh a good record.
    #[inline]
    pub(super) fn clip(&mut self, latency: f32) -> f32 {
        let limit = CLIP * self.mean;
        if latency <= limit || limit == 0.0 {
            self.clipped_in_a_row = 0;
        } else if self.clipped_in_a_row < MOST_CLIPPED {
            self.clipped_in_a_row += 1;
            return limit;
        }
        latency
    }

    /// Adds a sample, after forgetting the share `faded` of the evidence for its age.
    #[inline]
    pub(super) fn add(&mut self, latency: f32, faded: f32) {
        if self.worst_weight == 0.0 {
            (self.worst_sum, self.worst_weight, self.mean) = (latency, 1.0, latency);
            return;
        }
        self.scale((1.0 - 1.0 / MEMORY - faded).max(LEAST_KEPT));
        let mut counted = (latency, 1.0);
        if counted.0 > self.worst_sum {
            let former = (self.worst_sum, self.worst_weight);
            (self.worst_sum, self.worst_weight) = counted;
            counted = former;
        }
        self.sum += counted.0;
        self.weight += counted.1;
        self.mean = self.sum / self.weight;
    }

    /// Adds ordinary samples to the sums alone. In all they took `means` times the mean.
    #[inline]
    pub(super) fn add_ordinary(&mut self, count: u32, means: f32) {
        self.sum += means * self.mean;
        self.weight += count as f32;
    }

    /// Makes room for `latency`, the first sample after a long time unused.
    pub(super) fn doubt(&mut self, latency: f32) {
        if latency < self.mean / 2.0 {
            // The host may have recovered, so its past becomes the one reply left out.
            (self.sum, self.weight) = (0.0, 0.0);
            (self.worst_sum, self.worst_weight) = (self.mean, 1.0);
        } else if self.weight > STALE_WEIGHT {
            let kept = STALE_WEIGHT / self.weight;
            (self.sum, self.weight) = (self.sum * kept, STALE_WEIGHT);
        }
    }

    #[inline]
    fn scale(&mut self, kept: f32) {
        self.sum *= kept;
        self.weight *= kept;
        self.worst_sum *= kept;
        self.worst_weight *= kept;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mean_of(samples: impl IntoIterator<Item = f32>) -> f32 {
        let mut pace = Pace::default();
        samples.into_iter().for_each(|sample| pace.add(sample, 0.0));
        pace.mean()
    }

    #[test]
    fn one_slow_reply_is_left_out_wherever_it_comes() {
        for place in 0..4 {
            let mean = mean_of((0..4).map(|turn| if turn == place { 9e3 } else { 10.0 }));
            assert!((mean - 10.0).abs() < 0.01, "{place}: {mean}");
        }
    }

    #[test]
    fn slow_replies_that_recur_count() {
        let mean = mean_of((1..=500).map(|turn| if turn % 10 == 0 { 100.0 } else { 10.0 }));
        assert!((17.0..21.0).contains(&mean), "{mean}");
    }
}
