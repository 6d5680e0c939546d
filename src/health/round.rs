//! One round of checks on one host, and its result.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::check::AnyCheck;
use super::settings::Rules;
use crate::address::Address;
use crate::contain::contain_async;

/// How a round of checks on a host went.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CheckResult {
    /// The mean time of the round's checks, a failed one included.
    pub time: Duration,
    /// Why the round failed; `None` if every check passed.
    pub error: Option<CheckError>,
}

impl CheckResult {
    /// Whether every check of the round passed.
    pub fn passed(&self) -> bool {
        self.error.is_none()
    }
}

/// Why a health check failed. The check's own error, if it gave one, is the source.
#[derive(Clone, Debug)]
pub struct CheckError(Cause);

#[derive(Clone, Debug)]
enum Cause {
    Failed(Arc<dyn Error + Send + Sync>),
    Mishap(Mishap),
}

impl CheckError {
    /// Whether the check ran out of `check_timeout`.
    pub fn is_timeout(&self) -> bool {
        matches!(self.0, Cause::Mishap(Mishap::Timeout(_)))
    }
}

impl fmt::Display for CheckError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Failed(error) => error.fmt(f),
            Cause::Mishap(Mishap::Timeout(limit)) => write!(f, "no answer in {limit:?}"),
            Cause::Mishap(Mishap::Panic) => f.write_str("the check panicked"),
        }
    }
}

impl Error for CheckError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match &self.0 {
            Cause::Failed(error) => Some(&**error),
            Cause::Mishap(_) => None,
        }
    }
}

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
                Err(mishap) => Some(CheckError(Cause::Mishap(mishap))),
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

/// How the user's code failed to give a result.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Mishap {
    Timeout(Duration),
    Panic,
}

/// Runs the user's code for at most `limit`, and survives its panic.
pub(crate) async fn guarded<T>(
    limit: Duration,
    work: impl Future<Output = T>,
) -> Result<T, Mishap> {
    match timeout(limit, contain_async(|| work)).await {
        Ok(output) => output.ok_or(Mishap::Panic),
        Err(_) => Err(Mishap::Timeout(limit)),
    }
}
