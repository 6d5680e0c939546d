//! Boltzmann exploration over scores. From the Go package pooly.

use super::{Choice, Selecter};
use crate::values::config::ConfigError;

/// Picks a host with probability in proportion to `weight * exp(score / temperature)`.
///
/// A host with no [score](crate::Score) ties with the best, for one request at a time.
/// Latency counts only as far as callers put it in their scores.
#[derive(Debug)]
pub struct SoftMax {
    temperature: f64,
}

impl SoftMax {
    /// Any `temperature` above 0 works. Near 0 the best host gets everything; far above 1
    /// scores hardly matter.
    pub fn new(temperature: f64) -> Self {
        Self { temperature }
    }
}

impl Selecter for SoftMax {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let best = choice.best_score();
        // Measured from the best, no exponent is positive, so nothing overflows.
        let appeal = |score: f64| ((score - best).min(0.0) / self.temperature).exp();
        choice
            .draw_by(|host| host.score_or_trial(best).map_or(0.0, appeal))
            .unwrap_or_else(|| choice.draw())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if self.temperature > 0.0 {
            return Ok(());
        }
        Err(ConfigError::setting(
            "temperature",
            "above 0",
            self.temperature,
        ))
    }
}
