//! The best-scored host, and now and then any other. From the Go package pooly.

use super::{Choice, Selecter};
use crate::values::config::{ConfigError, within};

/// Picks the host with the best [score](crate::Score), except for a share `epsilon` of
/// requests, which go to any host.
///
/// Ties and exploration follow the hosts' weights. A host with no score ties with the best,
/// for one request at a time. Latency counts only as far as callers put it in their scores.
#[derive(Debug)]
pub struct EpsilonGreedy {
    epsilon: f64,
}

impl EpsilonGreedy {
    /// Explores with probability `epsilon`, from 0 to 1.
    pub fn new(epsilon: f64) -> Self {
        Self { epsilon }
    }
}

impl Selecter for EpsilonGreedy {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        if choice.random() < self.epsilon {
            return choice.draw();
        }
        let best = choice.best_score();
        choice
            .draw_by(|host| f64::from(host.score_or_trial(best) >= Some(best)))
            .unwrap_or_else(|| choice.draw())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        within("epsilon", self.epsilon, 0.0..=1.0)
    }
}
