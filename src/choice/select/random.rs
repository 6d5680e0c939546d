//! A draw by weight: forwardproxy's `random` policy, and the rule of RFC 2782.

use super::{Choice, Selecter};

/// Picks a host at random, in proportion to its weight.
///
/// With priority tiers, which apply to every strategy, this is how RFC 2782 says to use SRV
/// records: the lowest priority that has a host up, then by weight, with a very small
/// chance for weight 0.
#[derive(Debug, Default)]
#[doc(alias = "rfc2782", alias = "weighted", alias = "srv")]
#[non_exhaustive]
pub struct Random;

impl Random {
    /// The strategy.
    pub fn new() -> Self {
        Self
    }
}

impl Selecter for Random {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        choice.draw()
    }
}
