//! The count of connections over all hosts, and `max_total_conns`.
//!
//! At the cap, a host gets a connection only when another gives one up. That happens for a
//! waiter who would otherwise starve, for one who waits while connections that it cannot
//! use lie idle, and a few times a second so that the selecter can still try other hosts.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::queue::{Offer, Queued, Squeeze};
use super::seat::Seat;
use super::shared::Shared;
use crate::clock::Nanos;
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
        let Some(slot) = richest.edit().take_oldest(1).pop() else {
            return false;
        };
        self.queue
            .state
            .lock()
            .favoured
            .extend(heir.map(Arc::downgrade));
        richest.discard(slot);
        true
    }
}

impl<D: Driver> Seat<D> {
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
        let mut crowded = None;
        let mut starved = None;
        for (number, waiter) in queued.line.iter() {
            match waiter.wants.squeeze {
                _ if waiter.wants.accepts(self, offer) => return false,
                Squeeze::None => {}
                Squeeze::Crowded => crowded = crowded.or(Some(number)),
                Squeeze::Starved => {
                    starved = Some(number);
                    break;
                }
            }
        }
        let Some(waiter) = starved
            .or(crowded)
            .and_then(|number| queued.line.get_mut(number))
        else {
            return false;
        };
        // One connection is enough: the next may go to those behind.
        waiter.wants.squeeze = Squeeze::Crowded;
        let heir = waiter.wants.target.as_ref().map(Arc::downgrade);
        queued.favoured.extend(heir);
        true
    }

    /// Puts the place of a connection that has gone, or of a dial that failed, to use.
    pub(super) fn use_freed_place(self: &Arc<Self>) {
        let shared = &self.shared;
        if shared.max_total_conns.is_none() {
            return self.settle();
        }
        let mut queued = shared.queue.state.lock();
        let heir = queued.favoured.pop_front().and_then(|heir| heir.upgrade());
        let first = queued
            .line
            .iter()
            .find(|(_, waiter)| waiter.wants.squeeze != Squeeze::None);
        let target = first.map(|(_, waiter)| waiter.wants.target.clone());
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
                .line
                .iter()
                .any(|(_, w)| w.wants.accepts(seat, Offer::Spare));
            drop(queued);
            if is_wanted {
                seat.settle();
            }
        }
    }
}
