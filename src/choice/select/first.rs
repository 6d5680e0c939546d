//! The first host that can serve. From the `first` policy of Caddy's forwardproxy.

use super::{Choice, Selecter};

/// Picks the earliest added of the hosts that are in rotation and not full.
///
/// Traffic returns to a host as soon as it recovers; [`UntilFailure`](super::UntilFailure)
/// stays away instead. Weights play no part.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct First;

impl First {
    /// The strategy.
    pub fn new() -> Self {
        Self
    }
}

impl Selecter for First {
    fn select(&self, _: &mut Choice<'_>) -> usize {
        0
    }
}
