//! Which of a service's hosts are followed one by one, when there may be too many for all.

use std::collections::BTreeMap;

use crate::record::{HostId, HostState};
use crate::status::HostStatus;

/// Keeps a `T` for a bounded number of hosts: the sick first, then those of the best tiers.
/// Among equals a host keeps its place, so that series do not come and go. Spare hosts get none.
#[derive(Debug)]
pub(super) struct Shortlist<T> {
    limit: usize,
    pub(super) entries: BTreeMap<HostId, T>,
}

impl<T> Shortlist<T> {
    pub(super) fn new(limit: usize) -> Self {
        let entries = BTreeMap::new();
        Self { limit, entries }
    }

    /// Chooses among `hosts`, calling `enlist` for newcomers. Returns those that lost their place.
    pub(super) fn update(
        &mut self,
        hosts: &[HostStatus],
        mut enlist: impl FnMut(&HostStatus) -> T,
    ) -> Vec<T> {
        let listed = hosts.iter().filter(|host| host.state != HostState::Spare);
        let mut chosen: Vec<_> = listed
            .map(|host| {
                let is_new = !self.entries.contains_key(&host.id);
                let rank = (host.state == HostState::Up, host.priority, is_new, host.id);
                (rank, host)
            })
            .collect();
        if chosen.len() > self.limit {
            chosen.select_nth_unstable_by_key(self.limit, |&(rank, _)| rank);
            chosen.truncate(self.limit);
        }
        let mut former = std::mem::take(&mut self.entries);
        let entry = |(_, host): (_, &HostStatus)| {
            let entry = former.remove(&host.id).unwrap_or_else(|| enlist(host));
            (host.id, entry)
        };
        self.entries = chosen.into_iter().map(entry).collect();
        former.into_values().collect()
    }
}
