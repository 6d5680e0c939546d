//! Active health checks: hosts are tested in the background, and rest while they fail.

mod check;
mod checker;
#[cfg(feature = "http")]
mod http;
mod round;
mod settings;
mod tally;

#[cfg(feature = "http")]
pub use self::http::HttpCheck;
pub use crate::health_status::{CheckError, CheckResult, HealthStatus};
pub use check::HealthCheck;
pub use settings::Health;

pub(crate) use crate::discovery_error::BoxError;
pub(crate) use checker::{Checker, Tallies};
pub(crate) use round::{Probe, guarded};
