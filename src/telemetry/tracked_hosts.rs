//! Which of a service's hosts are followed one by one, when there may be too many for all.

use std::collections::BTreeMap;

use super::summary::HostSummary;
use crate::choice::record::{HostId, HostState};
use crate::status::HostStatus;

/// Keeps a `T` for a bounded number of hosts: the sick first, then those of the best tiers.
/// Among equals a host keeps its place, so that series do not come and go. Spare hosts get none.
#[derive(Debug)]
pub(super) struct TrackedHosts<T> {
    limit: usize,
    pub(super) entries: BTreeMap<HostId, T>,
}

impl<T> TrackedHosts<T> {
    pub(super) fn new(limit: usize) -> Self {
        let entries = BTreeMap::new();
        Self { limit, entries }
    }

    /// The hosts that deserve a place, in the order added.
    pub(super) fn choose(&self, hosts: impl Iterator<Item = HostSummary>) -> Vec<HostId> {
        let listed = hosts.filter(|host| host.state != HostState::Spare);
        let rank = |host: HostSummary| {
            let is_new = !self.entries.contains_key(&host.id);
            let is_well = host.state == HostState::Up && !host.is_ailing;
            (is_well, host.priority, is_new, host.id)
        };
        let mut ranks: Vec<_> = listed.map(rank).collect();
        if ranks.len() > self.limit {
            ranks.select_nth_unstable(self.limit);
            ranks.truncate(self.limit);
        }
        let mut chosen: Vec<_> = ranks.into_iter().map(|(.., id)| id).collect();
        chosen.sort_unstable();
        chosen
    }

    /// Makes `chosen` the list, calling `track` for newcomers. Returns those that lost their place.
    pub(super) fn replace<'a>(
        &mut self,
        chosen: impl Iterator<Item = &'a HostStatus>,
        mut track: impl FnMut(&HostStatus) -> T,
    ) -> Vec<T> {
        let mut former = std::mem::take(&mut self.entries);
        let entry = |host: &HostStatus| {
            let entry = former.remove(&host.id).unwrap_or_else(|| track(host));
            (host.id, entry)
        };
        self.entries = chosen.map(entry).collect();
        former.into_values().collect()
    }
}
