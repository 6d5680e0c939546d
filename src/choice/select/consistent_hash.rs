//! Rendezvous hashing (Thaler and Ravishankar), with weights and an optional bound on load.

use super::{Candidate, Choice, Selecter};
use crate::support::random::mix;
use crate::values::config::{ConfigError, within};

/// Sends requests with the same key to the same host.
///
/// A key's host depends only on the key and on the hosts' addresses and weights. It is the
/// same in every process and release, whatever order the hosts were added in. When a host
/// leaves, only its keys move; when it returns, they come back. A request with no key goes
/// to a random host. A pick looks at every host.
#[derive(Debug, Default)]
#[doc(alias = "ip_hash", alias = "uri_hash", alias = "rendezvous")]
pub struct ConsistentHash {
    load_bound: Option<f64>,
}

impl ConsistentHash {
    /// Keys stay on their hosts however busy those are.
    pub fn new() -> Self {
        Self::default()
    }

    /// Passes a key on to its next host while its own has `factor` times its fair share of
    /// the requests in flight. From 1 to 1,000; 1.25 is a usual value. Off by default.
    #[must_use]
    pub fn load_bound(mut self, factor: f64) -> Self {
        self.load_bound = Some(factor);
        self
    }
}

impl Selecter for ConsistentHash {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let Some(key) = choice.key() else {
            return choice.draw();
        };
        let room_per_weight = self.load_bound.map(|factor| {
            let in_flight: usize = choice.hosts().map(|host| host.in_flight()).sum();
            let weight: f64 = choice.hosts().map(|host| host.weight()).sum();
            factor * (in_flight + 1) as f64 / weight
        });
        let has_room = |host: Candidate<'_>| {
            room_per_weight.is_none_or(|room| (host.in_flight() as f64) < room * host.weight())
        };
        let is_weighted = !choice.list.running_weights.is_empty();
        let mut best = (false, f64::NEG_INFINITY);
        let mut winner = 0;
        for (index, host) in choice.hosts().enumerate() {
            let claim = (has_room(host), claim(key, host, is_weighted));
            if claim > best {
                best = claim;
                winner = index;
            }
        }
        winner
    }

    fn validate(&self) -> Result<(), ConfigError> {
        self.load_bound
            .map_or(Ok(()), |factor| within("load_bound", factor, 1.0..=1000.0))
    }
}

/// How strongly `host` claims `key`. Users' data is placed by this: never change it.
fn claim(key: u64, host: Candidate<'_>, is_weighted: bool) -> f64 {
    let unit = ((mix(key ^ host.record.hash) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    // Among equal weights the logarithm keeps the order, so it can be left out.
    if is_weighted {
        unit.ln() / host.weight()
    } else {
        unit
    }
}
