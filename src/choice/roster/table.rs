//! The list of hosts that changes are made on. Picks read a [`View`](super::view::View) of it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::ejection::Ejections;
use super::subset::Subset;
use crate::choice::record::{Exclusions, HostId, HostRecord, HostState};
use crate::support::clock::Nanos;
use crate::values::address::Address;
use crate::values::event::EventKind;

pub(super) struct Entry<T> {
    pub(super) record: Arc<HostRecord>,
    pub(super) handle: T,
    pub(super) ejections: Ejections,
    pub(super) why_down: Option<String>,
    pub(super) why_unreachable: Option<String>,
    /// `Down` or `OtherRole`, from when it is announced until `Up` is.
    pub(super) announced_outage: Option<EventKind>,
}

impl<T> Entry<T> {
    pub(super) fn reason(&self) -> Option<String> {
        match self.record.exclusions().state() {
            HostState::Up | HostState::Spare | HostState::Drained => None,
            HostState::Ejected | HostState::Trial => self.ejections.reason.map(|r| r.to_string()),
            HostState::Unreachable => self.why_unreachable.clone(),
            HostState::Down => self.why_down.clone(),
            HostState::OtherRole => self.why_unreachable.clone().or(self.why_down.clone()),
        }
    }
}

pub(super) struct Table<T> {
    pub(super) entries: BTreeMap<HostId, Entry<T>>,
    pub(super) ids: HashMap<Address, HostId>,
    pub(super) next_id: u64,
    /// Hosts that are neither spare nor drained, and those of them that are out of rotation.
    pub(super) listed: usize,
    pub(super) sick: usize,
    pub(super) spare: usize,
    /// When each ejection ends.
    pub(super) releases: BTreeSet<(Nanos, HostId)>,
    pub(super) next_review: Nanos,
    pub(super) shortage_until: Nanos,
    pub(super) subset: Option<Subset>,
    /// By address, so that a host stays drained if it leaves and comes back.
    pub(super) drained: HashSet<Address>,
    pub(super) is_closed: bool,
}

impl<T> Table<T> {
    pub(super) fn new(subset: Option<Subset>) -> Self {
        Self {
            entries: BTreeMap::new(),
            ids: HashMap::new(),
            next_id: 0,
            listed: 0,
            sick: 0,
            spare: 0,
            releases: BTreeSet::new(),
            next_review: 0,
            shortage_until: 0,
            subset,
            drained: HashSet::new(),
            is_closed: false,
        }
    }

    pub(super) fn insert(&mut self, record: Arc<HostRecord>, handle: T) {
        self.listed += 1;
        if let Some(subset) = &mut self.subset {
            subset.insert(&record);
            self.put_flag(&record, Exclusions::SPARE, true);
        }
        let is_drained = self.drained.contains(&record.address);
        self.put_flag(&record, Exclusions::DRAINED, is_drained);
        self.ids.insert(record.address.clone(), record.id);
        let entry = Entry {
            record,
            handle,
            ejections: Ejections::default(),
            why_down: None,
            why_unreachable: None,
            announced_outage: None,
        };
        self.entries.insert(entry.record.id, entry);
    }

    pub(super) fn remove(&mut self, id: HostId) -> Option<Entry<T>> {
        let entry = self.entries.remove(&id)?;
        self.ids.remove(&entry.record.address);
        self.releases.remove(&(entry.ejections.until, id));
        if let Some(subset) = &mut self.subset {
            subset.remove(&entry.record);
        }
        self.put_flag(&entry.record, Exclusions::REMOVED, true);
        Some(entry)
    }

    /// Changes a host's exclusions, keeping the counts true, and tells whether it changed.
    pub(super) fn put_flag(&mut self, record: &HostRecord, flags: u16, on: bool) -> bool {
        let exclusions = record.exclusions();
        let counts = || {
            let listed = !exclusions.has(Exclusions::UNLISTED);
            (
                usize::from(listed),
                usize::from(listed && exclusions.has(Exclusions::SICK)),
                usize::from(!listed && !exclusions.has(Exclusions::REMOVED | Exclusions::DRAINED)),
            )
        };
        let before = counts();
        let changed = exclusions.put(flags, on);
        let after = counts();
        self.listed = self.listed + after.0 - before.0;
        self.sick = self.sick + after.1 - before.1;
        self.spare = self.spare + after.2 - before.2;
        changed
    }

    pub(super) fn redraw_subset(&mut self) {
        let Some(subset) = &mut self.subset else {
            return;
        };
        for (record, is_spare) in subset.redraw() {
            self.put_flag(&record, Exclusions::SPARE, is_spare);
        }
    }
}
