//! Each host in turn. Unequal weights use the smooth weighted round robin that nginx made known.

use std::collections::BTreeMap;

use super::per_host::PerHost;
use super::{Choice, HostId, Selecter};
use crate::support::sync::Mutex;

/// Takes the hosts in turn, in the order that they were added.
///
/// A heavier host gets more turns, spread evenly: weights 5, 1, 1 give `a a b a c a a`.
#[derive(Debug, Default)]
pub struct RoundRobin {
    /// Whose turn it is in each tier: an id, so that a change of hosts skips and repeats none.
    turns: Mutex<BTreeMap<u32, HostId>>,
    /// Each host earns its weight at every pick, and the richest pays for the round.
    credits: Mutex<PerHost<f64>>,
}

impl RoundRobin {
    /// Starts with the first host.
    pub fn new() -> Self {
        Self::default()
    }

    fn next_in_turn(&self, choice: &Choice<'_>) -> usize {
        let mut turns = self.turns.lock();
        let turn = turns.entry(choice.tier()).or_insert(HostId::FIRST);
        let index = choice.at_or_after(*turn);
        *turn = choice.host(index).id().next();
        index
    }

    fn next_by_credit(&self, choice: &Choice<'_>) -> usize {
        let mut credits = self.credits.lock();
        let total: f64 = choice.hosts().map(|host| host.weight()).sum();
        let mut most = f64::NEG_INFINITY;
        let mut richest = 0;
        for (index, host) in choice.hosts().enumerate() {
            // In shares of a pick, so that no debt outlasts a change of weights by much.
            let credit = credits.entry(host);
            *credit += host.weight() / total;
            if *credit > most + 1e-9 {
                most = *credit;
                richest = index;
            }
        }
        *credits.entry(choice.host(richest)) -= 1.0;
        richest
    }
}

impl Selecter for RoundRobin {
    fn select(&self, choice: &mut Choice<'_>) -> usize {
        if choice.list.running_weights.is_empty() {
            self.next_in_turn(choice)
        } else {
            self.next_by_credit(choice)
        }
    }

    fn forget(&self, host: HostId) {
        self.credits.lock().forget(host);
    }
}
