//! The health check that `Health::driver` stands for.

use std::sync::{Arc, Weak};

use super::Engine;
use super::background::CLAIMED_IDLE;
use crate::driver::Driver;
use crate::driver::dial_context::DialContext;
use crate::health::{BoxError, HealthCheck};
use crate::values::address::Address;

pub(crate) struct DriverCheck<D: Driver>(pub(crate) Weak<Engine<D>>);

impl<D: Driver> HealthCheck for DriverCheck<D> {
    type Error = BoxError;

    async fn check(&self, address: &Address) -> Result<(), BoxError> {
        let engine = self.0.upgrade().ok_or("the service is closed")?;
        let dial = DialContext::for_health_check().run(engine.driver.dial(address));
        let mut conn = dial.await.0?;
        let tested = engine.driver.test_on_borrow(&mut conn, CLAIMED_IDLE).await;
        // Closed aside, since a slow goodbye is no part of the host's health.
        let closer = Arc::clone(&engine);
        engine.spawn(async move {
            let _ =
                tokio::time::timeout(closer.limits.test_timeout, closer.driver.close(conn)).await;
        });
        Ok(tested?)
    }
}
