//! Active health checks: hosts are tested in the background, and rest while they fail.

mod check;
#[cfg(feature = "http")]
mod http;
mod round;
mod settings;

#[cfg(feature = "http")]
pub use self::http::HttpCheck;
pub use check::HealthCheck;
pub use round::{CheckError, CheckResult};
pub use settings::Health;

pub(crate) use check::BoxError;
pub(crate) use round::{Mishap, Probe, guarded};
