//! A driver's async methods, each bounded in time and with its panics contained.

use std::sync::Arc;
use std::time::Duration;

use crate::error::Cause;
use crate::support::clock::timeout_awake;
use crate::support::contain::contain_async;

/// Runs a driver's method, which `start` calls, for up to `limit`.
pub(super) async fn bounded<T, E, F: Future<Output = Result<T, E>>>(
    limit: Duration,
    start: impl FnOnce() -> F,
) -> Result<T, Cause<E>> {
    let result = timeout_awake(limit, contain_async(start)).await;
    cause_of(result.ok_or(Cause::TimedOut(limit))?)
}

/// `result` is `None` if the driver panicked.
#[inline]
pub(super) fn cause_of<T, E>(result: Option<Result<T, E>>) -> Result<T, Cause<E>> {
    (result.ok_or(Cause::Panicked)?).map_err(|error| Cause::Driver(Arc::new(error)))
}
