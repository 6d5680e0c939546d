//! The settings and methods that discovery and health checks add to services and choosers.

/// The setters of a builder with a `background: BackgroundSettings` field.
macro_rules! background_setters {
    () => {
        /// Takes hosts from a resolver, and follows it in the background, which needs a
        /// tokio runtime. Hosts given by `hosts`, `add` or `set_hosts` stay beside those
        /// that it finds. The default is no discovery.
        pub fn discovery(mut self, discovery: $crate::discovery::Discovery) -> Self {
            self.background.discovery = Some(discovery);
            self
        }

        /// Checks each host in the background, which needs a tokio runtime. The default
        /// is no checks.
        pub fn health(mut self, health: $crate::health::Health) -> Self {
            self.background.health = Some(health);
            self
        }
    };
}

/// The methods of a type with a `background()` of its own.
macro_rules! background_methods {
    () => {
        /// Looks the hosts up now, and returns once the answer has been acted on.
        ///
        /// Calls made together share a lookup. One that is already under way ends first,
        /// so the wait is at most twice `lookup_timeout`. Cancelling stops only the wait.
        ///
        /// # Errors
        /// When the lookup fails or finds no host, there is no discovery, or it has stopped.
        pub async fn refresh(&self) -> Result<(), $crate::discovery::DiscoveryError> {
            self.background().refresh().await
        }

        /// Takes the errors of lookups and health checks since the last call, oldest
        /// first. The latest 64 are kept. A host that stays down adds no more, nor does
        /// an unusable entry that stays in the answer.
        pub fn drain_errors(&self) -> Vec<$crate::discovery::DiscoveryError> {
            self.background().drain_errors()
        }
    };
}

pub(crate) use {background_methods, background_setters};
