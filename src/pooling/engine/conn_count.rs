//! How many connections a service has, against `max_total_conns`.

use std::sync::atomic::Ordering::SeqCst;

use crate::support::sync::AtomicUsize;

pub(crate) struct ConnCount {
    pub(super) cap: Option<usize>,
    /// Connections dialling, open or closing, those of removed hosts included.
    conns: AtomicUsize,
    /// The cap is raised by one for each host that has hung, whose lent connections could otherwise
    /// hold every place and keep its successor from being dialled.
    hung_hosts: AtomicUsize,
    /// Under a cap, the pools that have an idle connection or are locked for a change.
    pools_with_idle: AtomicUsize,
}

impl ConnCount {
    pub(super) fn new(cap: Option<usize>) -> Self {
        Self {
            cap,
            conns: AtomicUsize::new(0),
            hung_hosts: AtomicUsize::new(0),
            pools_with_idle: AtomicUsize::new(0),
        }
    }

    pub(crate) fn get(&self) -> usize {
        self.conns.load(SeqCst)
    }

    /// The cap as it stands for a host. One that has hung gets none of the further places.
    fn cap_for(&self, has_hung: bool) -> Option<usize> {
        let cap = self.cap?;
        let further = if has_hung { 0 } else { self.hung_hosts() };
        Some(cap + further)
    }

    pub(super) fn is_at_cap(&self) -> bool {
        self.is_at_cap_for(false)
    }

    pub(super) fn is_at_cap_for(&self, has_hung: bool) -> bool {
        self.cap_for(has_hung).is_some_and(|cap| self.get() >= cap)
    }

    /// It can be so only after a host has stopped being hung.
    pub(super) fn is_over_cap(&self) -> bool {
        self.cap_for(false).is_some_and(|cap| self.get() > cap)
    }

    pub(super) fn hung_hosts(&self) -> usize {
        self.hung_hosts.load(SeqCst)
    }

    /// Tells whether there are more than before.
    pub(super) fn set_hung_hosts(&self, count: usize) -> bool {
        self.hung_hosts.swap(count, SeqCst) < count
    }

    /// Counts a dial in, if the cap allows.
    pub(super) fn take_place(&self, has_hung: bool) -> bool {
        let cap = self.cap_for(has_hung).unwrap_or(usize::MAX);
        let take = |conns| (conns < cap).then_some(conns + 1);
        self.conns.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    /// Returns how many are left.
    pub(super) fn free_places(&self, count: usize) -> usize {
        let before = self.conns.fetch_sub(count, SeqCst);
        debug_assert!(before >= count);
        before.saturating_sub(count)
    }

    /// Under a cap, whether a look at every pool could find an idle connection.
    pub(super) fn may_have_idle(&self) -> bool {
        self.pools_with_idle.load(SeqCst) > 0
    }

    pub(super) fn add_pool_with_idle(&self) {
        if self.cap.is_some() {
            self.pools_with_idle.fetch_add(1, SeqCst);
        }
    }

    pub(super) fn remove_pool_with_idle(&self) {
        if self.cap.is_some() {
            let before = self.pools_with_idle.fetch_sub(1, SeqCst);
            debug_assert!(before > 0);
        }
    }
}
