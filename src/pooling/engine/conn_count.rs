//! How many connections a service has, against `max_total_conns`.

use std::sync::atomic::Ordering::SeqCst;

use crate::support::sync::AtomicUsize;

pub(crate) struct ConnCount {
    pub(super) cap: Option<usize>,
    /// Connections dialling, open or closing, those of removed hosts included.
    conns: AtomicUsize,
    /// Under a cap, the pools that have an idle connection or are locked for a change.
    pools_with_idle: AtomicUsize,
}

impl ConnCount {
    pub(super) fn new(cap: Option<usize>) -> Self {
        Self {
            cap,
            conns: AtomicUsize::new(0),
            pools_with_idle: AtomicUsize::new(0),
        }
    }

    pub(crate) fn get(&self) -> usize {
        self.conns.load(SeqCst)
    }

    pub(super) fn is_at_cap(&self) -> bool {
        self.cap.is_some_and(|cap| self.get() >= cap)
    }

    /// Counts a dial in, if the cap allows.
    pub(super) fn take_place(&self) -> bool {
        let cap = self.cap.unwrap_or(usize::MAX);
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
