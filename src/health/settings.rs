//! Which check to run, and how often.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::check::{AnyCheck, HealthCheck, driver_for};
use super::round::Probe;
use crate::driver::Driver;
use crate::values::config::{self, ConfigError};

/// A [`HealthCheck`] and its schedule, for the `health` setting of a service or a chooser.
///
/// Each host gets a round of checks as soon as it is added, and that round alone says
/// whether it is up. From then on it gets one every [`interval`](Self::interval).
///
/// ```
/// use std::time::Duration;
/// use banditpool::health::Health;
///
/// let health = Health::tcp().interval(Duration::from_secs(1)).down_after(2);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Health {
    /// `None` stands for the service's driver, which is not known until `build()`.
    check: Option<Arc<dyn AnyCheck>>,
    rules: Rules,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    pub(super) interval: Duration,
    pub(super) check_timeout: Duration,
    pub(super) checks_per_round: u32,
    pub(super) check_delay: Duration,
    pub(crate) concurrency: usize,
    /// How long a round counts toward `concurrency`; `None` for as long as it lasts.
    pub(crate) slot_time: Option<Duration>,
    pub(super) down_after: u32,
    pub(super) up_after: u32,
}

impl Health {
    /// Checks hosts with `check`.
    pub fn new(check: impl HealthCheck) -> Self {
        Self {
            check: Some(Arc::new(check)),
            ..Self::driver()
        }
    }

    /// Checks that a host accepts a connection: by TCP, or at its Unix socket.
    ///
    /// On Linux the check ends before the server's program sees a TCP connection. Elsewhere, check
    /// MySQL with [`driver`](Self::driver), as it blocks a client that keeps leaving handshakes.
    pub fn tcp() -> Self {
        Self::new(|address| async move {
            let driver = driver_for(&address).probe();
            driver.dial(&address).await.map(drop)
        })
    }

    /// Checks that the service's driver can dial a host, and that the new connection
    /// passes the driver's test, as if idle for a day. It is then closed; it does not
    /// count toward `max_conns`.
    ///
    /// A chooser has no driver, and refuses this.
    pub fn driver() -> Self {
        let rules = Rules {
            interval: Duration::from_secs(5),
            check_timeout: Duration::from_secs(2),
            checks_per_round: 1,
            check_delay: Duration::from_millis(200),
            concurrency: 32,
            slot_time: Some(Duration::from_millis(50)),
            down_after: 3,
            up_after: 2,
        };
        Self { check: None, rules }
    }

    /// The pause between a host's rounds, less up to a tenth at random. The default is 5 s.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.rules.interval = interval;
        self
    }

    /// The longest that one check may take before it fails. The default is 2 s.
    pub fn check_timeout(mut self, timeout: Duration) -> Self {
        self.rules.check_timeout = timeout;
        self
    }

    /// The checks in a round, from 1 to 1,000. All must pass. The default is 1.
    pub fn checks_per_round(mut self, checks: u32) -> Self {
        self.rules.checks_per_round = checks;
        self
    }

    /// The pause between the checks of a round. The default is 200 ms.
    pub fn check_delay(mut self, delay: Duration) -> Self {
        self.rules.check_delay = delay;
        self
    }

    /// The most hosts checked at once. Silent hosts can then delay the checks of the others.
    ///
    /// By default 32 are checked at once, not counting those that have kept their check waiting
    /// for 50 ms.
    pub fn concurrency(mut self, hosts: usize) -> Self {
        self.rules.concurrency = hosts;
        self.rules.slot_time = None;
        self
    }

    /// The failed rounds in a row that take a host down. The default is 3.
    pub fn down_after(mut self, rounds: u32) -> Self {
        self.rules.down_after = rounds;
        self
    }

    /// The passed rounds in a row that bring a host up again. The default is 2.
    pub fn up_after(mut self, rounds: u32) -> Self {
        self.rules.up_after = rounds;
        self
    }

    /// Supplies the check that [`driver`](Self::driver) stands for.
    pub(crate) fn with_driver(mut self, check: impl HealthCheck) -> Self {
        self.check.get_or_insert_with(|| Arc::new(check));
        self
    }

    /// Checks the settings.
    pub(crate) fn into_probe(self) -> Result<Probe, ConfigError> {
        let Self { check, rules } = self;
        config::timer("interval", rules.interval)?;
        config::timer("check_timeout", rules.check_timeout)?;
        config::at_least("check_delay", rules.check_delay, Duration::ZERO)?;
        config::within("checks_per_round", rules.checks_per_round, 1..=1_000)?;
        config::within("concurrency", rules.concurrency, 1..=100_000)?;
        config::within("down_after", rules.down_after, 1..=1_000)?;
        config::within("up_after", rules.up_after, 1..=1_000)?;
        let check = check.ok_or_else(|| {
            let valid = "a check that needs no driver, as there is none here";
            ConfigError::setting("health", valid, format_args!("Health::driver()"))
        })?;
        check.validate_settings()?;
        Ok(Probe { check, rules })
    }
}

impl fmt::Debug for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Health").field(&self.rules).finish()
    }
}
