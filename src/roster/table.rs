//! The list of hosts that changes are made on. Picks read a [`View`](super::view::View) of it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::ejection::Sentence;
use super::subset::Subset;
use crate::address::Address;
use crate::clock::Nanos;
use crate::record::{HostId, HostState, Member, Standing};

pub(super) struct Entry<T> {
    pub(super) member: Arc<Member>,
    pub(super) seat: T,
    pub(super) sentence: Sentence,
    pub(super) why_down: Option<String>,
    pub(super) why_unreachable: Option<String>,
}

impl<T> Entry<T> {
    pub(super) fn reason(&self) -> Option<String> {
        match self.member.standing().state() {
            HostState::Up | HostState::Spare => None,
            HostState::Ejected | HostState::Trial => self.sentence.reason.map(|r| r.to_string()),
            HostState::Unreachable => self.why_unreachable.clone(),
            HostState::Down => self.why_down.clone(),
        }
    }
}

pub(super) struct Table<T> {
    pub(super) entries: BTreeMap<HostId, Entry<T>>,
    pub(super) ids: HashMap<Address, HostId>,
    pub(super) next_id: u64,
    /// Hosts that are not spare, and those of them that are out of rotation.
    pub(super) listed: usize,
    pub(super) sick: usize,
    /// When each ejection ends.
    pub(super) releases: BTreeSet<(Nanos, HostId)>,
    pub(super) next_review: Nanos,
    pub(super) subset: Option<Subset>,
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
            releases: BTreeSet::new(),
            next_review: 0,
            subset,
            is_closed: false,
        }
    }

    pub(super) fn insert(&mut self, member: Arc<Member>, seat: T) {
        self.listed += 1;
        if let Some(subset) = &mut self.subset {
            subset.insert(&member);
            self.put_flag(&member, Standing::SPARE, true);
        }
        self.ids.insert(member.address.clone(), member.id);
        let entry = Entry {
            member,
            seat,
            sentence: Sentence::default(),
            why_down: None,
            why_unreachable: None,
        };
        self.entries.insert(entry.member.id, entry);
    }

    pub(super) fn remove(&mut self, id: HostId) -> Option<Entry<T>> {
        let entry = self.entries.remove(&id)?;
        self.ids.remove(&entry.member.address);
        self.releases.remove(&(entry.sentence.until, id));
        if let Some(subset) = &mut self.subset {
            subset.remove(&entry.member);
        }
        self.put_flag(&entry.member, Standing::REMOVED, true);
        Some(entry)
    }

    /// Changes a host's standing, keeping the counts true, and tells whether it changed.
    pub(super) fn put_flag(&mut self, member: &Member, flags: u8, on: bool) -> bool {
        let standing = member.standing();
        let counts = || {
            let listed = !standing.has(Standing::UNLISTED);
            (
                usize::from(listed),
                usize::from(listed && standing.has(Standing::SICK)),
            )
        };
        let before = counts();
        let changed = standing.put(flags, on);
        let after = counts();
        self.listed = self.listed + after.0 - before.0;
        self.sick = self.sick + after.1 - before.1;
        changed
    }

    pub(super) fn redraw_subset(&mut self) {
        let Some(subset) = &mut self.subset else {
            return;
        };
        for (member, is_spare) in subset.redraw() {
            self.put_flag(&member, Standing::SPARE, is_spare);
        }
    }
}
