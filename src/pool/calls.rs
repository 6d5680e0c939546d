//! A driver's async methods, each bounded in time and with its panics contained.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::timeout;

use crate::address::Address;
use crate::contain::{contain, contain_async};
use crate::driver::Driver;
use crate::error::Cause;

#[inline]
fn cause_of<T, E>(result: Option<Result<T, E>>) -> Result<T, Cause<E>> {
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

/// A driver's test, pinned by the caller; `None` if it panicked before it could be polled.
pub(crate) struct Test<'a, F>(pub(crate) Pin<&'a mut Option<F>>);

impl<F: Future<Output = Result<(), E>>, E> Future for Test<'_, F> {
    type Output = Result<(), Cause<E>>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match contain(|| Some(self.0.as_mut().as_pin_mut()?.poll(cx))).flatten() {
            Some(progress) => progress.map(|result| cause_of(Some(result))),
            None => Poll::Ready(Err(Cause::Panicked)),
        }
    }
}

impl<F> Drop for Test<'_, F> {
    #[inline]
    fn drop(&mut self) {
        contain(|| self.0.set(None));
    }
}
