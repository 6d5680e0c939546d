//! A stable subset of the hosts for each client, by rendezvous hashing (Thaler and
//! Ravishankar). Each client ranks the hosts of a tier in its own fixed order, and takes
//! them from the top until it has enough that work.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::choice::record::{Exclusions, HostId, HostRecord};
use crate::support::random::mix;

pub(super) struct Subset {
    size: usize,
    client: u64,
    tiers: BTreeMap<u32, BTreeMap<(u64, HostId), Arc<HostRecord>>>,
    chosen: BTreeMap<HostId, Arc<HostRecord>>,
}

impl Subset {
    pub(super) fn new(size: usize, client: u64) -> Self {
        Self {
            size,
            client,
            tiers: BTreeMap::new(),
            chosen: BTreeMap::new(),
        }
    }

    fn place(&self, record: &HostRecord) -> (u64, HostId) {
        (mix(self.client ^ record.hash), record.id)
    }

    pub(super) fn insert(&mut self, record: &Arc<HostRecord>) {
        let place = self.place(record);
        self.tiers
            .entry(record.tier())
            .or_default()
            .insert(place, record.clone());
    }

    pub(super) fn remove(&mut self, record: &HostRecord) {
        let place = self.place(record);
        if let Some(tier) = self.tiers.get_mut(&record.tier()) {
            tier.remove(&place);
            if tier.is_empty() {
                self.tiers.remove(&record.tier());
            }
        }
    }

    /// The hosts that join or leave the subset, each with whether it is now spare.
    pub(super) fn redraw(&mut self) -> Vec<(Arc<HostRecord>, bool)> {
        let mut former = std::mem::take(&mut self.chosen);
        let mut changes = Vec::new();
        for tier in self.tiers.values() {
            let mut working = 0;
            for record in tier.values() {
                if former.remove(&record.id).is_none() {
                    changes.push((record.clone(), false));
                }
                self.chosen.insert(record.id, record.clone());
                // A sick host stays in, so that it is probed and can take its place back.
                let is_idle = record
                    .exclusions()
                    .has(Exclusions::SICK | Exclusions::DRAINED);
                working += usize::from(!is_idle);
                if working == self.size {
                    break;
                }
            }
        }
        changes.extend(former.into_values().map(|record| (record, true)));
        changes
    }
}
