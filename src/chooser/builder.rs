//! The settings of a [`Chooser`].

use std::fmt;
use std::sync::Arc;

use super::{Chooser, Shared};
use crate::config::ConfigError;
use crate::discovery::BackgroundSettings;
use crate::discovery::background_setters;
use crate::host::Origin;
use crate::roster::{ChoiceSettings, Fleet, choice_setters};

/// Builds a [`Chooser`].
#[must_use]
pub struct ChooserBuilder {
    pub(crate) choice: ChoiceSettings,
    pub(crate) background: BackgroundSettings,
}

impl ChooserBuilder {
    pub(super) fn new(name: String) -> Self {
        let choice = ChoiceSettings::new(name);
        Self {
            choice,
            background: BackgroundSettings::default(),
        }
    }

    choice_setters!();
    background_setters!();

    /// Checks the settings and makes the chooser.
    ///
    /// # Errors
    /// When a setting makes no sense, an address is invalid, or `discovery` or `health` is
    /// set and there is no tokio runtime.
    pub fn build(self) -> Result<Chooser, ConfigError> {
        let (roster, hosts) = self.choice.build()?;
        self.background.validate()?;
        let shared = Arc::new(Shared {
            roster,
            background: Default::default(),
        });
        shared.set_hosts(hosts, Origin::Given)?;
        shared.background.start(&shared, self.background)?;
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
