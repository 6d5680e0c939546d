//! Active health checks: hosts are tested in the background, and rest while they fail.

mod check;
mod checker;
mod history;
#[cfg(feature = "http")]
mod http;
mod round;
mod settings;

#[cfg(feature = "http")]
pub use self::http::HttpCheck;
pub use crate::values::health_status::{CheckError, CheckResult, HealthStatus};
pub use check::HealthCheck;
pub use settings::Health;

pub(crate) use crate::values::discovery_error::BoxError;
pub(crate) use checker::{Checker, Histories};
pub(crate) use round::{Probe, guarded};
