//! Hosts that come from DNS, or from any other [`Resolver`], and follow it as it changes.

mod answer;
mod background;
#[cfg(feature = "dns")]
mod dns;
mod last_chance;
mod listing;
mod losses;
mod methods;
mod partial;
mod refresher;
mod resolver;
mod settings;
mod survey;

pub use crate::status::DiscoveryStatus;
pub use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};
pub use answer::Answer;
#[cfg(feature = "dns")]
pub use dns::{Dns, discover};
pub use resolver::Resolver;
pub use settings::Discovery;
pub use survey::{Survey, Target};

pub(crate) use background::{Background, BackgroundSettings};
pub(crate) use methods::{background_methods, background_setters};
