//! Checks of a host on a connection of its own, which no limit counts and no caller is lent.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{sleep, timeout};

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

/// How often a check asks whether its host is still silent: sooner than the next could be due.
const SILENCE_RECHECK: Duration = Duration::from_millis(900);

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
        let result = tokio::select! {
            biased;
            result = host.until_retired(check) => result,
            () = until_silence_ends(host, began_at) => return host.pool().check_given_up(),
        };
        match result {
            Some(Err(cause)) if shows_no_service(host, &cause) => fail(host, cause, began_at),
            Some(_) => host.pool().check_passed(),
            None => {}
        }
    });
}

/// The check can then prove nothing, and would only hold up that of a later silence.
async fn until_silence_ends<D: Driver>(host: &HostRef<D>, began_at: Nanos) {
    while host.read_pool(|pool| pool.is_silent_since(began_at)) {
        sleep(SILENCE_RECHECK).await;
    }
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
