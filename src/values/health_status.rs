//! The results of health checks, as a status shows them.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// How a host's checks stand, as part of its [`HostStatus`](crate::HostStatus).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HealthStatus {
    /// Whether the checks let the host have requests. It may be out for other reasons.
    pub is_up: bool,
    /// The last rounds, oldest first: at least one, and at most ten.
    pub results: Vec<CheckResult>,
    /// The mean time of a check over those rounds, failed ones included.
    pub mean_time: Duration,
}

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
pub struct CheckError(pub(crate) Cause);

#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Failed(Arc<dyn Error + Send + Sync>),
    Unfinished(Unfinished),
}

impl CheckError {
    /// Whether the check ran out of `check_timeout`.
    pub fn is_timeout(&self) -> bool {
        matches!(self.0, Cause::Unfinished(Unfinished::Timeout(_)))
    }
}

impl fmt::Display for CheckError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Failed(error) => error.fmt(f),
            Cause::Unfinished(Unfinished::Timeout(limit)) => write!(f, "no answer in {limit:?}"),
            Cause::Unfinished(Unfinished::Panic) => f.write_str("the check panicked"),
        }
    }
}

impl Error for CheckError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match &self.0 {
            Cause::Failed(error) => Some(&**error),
            Cause::Unfinished(_) => None,
        }
    }
}

/// How the user's code failed to give a result.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Unfinished {
    Timeout(Duration),
    Panic,
}
