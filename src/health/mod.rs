//! Active health checks: hosts are tested in the background, and rest while they fail.

mod check;
mod round;
mod settings;

pub use check::HealthCheck;
pub use round::{CheckError, CheckResult};
pub use settings::Health;

pub(crate) use check::BoxError;
pub(crate) use round::{Mishap, Probe, guarded};
