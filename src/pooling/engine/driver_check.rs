//! Checks of a host on a connection of its own, which no limit counts and no caller is lent.

use std::sync::{Arc, Weak};

use tokio::time::timeout;

use super::dial::note_role;
use super::driver_calls::{CLAIMED_IDLE, bounded, classify_dial};
use super::shared::{Engine, HostRef};
use crate::driver::Driver;
use crate::driver::dial_context::DialContext;
use crate::error::{Cause, Step};
use crate::health::{BoxError, HealthCheck};
use crate::pooling::pool::DialFailure;
use crate::support::clock::Nanos;
use crate::support::contain::contain_async;
use crate::values::address::Address;

/// The health check that `Health::driver` stands for.
pub(crate) struct DriverCheck<D: Driver>(pub(crate) Weak<Engine<D>>);

impl<D: Driver> HealthCheck for DriverCheck<D> {
    type Error = BoxError;

    async fn check(&self, address: &Address) -> Result<(), BoxError> {
        let engine = self.0.upgrade().ok_or("the service is closed")?;
        Ok(dial_and_test(&engine, address).await?)
    }
}

async fn dial_and_test<D: Driver>(
    engine: &Arc<Engine<D>>,
    address: &Address,
) -> Result<(), D::Error> {
    let hosts = Arc::downgrade(engine);
    let dial = DialContext::for_health_check(hosts).run(engine.driver.dial(address));
    let (result, report) = dial.await;
    if let Some(record) = engine.roster.record_of(address) {
        note_role(engine, &record, result.is_ok(), report);
    }
    let mut conn = result?;
    let tested = engine.driver.test_on_borrow(&mut conn, CLAIMED_IDLE).await;
    // Closed aside, since a slow goodbye is no part of the host's health.
    let closer = Arc::clone(engine);
    engine.spawn(async move {
        let close = contain_async(|| closer.driver.close(conn));
        let _ = timeout(closer.limits.test_timeout, close).await;
    });
    tested
}

/// Finds out whether a host that has all its connections lent is only busy, or has hung.
pub(super) fn check_silent_host<D: Driver>(host: &HostRef<D>, began_at: Nanos) {
    let checked = host.clone();
    host.engine.spawn(async move {
        let (host, engine) = (&checked, &checked.engine);
        let check = || dial_and_test(engine, &host.record.address);
        let check = bounded(engine.limits.dial_timeout, check);
        match host.until_retired(check).await {
            Some(Err(cause)) if shows_no_service(host, &cause) => fail(host, cause, began_at),
            Some(_) => host.pool().check_passed(),
            None => {}
        }
    });
}

/// A server that has no room, or refuses our password, has answered, and may be serving the
/// connections that it has.
fn shows_no_service<D: Driver>(host: &HostRef<D>, cause: &Cause<D::Error>) -> bool {
    match classify_dial(&host.engine.driver, cause) {
        DialFailure::Full | DialFailure::Permanent => false,
        DialFailure::Transient | DialFailure::Lasting => !matches!(cause, Cause::Panicked),
    }
}

fn fail<D: Driver>(host: &HostRef<D>, cause: Cause<D::Error>, began_at: Nanos) {
    let (engine, now) = (&host.engine, host.engine.now());
    let error = Step::Dial.failed(cause.clone());
    let mut rng = engine.roster.rng_source.rng();
    let has_hung = (host.pool()).check_failed(cause, began_at, now, &engine.limits, &mut rng);
    if has_hung {
        host.note_error(&error);
    }
}
