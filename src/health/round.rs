//! One round of checks on one host, and its result.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::check::AnyCheck;
use super::settings::Rules;
use crate::support::clock::timeout_awake;
use crate::support::contain::contain_async;
use crate::values::address::Address;
use crate::values::health_status::{Cause, CheckError, CheckResult, Unfinished};

/// A check with the rules for running it.
#[derive(Clone)]
pub(crate) struct Probe {
    pub(super) check: Arc<dyn AnyCheck>,
    pub(crate) rules: Rules,
}

impl Probe {
    /// Runs a round, which ends at its first failure.
    pub(crate) async fn round(&self, address: &Address) -> CheckResult {
        let (mut spent, mut checks) = (Duration::ZERO, 0);
        loop {
            let began = Instant::now();
            let error = match guarded(self.rules.check_timeout, self.check.run(address)).await {
                Ok(Ok(())) => None,
                Ok(Err(error)) => Some(CheckError(Cause::Failed(error.into()))),
                Err(unfinished) => Some(CheckError(Cause::Unfinished(unfinished))),
            };
            spent += began.elapsed();
            checks += 1;
            if error.is_some() || checks >= self.rules.checks_per_round {
                let time = spent / checks;
                return CheckResult { time, error };
            }
            sleep(self.rules.check_delay).await;
        }
    }
}

/// Runs the user's code for at most `limit`, and survives its panic.
///
/// Time for which our own process stood still is not held against it.
pub(crate) async fn guarded<T>(
    limit: Duration,
    work: impl Future<Output = T>,
) -> Result<T, Unfinished> {
    let ended = timeout_awake(limit, contain_async(|| work)).await;
    (ended.ok_or(Unfinished::Timeout(limit))?).ok_or(Unfinished::Panic)
}
