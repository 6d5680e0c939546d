//! A busy connection on its way from its pool to a caller, or back.

use super::borrow_test::Tester;
use super::waiting::{WaiterRef, Waiting};
use super::{HostRef, background};
use crate::choice::record::{Outcome, Ticket};
use crate::choice::roster::Fleet;
use crate::driver::Driver;
use crate::pooling::pool::PooledConn;
use crate::pooling::queue::{Borrower, Offer};
use crate::support::clock::Nanos;

pub(super) type Pooled<D> = Box<PooledConn<Slot<D>>>;

/// A driver's connection, and what the engine keeps with it. All of it lives in one box, so that
/// what moves about stays small.
pub(crate) struct Slot<D: Driver> {
    pub(super) conn: D::Conn,
    /// Runs its borrow tests; `None` if there are none to run.
    pub(super) tester: Option<Box<dyn Tester<D>>>,
    /// The use under way, and for whom, while it is lent.
    pub(super) ticket: Ticket,
    pub(super) borrower: Borrower,
    /// It goes straight from its dial or its test to a caller, so it needs no other.
    pub(super) is_fresh: bool,
    pub(super) is_reused: bool,
    /// Its borrower always ends the loan itself, unless it is cancelled.
    pub(super) expects_report: bool,
}

/// It has no `Drop`, so it must not be held across an await but by a guard.
pub(super) struct Lease<D: Driver> {
    pub(super) host: HostRef<D>,
    pub(super) pooled: Pooled<D>,
}

impl<D: Driver> Lease<D> {
    /// Hands it to a waiter whom the queue has served. Call it with no lock held.
    #[inline]
    pub(super) fn grant(mut self, (mailbox, ticket): (WaiterRef<D>, Ticket)) {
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
        self.host.record.cancel(&self.pooled.ticket);
        if self.pooled.ticket.is_trial {
            self.host.engine.replan(|_| true);
        }
    }

    /// Ends the use in the host's record.
    #[inline]
    pub(super) fn finish_use(&self, outcome: &Outcome) {
        let engine = &self.host.engine;
        if (engine.roster).finish(&self.host.record, &self.pooled.ticket, outcome) {
            engine.changed();
        }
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
    fn offer_to_waiters(mut self, offer: Offer, has_worked: bool, is_expired: bool, now: Nanos) {
        let (host, engine) = (&self.host, &self.host.engine);
        let mut waiting = engine.waiting();
        let mut pool = host.pool();
        if has_worked {
            pool.mark_used(&mut self.pooled, now);
        }
        let Waiting { queue, cap } = &mut *waiting;
        let is_kept = pool.keeps(&self.pooled)
            && !is_expired
            && (self.pooled.is_fresh
                || !engine.is_at_cap()
                || !cap.must_make_way(queue, &host.record, offer));
        let taker = (is_kept && pool.may_pass_on())
            .then(|| queue.serve(&host.record, offer, now))
            .flatten();
        if is_kept && taker.is_none() {
            self.pooled.is_fresh = false;
            return pool.park(self.pooled);
        }
        drop(pool);
        drop(waiting);
        match taker {
            Some(taker) => self.grant(taker),
            None => self.close(),
        }
    }

    pub(super) fn close(self) {
        background::close(&self.host, self.pooled);
    }
}
