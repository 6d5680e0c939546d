//! The tasks that test, reset and close a connection while no caller waits for them.

use std::time::Duration;

use tokio::time::timeout;

use super::driver_calls::bounded;
use super::lease::{Lease, Pooled};
use super::{HostRef, total_cap};
use crate::driver::Driver;
use crate::pooling::queue::{Offer, Outage};
use crate::support::contain::contain_async;
use crate::values::fault::Fault;

/// The least idle time that a driver is told when its test must be thorough, as it may skip
/// the test of a connection used a moment ago.
pub(super) const CLAIMED_IDLE: Duration = Duration::from_secs(24 * 60 * 60);

/// The routine test of a connection that was idle. It is offered again if it passes.
pub(super) fn test<D: Driver>(host: &HostRef<D>, pooled: Pooled<D>) {
    start_test(host, pooled, Duration::ZERO);
}

/// The same, for a connection or a host that is in doubt.
pub(super) fn test_thoroughly<D: Driver>(host: &HostRef<D>, pooled: Pooled<D>) {
    start_test(host, pooled, CLAIMED_IDLE);
}

fn start_test<D: Driver>(host: &HostRef<D>, pooled: Pooled<D>, least_idle: Duration) {
    let (runtime, host) = (&host.engine.runtime, host.clone());
    let mut guard = BackgroundGuard(Some(Lease { host, pooled }));
    runtime.spawn(async move {
        let Lease { host, pooled } = guard.lease()?;
        let engine = &host.engine;
        let idle = pooled.idle_time(engine.now()).max(least_idle);
        let (driver, conn, limit) = (&engine.driver, &mut pooled.conn, engine.limits.test_timeout);
        let test = bounded(limit, move || driver.test_on_borrow(conn, idle));
        let result = host.until_retired(test).await?;
        let now = engine.now();
        pooled.mark_tested(now);
        let offer = match result.err().map(|cause| host.classify_test(&cause, pooled)) {
            None | Some(Fault::Request) => {
                host.note_working(host.is_backup(&pooled.conn));
                Offer::Returned
            }
            Some(Fault::Temporary) => Offer::Doubtful,
            Some(Fault::Stale | Fault::Fatal) => {
                host.test_older(pooled.order());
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
        let Lease { host, pooled } = guard.lease()?;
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

impl<D: Driver> BackgroundGuard<D> {
    fn lease(&mut self) -> Option<&mut Lease<D>> {
        self.0.as_mut()
    }
}

impl<D: Driver> Drop for BackgroundGuard<D> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Lease::close);
    }
}

/// Closes a busy connection. It counts against the caps until that is done.
#[cold]
pub(super) fn close<D: Driver>(host: &HostRef<D>, pooled: Pooled<D>) {
    let guard = CloseGuard::begin(host);
    host.engine.runtime.spawn(async move {
        let (engine, conn) = (&guard.0.engine, pooled.into_inner().conn);
        // Either way the connection is dropped.
        let close = contain_async(|| engine.driver.close(conn));
        let _ = timeout(engine.limits.test_timeout, close).await;
        guard.finish();
    });
}

/// Frees the place of a busy connection that has left the pool for good.
pub(super) fn forget<D: Driver>(host: &HostRef<D>) {
    CloseGuard::begin(host).finish();
}

/// Holds a closing connection's place. If its task is dropped, the runtime is going: the
/// counts are put right, and nothing new is started.
struct CloseGuard<D: Driver>(HostRef<D>);

impl<D: Driver> CloseGuard<D> {
    fn begin(host: &HostRef<D>) -> Self {
        let was_counted_on = host.pool().begin_close();
        if was_counted_on {
            host.replan_waiters();
        }
        Self(host.clone())
    }

    fn finish(self) {
        let host = self.0.clone();
        drop(self);
        total_cap::use_freed_place(&host);
    }
}

impl<D: Driver> Drop for CloseGuard<D> {
    fn drop(&mut self) {
        self.0.pool().end_close();
        self.0.engine.outage(Outage::conn_closed);
        self.0.engine.free_place();
    }
}
