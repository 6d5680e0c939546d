//! Hosts that come from DNS, or from any other [`Resolver`], and follow it as it changes.

mod answer;
#[cfg(feature = "dns")]
mod dns;
mod error;
mod resolver;
mod settings;
mod survey;

pub use answer::Answer;
#[cfg(feature = "dns")]
pub use dns::{Dns, discover};
pub use error::{DiscoveryError, DiscoveryErrorKind};
pub use resolver::Resolver;
pub use settings::Discovery;
pub use survey::{Survey, Target};
