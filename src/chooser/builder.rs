//! The settings of a [`Chooser`].

use std::fmt;
use std::sync::Arc;

use super::{Chooser, Shared};
use crate::config::ConfigError;
use crate::roster::{ChoiceSettings, Fleet, choice_setters};

/// Builds a [`Chooser`].
#[must_use]
pub struct ChooserBuilder {
    pub(crate) choice: ChoiceSettings,
}

impl ChooserBuilder {
    pub(super) fn new(name: String) -> Self {
        let choice = ChoiceSettings::new(name);
        Self { choice }
    }

    choice_setters!();

    /// Checks the settings and makes the chooser.
    ///
    /// # Errors
    /// When a setting makes no sense, or an address is invalid.
    pub fn build(self) -> Result<Chooser, ConfigError> {
        let (roster, hosts) = self.choice.build()?;
        let shared = Arc::new(Shared { roster });
        shared.set_hosts(hosts)?;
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
