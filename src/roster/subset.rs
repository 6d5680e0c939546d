//! A stable subset of the hosts for each client, by rendezvous hashing (Thaler and
//! Ravishankar). Each client ranks the hosts of a tier in its own fixed order, and takes
//! them from the top until it has enough that work.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::random::mix;
use crate::record::{HostId, Member, Standing};

pub(super) struct Subset {
    size: usize,
    client: u64,
    tiers: BTreeMap<u32, BTreeMap<(u64, HostId), Arc<Member>>>,
    chosen: BTreeMap<HostId, Arc<Member>>,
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

    fn place(&self, member: &Member) -> (u64, HostId) {
        (mix(self.client ^ member.hash), member.id)
    }

    pub(super) fn insert(&mut self, member: &Arc<Member>) {
        let place = self.place(member);
        self.tiers
            .entry(member.tier())
            .or_default()
            .insert(place, member.clone());
    }

    pub(super) fn remove(&mut self, member: &Member) {
        let place = self.place(member);
        if let Some(tier) = self.tiers.get_mut(&member.tier()) {
            tier.remove(&place);
            if tier.is_empty() {
                self.tiers.remove(&member.tier());
            }
        }
    }

    /// The hosts that join or leave the subset, each with whether it is now spare.
    pub(super) fn redraw(&mut self) -> Vec<(Arc<Member>, bool)> {
        let mut former = std::mem::take(&mut self.chosen);
        let mut changes = Vec::new();
        for tier in self.tiers.values() {
            let mut working = 0;
            for member in tier.values() {
                if former.remove(&member.id).is_none() {
                    changes.push((member.clone(), false));
                }
                self.chosen.insert(member.id, member.clone());
                // A sick host stays in, so that it is probed and can take its place back.
                working += usize::from(!member.standing().has(Standing::SICK));
                if working == self.size {
                    break;
                }
            }
        }
        changes.extend(former.into_values().map(|member| (member, true)));
        changes
    }
}
