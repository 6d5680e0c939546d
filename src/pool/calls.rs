//! A driver's async methods, each bounded in time and with its panics contained.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::timeout;

use crate::address::Address;
use crate::contain::contain_async;
use crate::driver::Driver;
use crate::error::Cause;

#[inline]
pub(crate) fn cause_of<T, E>(result: Option<Result<T, E>>) -> Result<T, Cause<E>> {
    result
        .ok_or(Cause::Panicked)?
        .map_err(|error| Cause::Driver(Arc::new(error)))
}

pub(crate) async fn dial<D: Driver>(
    driver: &D,
    address: &Address,
    limit: Duration,
) -> Result<D::Conn, Cause<D::Error>> {
    let dial = timeout(limit, contain_async(|| driver.dial(address)));
    cause_of(dial.await.map_err(|_| Cause::TimedOut(limit))?)
}

pub(crate) async fn test<D: Driver>(
    driver: &D,
    conn: &mut D::Conn,
    idle: Duration,
    limit: Duration,
) -> Result<(), Cause<D::Error>> {
    let test = timeout(limit, contain_async(|| driver.test_on_borrow(conn, idle)));
    cause_of(test.await.map_err(|_| Cause::TimedOut(limit))?)
}

pub(crate) async fn close<D: Driver>(driver: &D, conn: D::Conn, limit: Duration) {
    // Either way the connection is dropped.
    let _ = timeout(limit, contain_async(|| driver.close(conn))).await;
}

/// Polls `work` once.
#[inline]
pub(crate) async fn poll_once<F: Future>(work: F) -> Poll<F::Output> {
    let mut work = pin!(work);
    poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await
}
