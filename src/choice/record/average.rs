//! pooly's decaying average: 60 buckets, weighted linearly by recency.
//!
//! A bucket's weight is its place in the span from the oldest feedback in the window to
//! now. An empty bucket carries no weight, so silence does not pull a score toward 0.5.

use crate::support::clock::Nanos;

pub(crate) const BUCKETS: u64 = 60;

#[derive(Debug)]
pub(crate) struct Average {
    /// The bucket being filled stays inline, so that most feedback touches nothing else.
    sum: f64,
    count: u64,
    ends_at: Nanos,
    /// Means of finished buckets, by number modulo `BUCKETS`; NaN for an empty one.
    finished: Box<[f32; BUCKETS as usize]>,
}

impl Default for Average {
    fn default() -> Self {
        Self {
            sum: 0.0,
            count: 0,
            ends_at: 0,
            finished: Box::new([f32::NAN; BUCKETS as usize]),
        }
    }
}

impl Average {
    #[inline]
    pub(crate) fn add(&mut self, score: f64, now: Nanos, width: Nanos) {
        if now >= self.ends_at {
            self.advance(now, width);
        }
        self.sum += score;
        self.count += 1;
    }

    #[cold]
    fn advance(&mut self, now: Nanos, width: Nanos) {
        let next = now / width;
        if let Some(open) = (self.ends_at / width).checked_sub(1) {
            self.finished[(open % BUCKETS) as usize] = (self.sum / self.count as f64) as f32;
            for skipped in (open + 1..=next).take(BUCKETS as usize) {
                self.finished[(skipped % BUCKETS) as usize] = f32::NAN;
            }
        }
        self.sum = 0.0;
        self.count = 0;
        self.ends_at = (next + 1) * width;
    }

    /// `None` when no feedback lies in the window.
    pub(crate) fn value(&self, now: Nanos, width: Nanos) -> Option<f64> {
        let open = (self.ends_at / width).checked_sub(1)?;
        let oldest = (now / width).max(open).saturating_sub(BUCKETS - 1);
        let means = (oldest..=open).map(|bucket| {
            if bucket == open {
                self.sum / self.count as f64
            } else {
                f64::from(self.finished[(bucket % BUCKETS) as usize])
            }
        });
        let (total, weights) = means
            .skip_while(|mean| mean.is_nan())
            .zip(1u32..)
            .filter(|(mean, _)| !mean.is_nan())
            .fold((0.0, 0u32), |(total, weights), (mean, weight)| {
                (total + mean * f64::from(weight), weights + weight)
            });
        (weights > 0).then(|| total / f64::from(weights))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WIDTH: Nanos = 10;

    fn average_at(now: Nanos, feedback: &[(Nanos, f64)]) -> Option<f64> {
        let mut average = Average::default();
        for &(at, score) in feedback {
            average.add(score, at, WIDTH);
        }
        let value = average.value(now, WIDTH)?;
        Some((value * 1e6).round() / 1e6)
    }

    #[test]
    fn three_buckets_in_a_row_weigh_one_two_three() {
        for start in [0, 570, 590, 12_340] {
            let feedback = [(start, 0.6), (start + 10, 0.3), (start + 20, 1.0)];
            assert_eq!(average_at(start + 25, &feedback), Some(0.7));
        }
    }

    #[test]
    fn a_bucket_is_the_mean_of_its_feedback() {
        assert_eq!(average_at(9, &[(1, 0.0), (2, 1.0), (3, 0.5)]), Some(0.5));
    }

    #[test]
    fn empty_buckets_carry_no_weight() {
        assert_eq!(average_at(500, &[(0, 0.9)]), Some(0.9));
        assert_eq!(average_at(30, &[(0, 0.0), (30, 1.0)]), Some(0.8));
    }

    #[test]
    fn feedback_leaves_the_window_after_sixty_buckets() {
        assert_eq!(average_at(0, &[]), None);
        assert_eq!(average_at(599, &[(0, 0.2)]), Some(0.2));
        assert_eq!(average_at(600, &[(0, 0.2)]), None);
        for later in [610, 620, 1_210, 9_000] {
            let feedback = [(0, 0.2), (10, 0.2), (later, 1.0)];
            assert_eq!(average_at(later, &feedback), Some(1.0));
        }
    }
}
