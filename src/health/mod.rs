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
pub use check::HealthCheck;
pub use round::{CheckError, CheckResult};
pub use settings::Health;
pub use tally::HealthStatus;

pub(crate) use check::BoxError;
pub(crate) use checker::{Checker, Tallies};
pub(crate) use round::{Mishap, Probe, guarded};
