//! How a busy connection changes hands.

use std::sync::Arc;

use super::mailbox::Mailbox;
use super::shared::{HostRef, Lease};
use super::waiting::WaitingState;
use crate::choice::record::{Outcome, Ticket};
use crate::driver::Driver;
use crate::pooling::pool::Demand;
use crate::pooling::queue::Offer;
use crate::support::clock::Nanos;

/// What reaches a waiter.
pub(super) type WaiterRef<D> = Arc<Mailbox<Lease<D>>>;

impl<D: Driver> Lease<D> {
    /// Hands it to a waiter whom the queue has served. Call it with no lock held.
    fn grant(mut self, (mailbox, ticket): (WaiterRef<D>, Ticket)) {
        self.pooled.ticket = ticket;
        if let Some(refused) = mailbox.deliver(self) {
            refused.pass_on();
        }
    }

    /// Passes on a connection that its caller never touched.
    pub(super) fn pass_on(mut self) {
        self.cancel_use();
        self.pooled.is_fresh = false;
        let now = self.host.engine.now();
        self.offer(Offer::Returned, false, now);
    }

    /// Ends the use without a mark on the host's record.
    pub(super) fn cancel_use(&self) {
        let roster = &self.host.engine.roster;
        roster.cancel(&self.host.record, &self.pooled.ticket);
    }

    /// Ends the use in the host's record.
    pub(super) fn finish_use(&self, outcome: &Outcome) {
        let roster = &self.host.engine.roster;
        roster.finish(&self.host.record, &self.pooled.ticket, outcome);
    }

    /// Gives the connection to a waiter, or makes it idle, or closes it if it is not wanted.
    /// `has_worked` says that it has just been used, or has passed a borrow test.
    #[inline]
    pub(super) fn offer(mut self, offer: Offer, has_worked: bool, now: Nanos) {
        let host = &self.host;
        let is_expired = has_worked && self.pooled.is_expired(now);
        if has_worked && !is_expired && !host.is_awaited() {
            let mut pool = host.pool();
            // A waiter who is counted too late for this looks at the pool after it, and finds the
            // connection idle.
            if !host.is_awaited() && pool.keeps(&self.pooled) {
                pool.mark_used(&mut self.pooled, now);
                self.pooled.is_fresh = false;
                return pool.park(self.pooled);
            }
        }
        self.offer_to_waiters(offer, has_worked, is_expired, now);
    }

    #[inline(never)]
    fn offer_to_waiters(self, offer: Offer, has_worked: bool, is_expired: bool, now: Nanos) {
        let Self { host, mut pooled } = self;
        let served = host.with_queue(|pool, WaitingState { queue, cap }| {
            if has_worked {
                pool.mark_used(&mut pooled, now);
            }
            // A dial has ended, and only now is it known who is left for the next.
            if offer == Offer::Spare {
                pool.want_dispatch();
            }
            let may_make_way = !pooled.is_fresh && host.engine.conns.is_at_cap();
            if !pool.keeps(&pooled)
                || is_expired
                || (may_make_way && host.engine.conns.is_over_cap())
                || (may_make_way && cap.must_make_way(queue, &host.record, offer))
            {
                pool.close(pooled);
                return None;
            }
            if pool.may_pass_on()
                && let Some(taker) = queue.serve(&host.record, offer, now)
            {
                return Some((taker, pooled));
            }
            pooled.is_fresh = false;
            pool.park(pooled);
            None
        });
        if let Some((taker, pooled)) = served {
            Self { host, pooled }.grant(taker);
        }
    }

    pub(super) fn close(self) {
        self.host.pool().close(self.pooled);
    }
}

/// Lends a host's idle connections to waiters, then dials for those left and for the minimum.
pub(super) fn dispatch<D: Driver>(host: &HostRef<D>) {
    let (engine, now) = (&host.engine, host.engine.now());
    let mut grants = Vec::new();
    host.with_queue(|pool, WaitingState { queue, .. }| {
        while pool.can_lend()
            && let Some(taker) = queue.serve(&host.record, Offer::Spare, now)
            && let Some(pooled) = pool.take()
        {
            grants.push((taker, pooled));
        }
        // A host that waits on its trial has an idle connection, and no use for more.
        let mut callers = 0;
        if pool.idle() == 0 {
            let most = 2 * engine.limits.max_dials;
            callers = host.waiters() + queue.untargeted_demand(&host.record, most);
        }
        let minimum = host.minimum();
        let demand = Demand { callers, minimum };
        let has_hung = pool.has_stuck_conns();
        let take_place = || engine.conns.take_place(has_hung);
        pool.plan_dials(demand, now, &engine.limits, take_place);
    });
    for (taker, pooled) in grants {
        let host = host.clone();
        Lease { host, pooled }.grant(taker);
    }
}
