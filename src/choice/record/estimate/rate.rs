//! How often something bad happens at one host, as a range that allows for chance.
//!
//! A pick holds a rate against a host only as far as its least exceeds another host's greatest,
//! so what all hosts share moves no traffic. One bad use never lifts the least above 0.

use crate::choice::record::tuning;

/// A smaller sum is rounded to none, which keeps clear of slow subnormal numbers.
const NEGLIGIBLE: f32 = 1e-3;

/// The decaying mean of samples from 0 (good) to 1.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rate {
    weight: f32,
    sum: f32,
    squares: f32,
    /// The chance that the mean would have broken the present run of good samples.
    recovery: f32,
}

impl Rate {
    /// Adds a sample, and tells whether it was a good one for a host with this rate.
    pub(super) fn add(&mut self, sample: f32) -> bool {
        let kept = 1.0 - 1.0 / tuning::RATE_MEMORY;
        self.weight = self.weight * kept + 1.0;
        if self.sum + sample < NEGLIGIBLE {
            self.sum = 0.0;
            self.squares = 0.0;
            return true;
        }
        self.sum = self.sum * kept + sample;
        self.squares = self.squares * kept + sample * sample;
        let mean = self.mean();
        let is_good = sample < mean / 2.0;
        self.recovery = if is_good {
            self.recovery + (1.0 - self.recovery) * mean
        } else {
            0.0
        };
        is_good
    }

    /// Adds so many samples of 0.
    pub(super) fn add_good(&mut self, count: u32) {
        if count > 0 {
            let count = count.min(i32::MAX as u32) as i32;
            let kept = (1.0 - 1.0 / tuning::RATE_MEMORY).powi(count);
            self.weight = self.weight * kept + (1.0 - kept) * tuning::RATE_MEMORY;
            self.sum *= kept;
            self.squares *= kept;
        }
    }

    /// How many bad uses it remembers.
    pub(super) fn sum(&self) -> f32 {
        self.sum
    }

    pub(super) fn mean(&self) -> f32 {
        self.sum / self.weight.max(1.0)
    }

    /// The least and the greatest that the rate is likely to be.
    pub(super) fn range(&self) -> (f32, f32) {
        // The greatest supposes that the next sample is bad, so a short record sets no standard.
        if self.sum == 0.0 {
            return (0.0, 1.0 / (self.weight + 1.0));
        }
        let spread = (self.squares - self.sum * self.sum / self.weight).max(0.0);
        let margin = tuning::CONFIDENCE * spread.sqrt();
        let one_bad_use = self.squares / self.sum;
        let mut least = (self.sum - one_bad_use - margin).max(0.0) / self.weight;
        if 1.0 - self.recovery < tuning::RECOVERY_CHANCE {
            least = 0.0;
        }
        let greatest = (self.sum + margin + 1.0) / (self.weight + 1.0);
        (least, greatest.min(1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(samples: impl IntoIterator<Item = f32>) -> (f32, f32) {
        let mut rate = Rate::default();
        for sample in samples {
            rate.add(sample);
        }
        rate.range()
    }

    #[test]
    fn one_bad_use_proves_nothing() {
        for successes in [0, 1, 10, 1000] {
            assert_eq!(
                range(std::iter::repeat_n(0.0, successes).chain([1.0])).0,
                0.0
            );
        }
    }

    #[test]
    fn the_range_holds_the_true_rate_and_narrows() {
        let range = |uses| range((1..=uses).map(|turn| f32::from(turn % 5 == 0)));
        let (early, late) = (range(20), range(2000));
        assert!(early.0 < late.0 && late.0 < 0.2, "{early:?} {late:?}");
        assert!(0.2 < late.1 && late.1 < early.1, "{early:?} {late:?}");
    }

    #[test]
    fn a_run_of_successes_sets_the_rate_aside_until_the_next_failure() {
        let least = |end: &[f32]| range([&[1.0, 0.0].repeat(200), end].concat()).0;
        assert!(least(&[0.0]) > 0.4);
        assert_eq!(least(&[0.0; 5]), 0.0);
        assert!(least(&[0.0, 0.0, 0.0, 0.0, 0.0, 1.0]) > 0.4);
    }
}
