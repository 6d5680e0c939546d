//! The settings of a [`Service`].

use std::fmt;
use std::sync::Arc;

use super::Service;
use super::call::RepeatSettings;
use crate::choice::roster::{ChoiceSettings, Fleet, choice_setters};
use crate::discovery::BackgroundSettings;
use crate::discovery::background_setters;
use crate::driver::Driver;
use crate::pooling::engine::{DriverCheck, Engine, Parts, carry_out, start_upkeep};
use crate::pooling::pool::{Limits, pool_setters};
use crate::telemetry::{Meter, MetricSettings, Reporter, metric_setters};
use crate::values::budget::RetryBudget;
use crate::values::config::{ConfigError, current_runtime, within};
use crate::values::host::Origin;

/// Builds a [`Service`]. Values are checked by [`build`](Self::build).
#[must_use]
pub struct ServiceBuilder<D: Driver> {
    driver: D,
    pub(crate) choice: ChoiceSettings,
    pub(crate) background: BackgroundSettings,
    pub(crate) limits: Limits,
    max_total_conns: Option<usize>,
    repeats: RepeatSettings,
    pub(crate) metrics: MetricSettings,
}

impl<D: Driver> ServiceBuilder<D> {
    pub(super) fn new(name: String, driver: D) -> Self {
        Self {
            driver,
            choice: ChoiceSettings::new(name),
            background: BackgroundSettings::default(),
            limits: Limits::default(),
            max_total_conns: None,
            repeats: RepeatSettings::default(),
            metrics: MetricSettings::default(),
        }
    }

    choice_setters!();
    background_setters!();
    pool_setters!();

    /// Caps the connections over all hosts. At the cap, connections that are not needed
    /// make way for hosts that need one. By default there is no cap.
    pub fn max_total_conns(mut self, count: usize) -> Self {
        self.max_total_conns = Some(count);
        self
    }

    /// Lets a caller go to a backup tier, or off its key's host, when the hosts that it
    /// should use are merely full. The default is `false`: it waits.
    pub fn spill_when_full(mut self, spill: bool) -> Self {
        self.choice.spill_when_full = spill;
        self
    }

    /// Limits the retries of [idempotent](crate::CallOptions::idempotent) calls and HTTP
    /// requests. The default is 20% of them plus 10 a second.
    pub fn retry_budget(mut self, budget: RetryBudget) -> Self {
        self.repeats.retry_budget = budget;
        self
    }

    /// Gives a [hedged](crate::CallOptions::hedged) call its second run once it is slower
    /// than this share of recent ones. The default is 0.97.
    pub fn hedge_percentile(mut self, share: f64) -> Self {
        self.repeats.hedge_percentile = share;
        self
    }

    /// Limits second runs to this share of hedged calls. The default is 0.05.
    pub fn hedge_budget(mut self, share: f64) -> Self {
        self.repeats.hedge_budget = share;
        self
    }

    metric_setters!();

    /// Whether the `metrics` facade also gets OpenTelemetry's conventional metrics of a
    /// connection pool, under `db.client.connection.`. The default is `false`.
    pub fn opentelemetry_metrics(mut self, send: bool) -> Self {
        self.metrics.opentelemetry = send;
        self
    }

    /// Checks the settings, makes the service and starts its first dials in the background.
    ///
    /// # Errors
    /// When a setting makes no sense, an address is invalid, or there is no tokio runtime.
    pub fn build(mut self) -> Result<Service<D>, ConfigError> {
        self.driver.validate()?;
        self.limits.validate()?;
        if let Some(cap) = self.max_total_conns {
            within("max_total_conns", cap, 1..=100_000_000)?;
        }
        let repeats = self.repeats.build()?;
        self.limits.max_backoff = self.choice.max_backoff;
        let (roster, hosts) = self.choice.build()?;
        let runtime = current_runtime()?;
        let reporter = Reporter::new(&self.metrics, &roster.name)?;
        let meter = Meter::new(self.metrics.sample_rate, roster.rng_source.rng().bits());
        let parts = Parts {
            driver: self.driver,
            roster,
            meter,
            reporter,
            limits: self.limits,
            max_total_conns: self.max_total_conns,
            runtime,
        };
        let service = Service::new(Engine::new(parts, carry_out), repeats);
        let (engine, mut background) = (service.engine(), self.background);
        let check = DriverCheck(Arc::downgrade(engine));
        background.health = background.health.map(|health| health.with_driver(check));
        background.validate()?;
        engine.set_hosts(hosts, Origin::Given)?;
        engine.background.start(engine, background)?;
        start_upkeep(engine);
        engine.spawn(Reporter::run(engine.clone()));
        Ok(service)
    }
}

impl<D: Driver> fmt::Debug for ServiceBuilder<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServiceBuilder")
            .field("name", &self.choice.name)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
