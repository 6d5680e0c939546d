//! The count of connections over all hosts, and `max_total_conns`.
//!
//! At the cap, a host gets a connection only when another gives one up. That happens for a
//! waiter who would otherwise starve, for one who waits while connections that it cannot
//! use lie idle, and a few times a second so that the selecter can still try other hosts and
//! those that are out of rotation can come back. A dial that hangs gives its place up too.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::queue::Queued;
use super::seat::Seat;
use super::shared::Shared;
use super::wants::{Offer, Squeeze};
use crate::clock::{MILLISECOND, Nanos};
use crate::driver::Driver;
use crate::pool::PATIENCE;

impl<D: Driver> Shared<D> {
    pub(super) fn is_at_cap(&self) -> bool {
        self.max_total_conns
            .is_some_and(|cap| self.conns.load(SeqCst) >= cap)
    }

    /// Counts a dial in, if the cap allows.
    pub(super) fn take_place(&self) -> bool {
        let cap = self.max_total_conns.unwrap_or(usize::MAX);
        self.conns
            .fetch_update(SeqCst, SeqCst, |conns| (conns < cap).then_some(conns + 1))
            .is_ok()
    }

    pub(super) fn free_place(&self) {
        if self.conns.fetch_sub(1, SeqCst) == 1 {
            self.progress.notify_waiters();
        }
    }

    /// Closes an idle connection of the host that has most, for `heir` or for any waiter.
    pub(super) fn evict(&self, heir: Option<&Arc<Seat<D>>>) -> bool {
        let seats = self.roster.seats();
        let Some(richest) = seats.iter().max_by_key(|seat| seat.stock.lock().idle()) else {
            return false;
        };
        let mut queued = self.queue.state.lock();
        if let Some(heir) = heir {
            let is_heir = |seat: &&Weak<Seat<D>>| seat.as_ptr() == Arc::as_ptr(heir);
            let owed = queued.favoured.iter().filter(is_heir).count();
            if owed >= heir.stock.lock().room(self.max_conns()) {
                return false;
            }
        }
        let Some(slot) = richest.edit().take_oldest(1).pop() else {
            return false;
        };
        queued.favoured.extend(heir.map(Arc::downgrade));
        drop(queued);
        richest.discard(slot);
        true
    }

    /// Helps those whom the cap may have caught unawares, as any host can take the place that
    /// they were counting on: waiters, and the host whose redial or probe is longest overdue.
    pub(super) fn review_cap(&self, now: Nanos) {
        if !self.is_at_cap() {
            return;
        }
        self.queue.nudge(|_| true);
        let seats = self.roster.seats();
        let listed = seats.iter().filter(|seat| seat.minimum().is_some());
        let overdue = listed.filter_map(|seat| {
            let due = seat.stock.lock().redial_due(self.max_conns())?;
            (due <= now).then_some((due, seat))
        });
        let first = overdue.min_by_key(|&(due, _)| due).map(|(_, seat)| seat);
        let unserved = first.filter(|seat| !self.evict(Some(seat)));
        self.queue.state.lock().overdue = unserved.map(Arc::downgrade);
    }
}

impl<D: Driver> Seat<D> {
    /// How the cap stands in the way of a caller who waits for this host.
    pub(super) fn squeeze(&self) -> Squeeze {
        if !self.shared.is_at_cap() {
            return Squeeze::None;
        }
        let stock = self.stock.lock();
        let needs_dial = stock.idle() == 0 && !stock.gate.is_troubled();
        if !needs_dial || stock.room(self.shared.max_conns()) == 0 {
            Squeeze::None
        } else if stock.open() + stock.gate.pending() == 0 {
            Squeeze::Starved
        } else {
            Squeeze::Crowded
        }
    }

    /// Asks for a connection to be moved to this host, which the selecter wanted.
    pub(super) fn rebalance(self: &Arc<Self>, now: Nanos) {
        let is_due = |next| (now >= next).then_some(now + PATIENCE);
        if self
            .shared
            .next_rebalance
            .fetch_update(Relaxed, Relaxed, is_due)
            .is_ok()
        {
            self.shared.evict(Some(self));
        }
    }

    /// Whether a connection on offer should be closed, for a waiter whom the cap holds up.
    #[inline]
    pub(super) fn must_make_way(&self, queued: &mut Queued<D>, offer: Offer) -> bool {
        if !self.shared.is_at_cap() {
            return false;
        }
        if let Some(heir) = queued.overdue.take() {
            queued.favoured.push_back(heir);
            return true;
        }
        let mut crowded = None;
        let mut starved = None;
        for wants in queued.wants() {
            match wants.squeeze {
                _ if wants.accepts(self, offer) => return false,
                Squeeze::None => {}
                Squeeze::Crowded => crowded = crowded.or(Some(wants)),
                Squeeze::Starved => {
                    starved = Some(wants);
                    break;
                }
            }
        }
        let Some(wants) = starved.or(crowded) else {
            return false;
        };
        if let Some(heir) = wants.target.clone() {
            // One connection is enough for a host: the next may go to those behind.
            for waiter in &mut queued.line {
                if waiter.wants.squeeze == Squeeze::Starved && waiter.wants.targets(&heir) {
                    waiter.wants.squeeze = Squeeze::Crowded;
                }
            }
            queued.favoured.push_back(Arc::downgrade(&heir));
        }
        true
    }

    /// Ends when a stalled dial to this host should give its place to a host that works.
    pub(super) async fn until_dial_must_yield(&self) {
        if self.shared.max_total_conns.is_none() {
            return std::future::pending().await;
        }
        // Where dials are known to be slow, one that has stalled is not yet lost.
        let typical = |seat: &Self| seat.stock.lock().gate.typical();
        let elsewhere = || self.shared.roster.seats().iter().find_map(|s| typical(s));
        let usual = typical(self).or_else(elsewhere).unwrap_or(0);
        let mut pause = (2 * usual).saturating_sub(PATIENCE).max(MILLISECOND);
        loop {
            tokio::time::sleep(Duration::from_nanos(pause)).await;
            if self.is_in_the_way() {
                return;
            }
            pause = PATIENCE / 2;
        }
    }

    /// A first dial may be merely slow, so it is in the way only while nothing else is open.
    fn is_in_the_way(&self) -> bool {
        let shared = &self.shared;
        let queued = shared.queue.state.lock();
        let is_needed = queued.wants().any(|wants| wants.squeeze != Squeeze::None);
        drop(queued);
        if !is_needed || !shared.is_at_cap() {
            return false;
        }
        let could_use_it = |seat: &Arc<Self>| {
            let stock = seat.stock.lock();
            let is_free = !stock.gate.is_troubled() && stock.gate.pending() == 0;
            is_free && stock.room(shared.max_conns()) > 0 && seat.member.standing().admits()
        };
        let (seats, is_failing) = (shared.roster.seats(), self.stock.lock().gate.is_failing());
        let is_empty = |seat: &Arc<Self>| seat.stock.lock().open() == 0;
        (is_failing || seats.iter().all(is_empty)) && seats.iter().any(could_use_it)
    }

    /// Puts the place of a connection that has gone, or of a dial that failed, to use.
    pub(super) fn use_freed_place(self: &Arc<Self>) {
        let shared = &self.shared;
        if shared.max_total_conns.is_none() {
            return self.settle();
        }
        let mut queued = shared.queue.state.lock();
        let heir = queued.favoured.pop_front().and_then(|heir| heir.upgrade());
        let first = queued.wants().find(|wants| wants.squeeze != Squeeze::None);
        let target = first.map(|wants| wants.target.clone());
        drop(queued);
        if let Some(heir) = heir {
            heir.edit().wants_spare = true;
            heir.settle();
        }
        // Waiters come before this host's wish to keep its minimum.
        match target {
            Some(Some(target)) => target.settle(),
            Some(None) => shared.settle_wanted(),
            None => {}
        }
        self.settle();
        if !shared.is_at_cap() {
            shared.queue.nudge(|_| true);
        }
    }
}

impl<D: Driver> Shared<D> {
    /// Offers a free place to the hosts that roaming waiters accept.
    fn settle_wanted(&self) {
        let seats = self.roster.seats();
        for seat in seats.iter().take_while(|_| !self.is_at_cap()) {
            let queued = self.queue.state.lock();
            let is_wanted = queued
                .wants()
                .any(|wants| wants.accepts(seat, Offer::Spare));
            drop(queued);
            if is_wanted {
                seat.settle();
            }
        }
    }
}
