//! Seeded draws, and the comparison of two runs.

use std::fmt::Debug;
use std::ops::Range;

/// SplitMix64.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = self.0;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((bits ^ (bits >> 31)) % bound as u64) as usize
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }
}

pub fn seeds(default: u64) -> Range<u64> {
    0..std::env::var("SEEDS").map_or(default, |count| count.parse().unwrap())
}

/// Collects the seeds on which the two pools differ.
#[derive(Default)]
pub struct Differences(Vec<String>);

impl Differences {
    /// Each run has a result for each step, and then the final data.
    pub fn compare(&mut self, seed: u64, steps: &[impl Debug], ours: &[String], theirs: &[String]) {
        assert_eq!(ours.len(), steps.len() + 1);
        assert_eq!(theirs.len(), steps.len() + 1);
        if let Some(at) = (0..ours.len()).find(|&at| ours[at] != theirs[at]) {
            let recent = &steps[at.saturating_sub(2)..steps.len().min(at + 1)];
            self.0.push(format!(
                "seed {seed}, step {at}, after {recent:?}\n  ours:   {:.300}\n  theirs: {:.300}",
                ours[at], theirs[at]
            ));
        }
    }

    pub fn assert_none(self) {
        let Self(found) = self;
        assert!(
            found.is_empty(),
            "{} seeds differ:\n{}",
            found.len(),
            found.join("\n")
        );
    }
}
