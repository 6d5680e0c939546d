//! The health check that `Health::driver` stands for.

use std::sync::{Arc, Weak};

use super::inspect::CLAIMED_IDLE;
use super::shared::Shared;
use crate::address::Address;
use crate::driver::Driver;
use crate::health::{BoxError, HealthCheck};

pub(super) struct DriverCheck<D: Driver>(pub(super) Weak<Shared<D>>);

impl<D: Driver> HealthCheck for DriverCheck<D> {
    type Error = BoxError;

    async fn check(&self, address: &Address) -> Result<(), BoxError> {
        let shared = self.0.upgrade().ok_or("the service is closed")?;
        let mut conn = shared.driver.dial(address).await?;
        let tested = shared.driver.test_on_borrow(&mut conn, CLAIMED_IDLE).await;
        // Closed aside, since a slow goodbye is no part of the host's health.
        let closer = Arc::clone(&shared);
        shared.spawn(async move {
            let _ =
                tokio::time::timeout(closer.limits.test_timeout, closer.driver.close(conn)).await;
        });
        Ok(tested?)
    }
}
