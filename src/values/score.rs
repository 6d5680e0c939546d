//! How well one use of a host went.

use std::fmt;
use std::time::Duration;

/// A grade from 0 (useless) to 1 (perfect), for one use of a host or for its recent uses.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Score(f64);

impl Score {
    /// The best score, 1.
    pub const UP: Self = Self(1.0);
    /// The worst score, 0.
    pub const DOWN: Self = Self(0.0);

    /// A score of `value`.
    ///
    /// # Errors
    /// When `value` is NaN or outside 0 to 1.
    pub fn new(value: f64) -> Result<Self, ScoreError> {
        if (0.0..=1.0).contains(&value) {
            Ok(Self(value.abs()))
        } else {
            Err(ScoreError(value))
        }
    }

    /// Grades a latency: 1 up to `target`, then `target / latency`.
    ///
    /// ```
    /// use std::time::Duration;
    /// use banditpool::Score;
    ///
    /// let target = Duration::from_millis(10);
    /// assert_eq!(Score::from_latency(target / 2, target), Score::UP);
    /// assert_eq!(Score::from_latency(target * 4, target).value(), 0.25);
    /// ```
    pub fn from_latency(latency: Duration, target: Duration) -> Self {
        if latency <= target {
            Self::UP
        } else {
            Self(target.div_duration_f64(latency))
        }
    }

    /// The number, from 0 to 1.
    pub const fn value(self) -> f64 {
        self.0
    }

    /// The nearest valid score; NaN gives 0.
    pub(crate) fn clamped(value: f64) -> Self {
        Self(if value > 0.0 { value.min(1.0) } else { 0.0 })
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A number that is not a [`Score`].
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("a score must be from 0 to 1, not {0}")]
pub struct ScoreError(f64);

/// Reshapes a host's decaying average before selecters and dashboards see it.
/// Any `Fn(Score) -> Score` is one.
pub trait Computer: Send + Sync + 'static {
    /// The score to use for a host whose recent uses average `average`.
    /// If it panics, `average` is used.
    fn compute(&self, average: Score) -> Score;
}

impl<F: Fn(Score) -> Score + Send + Sync + 'static> Computer for F {
    fn compute(&self, average: Score) -> Score {
        self(average)
    }
}
