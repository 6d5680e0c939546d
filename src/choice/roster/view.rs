//! A snapshot of the hosts by tier, which picks read without a lock.
//!
//! A change only marks the view stale, and a later pick rebuilds it. A large view serves a
//! few more picks first, so that a run of changes under load costs linear time in all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arc_swap::Guard;

use super::Roster;
use super::table::Table;
use crate::choice::record::{Exclusions, HostRecord};
use crate::choice::select::HostList;

/// A stale view may serve one pick for every so many of its hosts.
const HOSTS_PER_STALE_PICK: usize = 64;

pub(super) struct Tier<T> {
    pub(super) rank: u32,
    pub(super) list: HostList,
    /// In step with `list.records`.
    pub(super) handles: Vec<T>,
    /// The share of the traffic that reaches the tier and stays in it.
    pub(super) keep: f64,
}

impl<T: Clone> Tier<T> {
    pub(super) fn new(rank: u32, hosts: impl Iterator<Item = (Arc<HostRecord>, T)>) -> Self {
        let (records, handles) = hosts.unzip();
        Self {
            rank,
            list: HostList::new(records),
            handles,
            keep: 1.0,
        }
    }

    pub(super) fn filter(&self, mut wanted: impl FnMut(&HostRecord, &T) -> bool) -> Self {
        let hosts = self.list.records.iter().zip(&self.handles);
        let hosts = hosts.filter(|(record, handle)| wanted(record, handle));
        let mut tier = Self::new(
            self.rank,
            hosts.map(|(record, handle)| (record.clone(), handle.clone())),
        );
        tier.list.is_shortened = self.list.is_shortened || tier.handles.len() < self.handles.len();
        tier
    }
}

pub(super) struct View<T> {
    /// Hosts in rotation, best tier first. No tier is empty.
    pub(super) tiers: Vec<Tier<T>>,
    /// The same for all hosts but the spare and the drained, in rotation or not.
    pub(super) listed: Vec<Tier<T>>,
    pub(super) everyone: Arc<[T]>,
    pub(super) has_spare: bool,
}

impl<T> Default for View<T> {
    fn default() -> Self {
        Self {
            tiers: Vec::new(),
            listed: Vec::new(),
            everyone: Arc::new([]),
            has_spare: false,
        }
    }
}

impl<T: Clone> View<T> {
    fn of(table: &Table<T>, spill_below: f64) -> Self {
        let mut ranks = BTreeMap::<u32, Vec<_>>::new();
        for entry in table.entries.values() {
            if !entry.record.exclusions().has(Exclusions::UNLISTED) {
                let host = (entry.record.clone(), entry.handle.clone());
                ranks.entry(entry.record.rank()).or_default().push(host);
            }
        }
        let listed: Vec<_> = (ranks.into_iter())
            .map(|(rank, hosts)| Tier::new(rank, hosts.into_iter()))
            .collect();
        let weight = |tier: &Tier<T>| -> f64 {
            tier.list
                .records
                .iter()
                .map(|record| record.effective_weight())
                .sum()
        };
        let mut tiers = Vec::new();
        for whole in &listed {
            let total = weight(whole);
            let mean = total / whole.handles.len() as f64;
            for record in &whole.list.records {
                let (signals, weight) = (&record.signals, record.effective_weight());
                signals.inverse_weight.set((mean / weight) as f32);
                signals.turn_length.set((total / weight) as f32);
            }
            let mut tier = whole.filter(|record, _| !record.exclusions().has(Exclusions::OUT));
            if !tier.handles.is_empty() {
                tier.keep = (weight(&tier) / total / spill_below).min(1.0);
                tier.list.is_shortened = false;
                for (index, record) in tier.list.records.iter().enumerate() {
                    record.index.store(index, Relaxed);
                }
                tiers.push(tier);
            }
        }
        let everyone = table
            .entries
            .values()
            .map(|entry| entry.handle.clone())
            .collect();
        Self {
            tiers,
            listed,
            everyone,
            has_spare: table.counts.spare > 0,
        }
    }
}

impl<T: Clone> Roster<T> {
    /// A view that may lag a little. The host picked from it must be checked.
    pub(super) fn recent_view(&self) -> Guard<Arc<View<T>>> {
        if self.changes.staleness.load(SeqCst) == 0 {
            return self.view.load();
        }
        self.stale_view()
    }

    #[cold]
    fn stale_view(&self) -> Guard<Arc<View<T>>> {
        let view = self.view.load();
        let allowance = view.everyone.len() / HOSTS_PER_STALE_PICK;
        let count = |picks| (1..=allowance).contains(&picks).then_some(picks + 1);
        match self.changes.staleness.fetch_update(Relaxed, Relaxed, count) {
            Ok(_) => view,
            Err(_) => self.fresh_view(),
        }
    }

    pub(super) fn fresh_view(&self) -> Guard<Arc<View<T>>> {
        if self.changes.staleness.load(SeqCst) != 0 {
            let table = self.table();
            if self.changes.staleness.load(SeqCst) != 0 {
                let view = View::of(&table, self.policy.spill_below);
                let former = self.view.swap(Arc::new(view));
                self.changes.staleness.store(0, SeqCst);
                drop((table, former));
            }
        }
        self.view.load()
    }
}
