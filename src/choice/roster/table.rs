//! The list of hosts that changes are made on. Picks read a [`View`](super::view::View) of it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::ejection::Ejections;
use super::subset::Subset;
use crate::choice::record::{Exclusions, HostId, HostRecord, HostState};
use crate::support::clock::Nanos;
use crate::support::lock_order::{Held, Lock};
use crate::support::sync::{Mutex, MutexGuard};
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

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    /// Hosts that are neither spare nor drained.
    pub(super) listed: usize,
    /// Those of them that are out of rotation.
    pub(super) sick: usize,
    pub(super) spare: usize,
}

impl Counts {
    fn of(record: &HostRecord) -> Self {
        let exclusions = record.exclusions();
        let is_listed = !exclusions.has(Exclusions::UNLISTED);
        let is_spare = !is_listed && !exclusions.has(Exclusions::REMOVED | Exclusions::DRAINED);
        Self {
            listed: usize::from(is_listed),
            sick: usize::from(is_listed && exclusions.has(Exclusions::SICK)),
            spare: usize::from(is_spare),
        }
    }

    fn add(&mut self, other: Self) {
        self.listed += other.listed;
        self.sick += other.sick;
        self.spare += other.spare;
    }

    fn subtract(&mut self, other: Self) {
        self.listed -= other.listed;
        self.sick -= other.sick;
        self.spare -= other.spare;
    }
}

pub(super) struct Table<T> {
    pub(super) entries: BTreeMap<HostId, Entry<T>>,
    pub(super) ids: HashMap<Address, HostId>,
    pub(super) next_id: u64,
    pub(super) counts: Counts,
    /// When each ejection ends.
    pub(super) releases: BTreeSet<(Nanos, HostId)>,
    pub(super) next_review: Nanos,
    pub(super) shortage_until: Nanos,
    pub(super) subset: Option<Subset>,
    /// By address, so that a host stays drained if it leaves and comes back.
    pub(super) drained: HashSet<Address>,
    pub(super) is_closed: bool,
    /// The hosts on offer have changed since the table was locked.
    pub(super) has_changed: bool,
}

impl<T> Table<T> {
    pub(super) fn new(subset: Option<Subset>) -> Self {
        Self {
            entries: BTreeMap::new(),
            ids: HashMap::new(),
            next_id: 0,
            counts: Counts::default(),
            releases: BTreeSet::new(),
            next_review: 0,
            shortage_until: 0,
            subset,
            drained: HashSet::new(),
            is_closed: false,
            has_changed: false,
        }
    }

    pub(super) fn insert(&mut self, record: Arc<HostRecord>, handle: T) {
        debug_assert!(!self.ids.contains_key(&record.address));
        self.counts.add(Counts::of(&record));
        self.has_changed = true;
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
        debug_assert_eq!(self.ids.len(), self.entries.len());
        debug_assert!(self.counts.listed + self.counts.spare <= self.entries.len());
        Some(entry)
    }

    /// Changes a host's exclusions, and the subset to suit. Tells whether that is a change.
    pub(super) fn set_flag(&mut self, record: &HostRecord, flags: u16, on: bool) -> bool {
        let is_change = self.put_flag(record, flags, on);
        if is_change {
            self.redraw_subset();
        }
        is_change
    }

    /// As `set_flag`, but it leaves the subset alone.
    fn put_flag(&mut self, record: &HostRecord, flags: u16, on: bool) -> bool {
        self.counts.subtract(Counts::of(record));
        let is_change = record.exclusions().put(flags, on);
        self.counts.add(Counts::of(record));
        self.has_changed |= is_change;
        debug_assert!(self.counts.sick <= self.counts.listed);
        is_change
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

/// How a change to the table reaches those who do not lock it.
#[derive(Default)]
pub(super) struct ChangeFeed {
    /// 0 while the view matches the table; then 1 more than the picks that it has served.
    pub(super) staleness: AtomicUsize,
    pub(super) listener: Option<Box<dyn Fn() + Send + Sync>>,
}

impl ChangeFeed {
    pub(super) fn notify(&self) {
        if let Some(listener) = &self.listener {
            listener();
        }
    }
}

const LOCKED: &str = "a TableGuard holds its lock until it is dropped";

/// The locked table. If it has changed, dropping this marks the view stale, unlocks, and then
/// calls the listener.
pub(super) struct TableGuard<'a, T> {
    locked: Option<(MutexGuard<'a, Table<T>>, Held)>,
    changes: &'a ChangeFeed,
}

impl<'a, T> TableGuard<'a, T> {
    pub(super) fn lock(table: &'a Mutex<Table<T>>, changes: &'a ChangeFeed) -> Self {
        let held = Held::new(Lock::Table);
        let locked = Some((table.lock(), held));
        Self { locked, changes }
    }
}

impl<T> Deref for TableGuard<'_, T> {
    type Target = Table<T>;

    fn deref(&self) -> &Table<T> {
        &self.locked.as_ref().expect(LOCKED).0
    }
}

impl<T> DerefMut for TableGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut Table<T> {
        &mut self.locked.as_mut().expect(LOCKED).0
    }
}

impl<T> Drop for TableGuard<'_, T> {
    fn drop(&mut self) {
        if std::mem::take(&mut self.has_changed) {
            self.changes.staleness.fetch_max(1, SeqCst);
            self.locked = None;
            self.changes.notify();
        }
    }
}
