//! Matches one host's connections and capacity with the callers who wait.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;

use super::queue::{Offer, Queued, Squeeze};
use super::seat::{Lease, Seat, SlotOf};
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::record::Ticket;

impl<D: Driver> Seat<D> {
    /// Gives a busy connection to a waiter, or makes it idle, or closes it if it is unwanted.
    pub(super) fn offer(
        self: &Arc<Self>,
        slot: SlotOf<D>,
        offer: Offer,
        is_fresh: bool,
        now: Nanos,
    ) {
        let keeps = self.stock.lock().keeps(&slot, self.shared.max_conns());
        match keeps {
            true => self.hand_on(slot, offer, is_fresh, now),
            false => self.discard(slot),
        }
    }

    /// [`offer`](Self::offer), for a connection known to be wanted.
    pub(super) fn hand_on(
        self: &Arc<Self>,
        slot: SlotOf<D>,
        offer: Offer,
        is_fresh: bool,
        now: Nanos,
    ) {
        let mut queued = self.shared.queue.state.lock();
        // It may have been retired, and a caller have come, since it was found to be wanted.
        let is_retired = slot.generation != self.generation.load(SeqCst);
        if is_retired || !is_fresh && self.must_make_way(&mut queued, offer) {
            drop(queued);
            return self.discard(slot);
        }
        if let Some((number, ticket)) = self.first_taker(&queued, offer, now) {
            let waker = self.grant(&mut queued, number, slot, ticket, is_fresh);
            drop(queued);
            return waker.into_iter().for_each(Waker::wake);
        }
        // Parked under the queue's lock, so that a waiter who joins next finds it.
        let unwanted = self.edit().park(slot, self.shared.max_conns());
        drop(queued);
        self.discard_all(unwanted);
    }

    /// The first waiter who would take a connection of this host, with its use begun.
    fn first_taker(&self, queued: &Queued<D>, offer: Offer, now: Nanos) -> Option<(usize, Ticket)> {
        let mut takers = queued
            .line
            .iter()
            .filter(|(_, waiter)| waiter.wants.accepts(self, offer));
        takers.find_map(|(number, waiter)| {
            Some((number, self.member.begin(now, waiter.wants.anyway)?))
        })
    }

    fn grant(
        self: &Arc<Self>,
        queued: &mut Queued<D>,
        number: usize,
        mut slot: SlotOf<D>,
        ticket: Ticket,
        is_fresh: bool,
    ) -> Option<Waker> {
        (slot.ticket, slot.is_fresh) = (ticket, is_fresh);
        let seat = self.clone();
        let lease = Lease { seat, slot };
        let waiter = queued.line.grant(number, lease)?;
        self.shared.queue.tally(queued, &waiter.wants, false);
        Some(waiter.waker)
    }

    /// Lends idle connections to waiters, then dials for those left and for the minimum.
    /// Whatever changes a host's supply or demand ends with this.
    pub(super) fn settle(self: &Arc<Self>) {
        let now = self.shared.now();
        let mut wakers = Vec::new();
        let mut queued = self.shared.queue.state.lock();
        let mut stock = self.edit();
        while stock.idle() > 0
            && let Some((number, ticket)) = self.first_taker(&queued, Offer::Spare, now)
            && let Some(slot) = stock.take()
        {
            wakers.extend(self.grant(&mut queued, number, slot, ticket, false));
        }
        // A host that waits on its trial has no use for more connections.
        let callers = if stock.idle() > 0 {
            0
        } else {
            self.callers(&queued)
        };
        let dials = self.plan_dials(&mut stock, callers, now);
        drop(stock);
        drop(queued);
        wakers.into_iter().for_each(Waker::wake);
        self.launch(dials);
    }

    /// How many waiters a dial would serve, counted as far as matters.
    fn callers(&self, queued: &Queued<D>) -> usize {
        let waiters = queued.line.iter().map(|(_, waiter)| &waiter.wants);
        let roaming = waiters
            .filter(|wants| wants.target.is_none())
            .take(queued.roaming);
        let takers = roaming.filter(|wants| wants.accepts(self, Offer::Spare));
        self.wanted.load(SeqCst) + takers.take(2 * self.shared.limits.max_dials).count()
    }

    /// Has those who were counting on this host plan again.
    pub(super) fn nudge_waiters(&self) {
        self.shared.queue.nudge(|wants| match wants.target {
            Some(_) => wants.targets(self),
            None => wants.squeeze != Squeeze::None || wants.accepts(self, Offer::Spare),
        });
    }
}
