//! How much a host fails or displeases its callers, as a range that allows for chance.
//!
//! A failure does harm 1, and a success the square of what its score lacks. A pick
//! penalises a host only as far as its least likely harm exceeds another's greatest, so a
//! fault that all hosts share moves no traffic.

/// The uses that the mean remembers.
const MEMORY: f32 = 256.0;
/// The same for the mean that tells how bad the latest spell was.
const SPELL_MEMORY: f32 = 16.0;
/// How many standard errors the range reaches to each side of the mean.
const CONFIDENCE: f32 = 1.5;
/// The harm that a host with a short record is assumed to have had besides.
const PRIOR: f32 = 0.25;
/// Less harm than this in all is rounded to none.
const NEGLIGIBLE: f32 = 1e-3;
/// A use that did this much harm is as bad as a failure.
const TOTAL: f32 = 0.95;
/// The most good uses in a row that a host needs to be trusted again.
const LONGEST_PROOF: f32 = 12.0;

#[derive(Debug, Default)]
pub(super) struct Harm {
    weight: f32,
    sum: f32,
    squares: f32,
    spell: f32,
    /// Failures in a row.
    streak: u8,
    /// The good uses in a row that would still be needed to suggest a recovery.
    proof_due: f32,
}

/// The harm of a successful use with this score.
#[inline]
pub(crate) fn harm_of(score: f64) -> f32 {
    let shortfall = 1.0 - score as f32;
    shortfall * shortfall
}

impl Harm {
    #[inline]
    pub(super) fn add(&mut self, harm: f32) {
        const KEPT: f32 = 1.0 - 1.0 / MEMORY;
        self.weight = self.weight * KEPT + 1.0;
        if harm + self.sum < NEGLIGIBLE {
            *self = Self {
                weight: self.weight,
                ..Self::default()
            };
            return;
        }
        self.sum = self.sum * KEPT + harm;
        self.squares = self.squares * KEPT + harm * harm;
        self.spell += (harm - self.spell) / SPELL_MEMORY;
        self.streak = if harm >= TOTAL {
            self.streak.saturating_add(1)
        } else {
            0
        };
        let mean = self.sum / self.weight;
        self.proof_due = match harm < mean / 2.0 {
            true => (self.proof_due - 1.0).max(0.0),
            // Twice the uses that it took to do a failure's worth of harm.
            false => (2.0 / mean.max(self.spell)).min(LONGEST_PROOF),
        };
    }

    #[inline]
    pub(super) fn streak(&self) -> u8 {
        self.streak
    }

    /// Whether the record is clean, and as long as it can get.
    pub(super) fn is_spotless(&self) -> bool {
        self.sum == 0.0 && self.weight > 0.9 * MEMORY
    }

    /// The least and the greatest that the mean harm is likely to be.
    #[inline]
    pub(super) fn range(&self) -> (f32, f32) {
        if self.sum == 0.0 {
            return (0.0, PRIOR / (self.weight + PRIOR));
        }
        let spread = (self.squares - self.sum * self.sum / self.weight).max(0.0);
        let margin = CONFIDENCE * spread.sqrt();
        let one_mishap = self.squares / self.sum;
        let least = (self.sum - one_mishap - margin).max(0.0) / self.weight;
        let greatest = (self.sum + margin + PRIOR) / (self.weight + PRIOR);
        // A host in mid-streak is no standard for the others.
        let streak = f32::from(self.streak.saturating_sub(1));
        let greatest = greatest.max(streak / (streak + 2.0)).min(1.0);
        (if self.proof_due > 0.0 { least } else { 0.0 }, greatest)
    }

    /// Whether the latest use was a good one, for a host with this record.
    pub(super) fn is_improvement(&self, harm: f32) -> bool {
        harm * self.weight < self.sum / 2.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(uses: impl IntoIterator<Item = f32>) -> Harm {
        let mut harm = Harm::default();
        uses.into_iter().for_each(|one| harm.add(one));
        harm
    }

    #[test]
    fn one_failure_proves_nothing() {
        for successes in [0, 1, 10, 1000] {
            let uses = std::iter::repeat_n(0.0, successes).chain([1.0]);
            assert_eq!(after(uses).range().0, 0.0);
        }
    }

    #[test]
    fn the_range_holds_the_true_rate_and_narrows() {
        let range = |uses| after((1..=uses).map(|turn| f32::from(turn % 5 == 0))).range();
        let (early, late) = (range(20), range(2000));
        assert!(early.0 < late.0 && late.0 < 0.2, "{early:?} {late:?}");
        assert!(0.2 < late.1 && late.1 < early.1, "{early:?} {late:?}");
    }

    #[test]
    fn a_few_successes_end_a_long_outage() {
        let least = |successes| {
            after([vec![1.0; 500], vec![0.0; successes]].concat())
                .range()
                .0
        };
        assert!(least(1) > 0.9);
        assert_eq!(least(3), 0.0);
    }
}
