//! Adding and removing hosts. A host that stays keeps its record and its handle.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Roster;
use super::table::{Table, TableGuard};
use crate::choice::record::{HostId, HostRecord};
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::event::EventKind;
use crate::values::host::{Host, Origin};

/// The hosts that a change brought in and sent away.
pub(crate) struct Changes<T> {
    pub(crate) added: Vec<(Arc<HostRecord>, T)>,
    pub(crate) removed: Vec<(Arc<HostRecord>, T)>,
    /// Whether a host that stayed has a new priority or weight.
    updated: bool,
}

impl<T> Changes<T> {
    fn none() -> Self {
        Self {
            added: Vec::new(),
            removed: Vec::new(),
            updated: false,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty() && !self.updated
    }

    fn remove(&mut self, table: &mut Table<T>, id: HostId) {
        if let Some(entry) = table.remove(id) {
            self.removed.push((entry.record, entry.handle));
        }
    }
}

/// An address under a new server name is another host, with another certificate.
fn is_renamed(known: &HostRecord, host: &Host) -> bool {
    host.address().server_name() != known.address.server_name()
}

impl<T: Clone> Roster<T> {
    /// Adds a host, or gives one that is there the new priority and weight.
    pub(crate) fn add(
        &self,
        host: &Host,
        handle: impl Fn(&Arc<HostRecord>) -> T,
    ) -> Result<Changes<T>, ConfigError> {
        let mut table = self.open_table()?;
        let is_new = !table.ids.contains_key(host.address());
        self.check_count(table.entries.len() + usize::from(is_new))?;
        let mut changes = Changes::none();
        let known = table
            .ids
            .get(host.address())
            .map(|id| &table.entries[id].record);
        let is_replaced =
            |known: &&Arc<HostRecord>| !known.origin().is_discovered() && is_renamed(known, host);
        if let Some(id) = known.filter(is_replaced).map(|known| known.id) {
            changes.remove(&mut table, id);
        }
        self.put(&mut table, host, &handle, &mut changes);
        Ok(self.commit(table, changes))
    }

    pub(crate) fn remove(&self, address: &Address) -> Changes<T> {
        let mut table = self.table();
        let mut changes = Changes::none();
        if let Some(&id) = table.ids.get(address) {
            changes.remove(&mut table, id);
        }
        self.commit(table, changes)
    }

    /// Makes `hosts` the whole list of those that the user gave, or of those that discovery
    /// found, as `origin` says. Of two with one address, the first counts, or the user's.
    pub(crate) fn set_hosts(
        &self,
        hosts: &[Host],
        origin: Origin,
        handle: impl Fn(&Arc<HostRecord>) -> T,
    ) -> Result<Changes<T>, ConfigError> {
        let mut wanted = HashMap::with_capacity(hosts.len());
        for host in hosts {
            wanted.entry(host.address()).or_insert(host);
        }
        let mut table = self.open_table()?;
        let (mut leaving, mut others) = (Vec::new(), 0);
        for record in table.entries.values().map(|entry| &entry.record) {
            let (address, successor) = (&record.address, wanted.get(&record.address));
            if record.origin().is_discovered() == origin.is_discovered() {
                if successor.is_none_or(|host| is_renamed(record, host)) {
                    leaving.push(record.id);
                }
            } else if origin.is_discovered() || successor.is_none() {
                wanted.remove(address);
                others += 1;
            }
        }
        self.check_count(wanted.len() + others)?;
        let mut changes = Changes::none();
        for id in leaving {
            changes.remove(&mut table, id);
        }
        for host in hosts
            .iter()
            .filter(|host| wanted.remove(host.address()).is_some())
        {
            self.put(&mut table, host, &handle, &mut changes);
        }
        Ok(self.commit(table, changes))
    }

    /// Empties the roster for good, and returns the handles.
    pub(crate) fn close(&self) -> Vec<T> {
        let mut table = self.table();
        table.is_closed = true;
        let mut changes = Changes::none();
        for id in table.entries.keys().copied().collect::<Vec<_>>() {
            changes.remove(&mut table, id);
        }
        drop(table);
        // The old view holds handles, which may hold the roster's owner.
        self.fresh_view();
        self.events.close();
        changes
            .removed
            .into_iter()
            .map(|(_, handle)| handle)
            .collect()
    }

    fn open_table(&self) -> Result<TableGuard<'_, T>, ConfigError> {
        let table = self.table();
        if table.is_closed {
            return Err(ConfigError::Closed);
        }
        Ok(table)
    }

    fn check_count(&self, count: usize) -> Result<(), ConfigError> {
        let limit = self.policy.max_hosts;
        if count > limit {
            return Err(ConfigError::TooManyHosts { limit });
        }
        Ok(())
    }

    fn put(
        &self,
        table: &mut Table<T>,
        host: &Host,
        handle: &impl Fn(&Arc<HostRecord>) -> T,
        changes: &mut Changes<T>,
    ) {
        let known = table
            .ids
            .get(host.address())
            .and_then(|id| table.entries.get(id));
        if let Some(entry) = known {
            if let Some(subset) = &mut table.subset {
                subset.remove(&entry.record);
            }
            changes.updated |= entry.record.update(host);
            if let Some(subset) = &mut table.subset {
                subset.insert(&entry.record);
            }
            return;
        }
        let record = Arc::new(HostRecord::new(
            HostId(table.next_id),
            host,
            self.rules.clone(),
        ));
        table.next_id += 1;
        let handle = handle(&record);
        changes.added.push((record.clone(), handle.clone()));
        table.insert(record, handle);
    }

    fn commit(&self, mut table: TableGuard<'_, T>, changes: Changes<T>) -> Changes<T> {
        if changes.is_empty() {
            return changes;
        }
        table.redraw_subset();
        table.has_changed = true;
        // With no older host to carry the load, there is nothing to start slowly beside.
        if table.entries.len() > changes.added.len() {
            let now = self.clock.now();
            let is_checked = self.holds_back_unchecked.load(Relaxed);
            for (record, _) in &changes.added {
                self.begin_ramp(record, now);
                record.set_unchecked(is_checked && record.origin() != Origin::Fallback);
            }
        }
        drop(table);
        for (record, _) in &changes.removed {
            self.forget(record.id);
            self.announce(record, EventKind::Removed, None);
        }
        for (record, _) in &changes.added {
            self.announce(record, EventKind::Added, None);
        }
        changes
    }
}
