//! Matches one host's connections and capacity with the callers who wait.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::mailbox::Mailbox;
use super::queue::Queued;
use super::seat::{Lease, Seat, SlotOf};
use super::wants::{Offer, Squeeze};
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::record::Ticket;

/// A waiter who has been taken out of the queue, with its use begun.
struct Taker<D: Driver> {
    mailbox: Arc<Mailbox<Lease<D>>>,
    ticket: Ticket,
}

impl<D: Driver> Taker<D> {
    /// Call it with no lock held.
    #[inline]
    fn serve(self, mut lease: Lease<D>) {
        lease.slot.ticket = self.ticket;
        if let Some(refused) = self.mailbox.deliver(lease) {
            refused.give_up();
        }
    }
}

impl<D: Driver> Lease<D> {
    /// Takes back a connection that has just been used, and is fit for more.
    #[inline]
    pub(super) fn give_back(mut self, offer: Offer, now: Nanos) {
        let (seat, slot) = (&self.seat, &mut self.slot);
        if now >= slot.expires_at {
            seat.edit().refresh(slot, now);
            return self.seat.discard(self.slot);
        }
        if seat.is_awaited() && seat.is_drained.load(Relaxed) {
            slot.mark_used(now);
            return self.hand_on(offer, false, now);
        }
        let mut stock = seat.edit();
        stock.refresh(slot, now);
        let max_conns = seat.shared.max_conns();
        // Read under the stock's lock: a waiter who is counted too late for this looks at
        // the stock after it, and finds the connection idle.
        if seat.is_awaited() && stock.keeps(slot, max_conns) {
            drop(stock);
            return self.hand_on(offer, true, now);
        }
        let unwanted = stock.park(self.slot, max_conns);
        drop(stock);
        if let Some(slot) = unwanted {
            self.seat.discard(slot);
        }
    }

    /// Gives a wanted connection to a waiter, or else makes it idle. `is_booked` is false if
    /// the stock has not been told that it was used.
    fn hand_on(mut self, offer: Offer, is_booked: bool, now: Nanos) {
        let (seat, slot) = (&self.seat, &mut self.slot);
        let mut queued = seat.shared.queue.state.lock();
        // It may have been retired, and a caller have come, since it was found to be wanted.
        let is_retired = slot.generation != seat.generation.load(SeqCst);
        if is_retired || !slot.is_fresh && seat.must_make_way(&mut queued, offer) {
            drop(queued);
            return self.seat.discard(self.slot);
        }
        if let Some(taker) = seat.first_taker(&mut queued, offer, now) {
            drop(queued);
            return taker.serve(self);
        }
        // Parked under the queue's lock, so that a waiter who joins next finds it.
        let mut stock = seat.edit();
        if !is_booked {
            stock.refresh(slot, now);
        }
        let unwanted = stock.park(self.slot, seat.shared.max_conns());
        drop((stock, queued));
        self.seat.discard_all(unwanted);
    }
}

impl<D: Driver> Seat<D> {
    /// Whether any waiter may want a connection of this host.
    #[inline]
    fn is_awaited(&self) -> bool {
        self.shared.queue.is_watched.load(SeqCst) || self.wanted.load(SeqCst) > 0
    }

    /// Gives a busy connection to a waiter, or makes it idle, or closes it if it is unwanted.
    pub(super) fn offer(
        self: &Arc<Self>,
        mut slot: SlotOf<D>,
        offer: Offer,
        is_fresh: bool,
        now: Nanos,
    ) {
        if !self.stock.lock().keeps(&slot, self.shared.max_conns()) {
            return self.discard(slot);
        }
        slot.is_fresh = is_fresh;
        let seat = self.clone();
        Lease { seat, slot }.hand_on(offer, true, now);
    }

    /// Takes out the first waiter who would take a connection of this host.
    #[inline]
    fn first_taker(&self, queued: &mut Queued<D>, offer: Offer, now: Nanos) -> Option<Taker<D>> {
        let (index, ticket) = (queued.wants().enumerate())
            .filter(|(_, wants)| wants.accepts(self, offer))
            .find_map(|(index, wants)| Some((index, self.member.begin(now, wants.anyway)?)))?;
        let mailbox = self.shared.queue.remove(queued, index)?.mailbox;
        Some(Taker { mailbox, ticket })
    }

    /// Lends idle connections to waiters, then dials for those left and for the minimum.
    /// Whatever changes a host's supply or demand ends with this.
    pub(super) fn settle(self: &Arc<Self>) {
        let now = self.shared.now();
        let mut grants = Vec::new();
        let mut queued = self.shared.queue.state.lock();
        let mut stock = self.edit();
        while stock.idle() > 0
            && let Some(taker) = self.first_taker(&mut queued, Offer::Spare, now)
            && let Some(slot) = stock.take()
        {
            grants.push((taker, slot));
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
        for (taker, slot) in grants {
            let seat = self.clone();
            taker.serve(Lease { seat, slot });
        }
        self.launch(dials);
    }

    /// How many waiters a dial would serve, counted as far as matters.
    fn callers(&self, queued: &Queued<D>) -> usize {
        let roaming = queued
            .wants()
            .filter(|wants| wants.target.is_none())
            .take(queued.roaming as usize);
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
