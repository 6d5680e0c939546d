//! The driver's test of a connection that is about to be lent.
//!
//! A test runs in its caller's task, but it owns the connection and lives in a box. So when the
//! caller leaves, the test can move to a task of its own and finish, and a sound connection is
//! not closed for a hurried caller's sake. Each connection keeps its box from test to test.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::driver_calls::cause_of;
use super::reusable::reusable;
use super::shared::{Lease, Tested, Tester};
use crate::driver::{Driver, has_own_test};
use crate::error::Cause;
use crate::pooling::pool::Limits;
use crate::support::clock::timeout_awake;
use crate::support::contain::contain_async;

/// `None` if connections are lent untested.
pub(super) fn new<D: Driver>(limits: &Limits) -> Option<Tester<D>> {
    let start = |(lease, idle)| run(TestGuard(Some(lease)), idle);
    (limits.test_on_borrow && has_own_test::<D>()).then(|| reusable(start))
}

async fn run<D: Driver>(mut guard: TestGuard<D>, idle: Duration) -> Tested<D> {
    let Lease { host, pooled } = guard.0.as_mut()?;
    let (driver, limit) = (&host.engine.driver, host.engine.limits.test_timeout);
    let result = {
        let conn = &mut pooled.conn;
        let mut test = pin!(contain_async(move || driver.test_on_borrow(conn, idle)));
        // Most tests end at once, and need no timer.
        match poll_fn(|cx| Poll::Ready(test.as_mut().poll(cx))).await {
            Poll::Ready(result) => cause_of(result),
            Poll::Pending => {
                let ended = Box::pin(host.until_retired(timeout_awake(limit, test))).await?;
                ended.map_or(Err(Cause::TimedOut(limit)), cause_of)
            }
        }
    };
    Some((guard.0.take()?, result))
}

/// Holds a connection during its test. If the test is dropped, as with its runtime, it may have
/// left half an exchange, so the connection is closed.
struct TestGuard<D: Driver>(Option<Lease<D>>);

impl<D: Driver> Drop for TestGuard<D> {
    fn drop(&mut self) {
        if let Some(lease) = self.0.take() {
            lease.cancel_use();
            lease.close();
        }
    }
}
