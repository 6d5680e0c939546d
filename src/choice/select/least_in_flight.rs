//! The power of two choices, over requests in flight.

use super::{Choice, Selecter};

/// Draws two hosts and picks the one with fewer requests in flight for its weight.
///
/// A host that fails quickly looks idle, and only ejection keeps traffic from it.
#[derive(Debug, Default)]
#[doc(alias = "p2c", alias = "least_request")]
#[non_exhaustive]
pub struct LeastInFlight;

impl LeastInFlight {
    /// The strategy.
    pub fn new() -> Self {
        Self
    }
}

impl Selecter for LeastInFlight {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let [first, second] = choice.draw_two();
        let load = |index| {
            let host = choice.host(index);
            (host.in_flight() + 1) as f64 / host.weight()
        };
        // An idle first draw stands, so that light traffic is shared by weight too.
        let is_idle = choice.host(first).in_flight() == 0;
        if is_idle || load(first) <= load(second) {
            first
        } else {
            second
        }
    }
}
