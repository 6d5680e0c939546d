//! Calls of a driver's methods, each bounded in time and with its panics contained.

use std::sync::Arc;
use std::time::Duration;

use crate::driver::Driver;
use crate::error::Cause;
use crate::pooling::pool::DialFailure;
use crate::support::clock::timeout_awake;
use crate::support::contain::{contain, contain_async};
use crate::support::open_files;

/// The least idle time that a driver is told when its test must be thorough, as it may skip
/// the test of a connection used a moment ago.
pub(super) const CLAIMED_IDLE: Duration = Duration::from_secs(24 * 60 * 60);

/// Runs a driver's method, which `start` calls, for up to `limit`.
pub(super) async fn bounded<T, E, F: Future<Output = Result<T, E>>>(
    limit: Duration,
    start: impl FnOnce() -> F,
) -> Result<T, Cause<E>> {
    let result = timeout_awake(limit, contain_async(start)).await;
    cause_of(result.ok_or(Cause::TimedOut(limit))?)
}

/// `result` is `None` if the driver panicked.
pub(super) fn cause_of<T, E>(result: Option<Result<T, E>>) -> Result<T, Cause<E>> {
    match result {
        Some(Ok(value)) => Ok(value),
        Some(Err(error)) => Err(Cause::Driver(Arc::new(error))),
        None => Err(Cause::Panicked),
    }
}

/// Whether the cause is an error of the driver's for which `holds` is true.
fn is_error<E>(cause: &Cause<E>, holds: impl FnOnce(&E) -> bool) -> bool {
    matches!(cause, Cause::Driver(error) if contain(|| holds(error)) == Some(true))
}

/// Whether a dial or a test failed only because the server takes no more work for now.
pub(super) fn is_full<D: Driver>(driver: &D, cause: &Cause<D::Error>) -> bool {
    is_error(cause, |error| driver.is_full(error))
}

/// Whether this process has run out of descriptors or ports.
pub(super) fn lacks_sockets<D: Driver>(cause: &Cause<D::Error>) -> bool {
    is_error(cause, |error| open_files::is_shortage(error))
}

/// What a failed dial says of the next.
pub(super) fn classify_dial<D: Driver>(driver: &D, cause: &Cause<D::Error>) -> DialFailure {
    if lacks_sockets::<D>(cause) || is_full(driver, cause) {
        DialFailure::Full
    } else if matches!(cause, Cause::TimedOut(_)) {
        DialFailure::Lasting
    } else if is_error(cause, |error| driver.is_permanent(error)) {
        DialFailure::Permanent
    } else {
        DialFailure::Transient
    }
}
