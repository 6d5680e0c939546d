//! From a host's rounds of checks to a verdict. No I/O.

use std::collections::VecDeque;
use std::time::Duration;

use super::settings::Rules;
use crate::values::health_status::{CheckResult, HealthStatus};

const ROUNDS_KEPT: usize = 10;

#[derive(Debug, Default)]
pub(super) struct History {
    results: VecDeque<CheckResult>,
    pub(super) is_up: bool,
    /// Rounds in a row that went against `is_up`.
    contrary_rounds: u32,
}

impl History {
    pub(super) fn add(&mut self, result: CheckResult, rules: &Rules) {
        let needed = match self.is_up {
            _ if self.results.is_empty() => 1,
            true => rules.down_after,
            false => rules.up_after,
        };
        self.contrary_rounds = if result.passed() == self.is_up {
            0
        } else {
            self.contrary_rounds + 1
        };
        if self.contrary_rounds >= needed {
            self.is_up = result.passed();
            self.contrary_rounds = 0;
        }
        if self.results.len() == ROUNDS_KEPT {
            self.results.pop_front();
        }
        self.results.push_back(result);
    }

    /// The mean time of the checks that passed. A quick failure says nothing of latency.
    pub(super) fn latency(&self) -> Option<Duration> {
        mean_time(self.results.iter().filter(|result| result.passed()))
    }

    pub(super) fn status(&self) -> HealthStatus {
        HealthStatus {
            is_up: self.is_up,
            results: self.results.iter().cloned().collect(),
            mean_time: mean_time(self.results.iter()).unwrap_or_default(),
        }
    }
}

fn mean_time<'a>(results: impl Iterator<Item = &'a CheckResult>) -> Option<Duration> {
    let add = |(sum, count), result: &CheckResult| (sum + result.time, count + 1);
    let (sum, count) = results.fold((Duration::ZERO, 0), add);
    sum.checked_div(count)
}
