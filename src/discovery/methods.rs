//! The settings and methods that discovery and health checks add to services and choosers.

use super::{Background, Discovery, DiscoveryError};
use crate::driver::Driver;
use crate::health::Health;
use crate::{Chooser, ChooserBuilder, Service, ServiceBuilder};

macro_rules! setters {
    () => {
        /// Takes hosts from a resolver, and follows it in the background, which needs a
        /// tokio runtime. Hosts given by `hosts`, `add` or `set_hosts` stay beside those
        /// that it finds. The default is no discovery.
        pub fn discovery(mut self, discovery: Discovery) -> Self {
            self.background.discovery = Some(discovery);
            self
        }

        /// Checks each host in the background, which needs a tokio runtime. The default
        /// is no checks.
        pub fn health(mut self, health: Health) -> Self {
            self.background.health = Some(health);
            self
        }
    };
}

macro_rules! methods {
    () => {
        /// Looks the hosts up now, and returns once the answer has been acted on.
        ///
        /// Calls made together share a lookup. One that is already under way ends first,
        /// so the wait is at most twice `lookup_timeout`. Cancelling stops only the wait.
        ///
        /// # Errors
        /// When the lookup fails or finds no host, there is no discovery, or it has stopped.
        pub async fn refresh(&self) -> Result<(), DiscoveryError> {
            self.background().refresh().await
        }

        /// Takes the errors of lookups and health checks since the last call, oldest
        /// first. The latest 64 are kept. A host that is already down adds no more.
        pub fn drain_errors(&self) -> Vec<DiscoveryError> {
            self.background().drain_errors()
        }
    };
}

impl<D: Driver> ServiceBuilder<D> {
    setters!();
}

impl ChooserBuilder {
    setters!();
}

impl<D: Driver> Service<D> {
    methods!();

    fn background(&self) -> &Background {
        &self.shared().background
    }
}

impl Chooser {
    methods!();

    fn background(&self) -> &Background {
        &self.shared.background
    }
}
