//! One host until it fails. The `traditional` algorithm of trustydns's bestserver.

use std::collections::BTreeMap;

use super::per_host::{CurrentHost, Presence};
use super::{Candidate, Choice, HostId, Outcome, Selecter, Verdict};
use crate::support::sync::Mutex;

/// Stays on one host until it fails, then moves to the next, wrapping around.
///
/// It does not return to a host that recovers; [`First`](super::First) does. Failures of
/// other hosts, such as late ones from before a move, change nothing. While the host is
/// full, the next one takes the overflow. Weights play no part.
#[derive(Debug, Default)]
#[doc(alias = "traditional")]
pub struct UntilFailure {
    tiers: Mutex<BTreeMap<u32, Tier>>,
}

#[derive(Debug, Default)]
struct Tier {
    current: CurrentHost,
    /// Where the search for a host starts.
    from: Option<HostId>,
}

impl UntilFailure {
    /// Starts with the first host.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Selecter for UntilFailure {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        let mut tiers = self.tiers.lock();
        let tier = tiers.entry(choice.tier()).or_default();
        let next = choice.at_or_after(tier.from.unwrap_or(HostId::FIRST));
        match tier.current.presence(choice) {
            Presence::Offered(index) => index,
            Presence::Busy => next,
            Presence::Vacant => {
                tier.current.set(choice, next);
                if !choice.list.is_shortened {
                    tier.from = Some(choice.host(next).id());
                }
                next
            }
        }
    }

    fn observe(&self, host: Candidate<'_>, outcome: &Outcome) {
        if outcome.verdict == Verdict::Failure
            && let Some(tier) = self.tiers.lock().get_mut(&host.record.rank())
            && tier.current.clear_if(host.id())
        {
            tier.from = Some(host.id().next());
        }
    }
}
