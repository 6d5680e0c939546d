//! The tasks that test, reset and close a connection while no caller waits for them.

use tokio::time::timeout;

use super::driver_calls::{CLAIMED_IDLE, bounded};
use super::shared::{HostRef, Lease, Pooled};
use crate::driver::Driver;
use crate::pooling::pool::Test;
use crate::pooling::queue::Offer;
use crate::support::contain::contain_async;
use crate::values::fault::Fault;

/// Tests a connection that was idle, and offers it again if it passes.
pub(super) fn test<D: Driver>(lease: Lease<D>, kind: Test) {
    let runtime = lease.host.engine.runtime.clone();
    let mut guard = BackgroundGuard(Some(lease));
    runtime.spawn(async move {
        let Lease { host, pooled } = guard.0.as_mut()?;
        let engine = &host.engine;
        let mut idle = pooled.idle_time(engine.now());
        if kind == Test::Thorough {
            idle = idle.max(CLAIMED_IDLE);
        }
        let (driver, conn, limit) = (&engine.driver, &mut pooled.conn, engine.limits.test_timeout);
        let test = bounded(limit, move || driver.test_on_borrow(conn, idle));
        let result = host.until_retired(test).await?;
        let now = engine.now();
        pooled.mark_tested(now);
        let offer = match result.err().map(|cause| host.classify_test(&cause, pooled)) {
            None | Some(Fault::Request) => {
                host.note_working(&pooled.conn);
                Offer::Returned
            }
            Some(Fault::Temporary) => Offer::Doubtful,
            Some(Fault::Stale | Fault::Fatal) => {
                host.pool().test_older_than(pooled.order());
                return None;
            }
        };
        guard.0.take()?.offer(offer, false, now);
        Some(())
    });
}

/// Resets a returned connection, and offers it again if that works.
pub(super) fn reset<D: Driver>(lease: Lease<D>, offer: Offer) {
    let runtime = lease.host.engine.runtime.clone();
    let mut guard = BackgroundGuard(Some(lease));
    runtime.spawn(async move {
        let Lease { host, pooled } = guard.0.as_mut()?;
        let engine = &host.engine;
        let (driver, conn) = (&engine.driver, &mut pooled.conn);
        let reset = bounded(engine.limits.test_timeout, move || driver.reset(conn));
        host.until_retired(reset).await?.ok()?;
        let now = engine.now();
        guard.0.take()?.offer(offer, true, now);
        Some(())
    });
}

/// Holds a connection during a test or a reset, and closes it unless that succeeds.
struct BackgroundGuard<D: Driver>(Option<Lease<D>>);

impl<D: Driver> Drop for BackgroundGuard<D> {
    fn drop(&mut self) {
        if let Some(lease) = self.0.take() {
            lease.close();
        }
    }
}

/// Closes a connection that its pool counts as closing.
pub(super) fn close<D: Driver>(host: &HostRef<D>, pooled: Pooled<D>) {
    let guard = CloseGuard {
        host: host.clone(),
        has_run: false,
    };
    host.engine.runtime.spawn(guard.run(pooled));
}

/// Holds a closing connection's place. If it is dropped before it has run, the runtime is going.
struct CloseGuard<D: Driver> {
    host: HostRef<D>,
    has_run: bool,
}

impl<D: Driver> CloseGuard<D> {
    async fn run(mut self, pooled: Pooled<D>) {
        let (engine, conn) = (&self.host.engine, pooled.into_inner().conn);
        // Either way the connection is dropped.
        let close = contain_async(|| engine.driver.close(conn));
        let _ = timeout(engine.limits.test_timeout, close).await;
        self.has_run = true;
    }
}

impl<D: Driver> Drop for CloseGuard<D> {
    fn drop(&mut self) {
        self.host.pool().end_close(self.has_run);
    }
}
