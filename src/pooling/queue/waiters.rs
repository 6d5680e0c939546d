//! Where waiters are kept, so that finding, adding or removing one never walks past the rest.
//!
//! Those who want one host alone are in that host's lane, and all others share one. Each lane has a
//! line for each [`Standing`], in the order of arrival.

use std::collections::BTreeMap;

use super::line::{Line, Number};
use super::{Acceptable, Borrower, CapPressure, QueueHost};
use crate::choice::record::HostId;
use crate::support::clock::Nanos;

/// Names a waiter, and says where to look for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    /// Numbers rise in the order of arrival, and none is used twice.
    pub(super) number: Number,
    /// The only host that it cares about.
    pub(super) lane: Option<HostId>,
}

/// How a waiter stands under overload. Without one, all are `Current`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Current,
    /// Its request has had a connection already.
    Begun,
    /// It has waited longer than is likely to do it any good.
    PassedOver,
}

pub(super) struct Waiter<H, M> {
    pub(super) place: Place,
    pub(super) standing: Standing,
    pub(super) wants: Acceptable<H>,
    pub(super) borrower: Borrower,
    pub(super) mailbox: M,
    /// How many had been served when it joined.
    pub(super) served_before: u64,
    pub(super) must_replan: bool,
    /// The time of its entry among the queue's timers, if it has one.
    pub(super) timer: Option<Nanos>,
}

type Lane<H, M> = [Line<Waiter<H, M>>; 3];

#[repr(C)]
pub(super) struct Waiters<H, M> {
    len: usize,
    /// How many have no target.
    untargeted: usize,
    shared: Lane<H, M>,
    pinned: BTreeMap<HostId, Lane<H, M>>,
    /// How many `max_total_conns` holds up.
    capped: usize,
}

impl<H: QueueHost, M> Waiters<H, M> {
    pub(super) fn new() -> Self {
        Self {
            shared: Lane::default(),
            pinned: BTreeMap::new(),
            len: 0,
            untargeted: 0,
            capped: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn untargeted(&self) -> usize {
        self.untargeted
    }

    pub(super) fn capped(&self) -> usize {
        self.capped
    }

    pub(super) fn has_shared(&self) -> bool {
        self.shared.iter().any(|line| line.len() > 0)
    }

    /// The first in line, if all are in one line.
    pub(super) fn first_of_all(&self) -> Option<&Waiter<H, M>> {
        let line = self.shared_line(Standing::Current);
        line.iter().next().filter(|_| line.len() == self.len)
    }

    /// The lines of one standing in which someone may want `host`.
    pub(super) fn lines(
        &self,
        host: HostId,
        standing: Standing,
    ) -> impl Iterator<Item = &Line<Waiter<H, M>>> {
        let lanes = [Some(&self.shared), self.pinned.get(&host)];
        let lanes = lanes.into_iter().flatten();
        lanes.map(move |lane| &lane[standing as usize])
    }

    pub(super) fn shared_line(&self, standing: Standing) -> &Line<Waiter<H, M>> {
        &self.shared[standing as usize]
    }

    /// Those who care about more than one host.
    pub(super) fn shared(&self) -> impl Iterator<Item = &Waiter<H, M>> {
        self.shared.iter().flat_map(Line::iter)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiter<H, M>> {
        let pinned = self.pinned.values().flatten().flat_map(Line::iter);
        self.shared().chain(pinned)
    }

    /// A waiter's plan is counted, so it must not be changed through this.
    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Waiter<H, M>> {
        let lines = self.shared.iter_mut();
        let lines = lines.chain(self.pinned.values_mut().flatten());
        lines.flat_map(Line::iter_mut)
    }

    /// As [`iter_mut`](Self::iter_mut), for one.
    pub(super) fn get_mut(&mut self, place: Place) -> Option<&mut Waiter<H, M>> {
        let mut lines = self.lane_mut(place)?.iter_mut();
        lines.find_map(|line| line.get_mut(place.number))
    }

    pub(super) fn insert(&mut self, waiter: Waiter<H, M>) {
        debug_assert_eq!(waiter.place.lane, waiter.wants.only_host());
        self.count(&waiter.wants, 1);
        let lane = match waiter.place.lane {
            Some(host) => self.pinned.entry(host).or_default(),
            None => &mut self.shared,
        };
        lane[waiter.standing as usize].insert(waiter.place.number, waiter);
    }

    pub(super) fn remove(&mut self, place: Place) -> Option<Waiter<H, M>> {
        let lane = self.lane_mut(place)?;
        let mut lines = lane.iter_mut();
        let waiter = lines.find_map(|line| line.remove(place.number))?;
        if let Some(host) = place.lane
            && lane.iter().all(|line| line.len() == 0)
        {
            self.pinned.remove(&host);
        }
        self.count(&waiter.wants, -1);
        Some(waiter)
    }

    fn lane_mut(&mut self, place: Place) -> Option<&mut Lane<H, M>> {
        match place.lane {
            Some(host) => self.pinned.get_mut(&host),
            None => Some(&mut self.shared),
        }
    }

    /// Counts a waiter in (1) or out (-1) of the figures that are read without a walk.
    fn count(&mut self, wants: &Acceptable<H>, step: isize) {
        self.len = self.len.wrapping_add_signed(step);
        match &wants.target {
            Some(host) => host.count_waiter(step),
            None => self.untargeted = self.untargeted.wrapping_add_signed(step),
        }
        if wants.cap_pressure != CapPressure::None {
            self.capped = self.capped.wrapping_add_signed(step);
        }
    }

    /// Asserts the invariants.
    #[cfg(test)]
    pub(super) fn check(&self) {
        let count = |has: fn(&Acceptable<H>) -> bool| self.iter().filter(|w| has(&w.wants)).count();
        assert_eq!(self.len, count(|_| true));
        assert_eq!(self.untargeted, count(|wants| wants.target.is_none()));
        assert_eq!(self.capped, count(|w| w.cap_pressure != CapPressure::None));
        for lane in self.pinned.values() {
            assert!(lane.iter().any(|line| line.len() > 0));
        }
        for line in self.shared.iter().chain(self.pinned.values().flatten()) {
            assert!(line.iter().is_sorted_by_key(|waiter| waiter.place.number));
        }
    }
}
