//! The settings of a [`Chooser`].

use std::fmt;
use std::sync::Arc;

use super::metrics::Flusher;
use super::{Chooser, Shared};
use crate::choice::roster::{ChoiceSettings, Fleet, choice_setters};
use crate::discovery::BackgroundSettings;
use crate::discovery::background_setters;
use crate::support::random::stable_hash;
use crate::telemetry::{Meter, MetricSettings, Reporter, metric_setters};
use crate::values::config::ConfigError;
use crate::values::host::Origin;

/// Builds a [`Chooser`].
#[must_use]
pub struct ChooserBuilder {
    pub(crate) choice: ChoiceSettings,
    pub(crate) background: BackgroundSettings,
    metrics: MetricSettings,
}

impl ChooserBuilder {
    pub(super) fn new(name: String) -> Self {
        let choice = ChoiceSettings::new(name);
        Self {
            choice,
            background: BackgroundSettings::default(),
            metrics: MetricSettings::default(),
        }
    }

    choice_setters!();
    background_setters!();
    metric_setters!();

    /// Checks the settings and makes the chooser.
    ///
    /// # Errors
    /// When a setting makes no sense, an address is invalid, or `discovery` or `health` is
    /// set and there is no tokio runtime.
    pub fn build(self) -> Result<Chooser, ConfigError> {
        let (roster, hosts) = self.choice.build()?;
        self.background.validate()?;
        let shared = Arc::new(Shared {
            reporter: Reporter::new(&self.metrics, &roster.name)?,
            // Not drawn from the roster, so that metrics do not change a seeded chooser's picks.
            meter: Meter::new(
                self.metrics.sample_rate,
                stable_hash(roster.name.as_bytes()),
            ),
            flusher: Default::default(),
            roster,
            background: Default::default(),
        });
        shared.set_hosts(hosts, Origin::Given)?;
        shared.background.start(&shared, self.background)?;
        if let Some(flusher) = Flusher::start(&shared, self.metrics.statsd.is_some())? {
            shared.flusher.get_or_init(|| flusher);
        }
        Ok(Chooser { shared })
    }
}

impl fmt::Debug for ChooserBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChooserBuilder")
            .field("name", &self.choice.name)
            .finish_non_exhaustive()
    }
}
