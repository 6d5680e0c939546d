//! A service's allowance for running operations again.

use super::hedge::Hedger;
use crate::values::budget::RetryBudget;
use crate::values::config::{ConfigError, within};

pub(crate) struct RepeatSettings {
    pub(crate) retry_budget: RetryBudget,
    pub(crate) hedge_percentile: f64,
    pub(crate) hedge_budget: f64,
}

impl Default for RepeatSettings {
    fn default() -> Self {
        Self {
            retry_budget: RetryBudget::default(),
            hedge_percentile: 0.97,
            hedge_budget: 0.05,
        }
    }
}

impl RepeatSettings {
    pub(crate) fn build(self) -> Result<Repeats, ConfigError> {
        within("hedge_percentile", self.hedge_percentile, 0.5..=0.999)?;
        within("hedge_budget", self.hedge_budget, 0.0..=1.0)?;
        Ok(Repeats {
            retry_budget: self.retry_budget,
            hedger: Hedger::new(self.hedge_percentile, self.hedge_budget),
        })
    }
}

pub(crate) struct Repeats {
    pub(super) retry_budget: RetryBudget,
    pub(super) hedger: Hedger,
}
