//! Checks on settings, and the error that they give.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::support::clock::YEAR;

use tokio::runtime::Handle;

use crate::support::contain::contain;
use crate::values::address::AddressError;

/// A setting or a change of hosts that was refused. Nothing was changed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// A value makes no sense.
    #[error("{setting} must be {valid}, not {value}")]
    #[non_exhaustive]
    Setting {
        /// The name of the method that took the value.
        setting: &'static str,
        /// The values that it takes.
        valid: String,
        /// The value given.
        value: String,
    },
    /// A host's address could not be read.
    #[error(transparent)]
    Address(#[from] AddressError),
    /// There would be more hosts than `max_hosts` allows.
    #[error("too many hosts: max_hosts is {limit}")]
    #[non_exhaustive]
    TooManyHosts {
        /// The most hosts allowed.
        limit: usize,
    },
    /// Background work needs a tokio runtime with its timer on, and there is none.
    #[error(
        "no tokio runtime with a timer is running on this thread: call build() from async code, \
         or after Runtime::enter(), on a runtime built with enable_all()"
    )]
    NoRuntime,
    /// The service has been closed.
    #[error("the service is closed")]
    Closed,
}

impl ConfigError {
    /// Says that `setting` must be `valid` ("from 0 to 1") and not `value`.
    pub fn setting(setting: &'static str, valid: impl Into<String>, value: impl Debug) -> Self {
        Self::Setting {
            setting,
            valid: valid.into(),
            value: format!("{value:?}"),
        }
    }
}

/// Checks that `value` lies in `range`. NaN never does.
pub(crate) fn within<T: PartialOrd + Debug>(
    setting: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), ConfigError> {
    if range.contains(&value) {
        return Ok(());
    }
    let valid = format!("from {:?} to {:?}", range.start(), range.end());
    Err(ConfigError::setting(setting, valid, value))
}

/// Checks that `value` is at least `least` and at most a year.
pub(crate) fn at_least(
    setting: &'static str,
    value: Duration,
    least: Duration,
) -> Result<(), ConfigError> {
    within(setting, value, least..=YEAR)
        .map_err(|_| ConfigError::setting(setting, format!("from {least:?} to 365 days"), value))
}

/// Checks a duration that a timer will wait for; tokio's timers count whole milliseconds.
pub(crate) fn timer(setting: &'static str, value: Duration) -> Result<(), ConfigError> {
    at_least(setting, value, Duration::from_millis(1))
}

/// The runtime that background work will run on.
pub(crate) fn current_runtime() -> Result<Handle, ConfigError> {
    let runtime = Handle::try_current().map_err(|_| ConfigError::NoRuntime)?;
    // tokio can only tell that its timer is off by panicking.
    contain(|| drop(tokio::time::sleep(Duration::ZERO))).ok_or(ConfigError::NoRuntime)?;
    Ok(runtime)
}
