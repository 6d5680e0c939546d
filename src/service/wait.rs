//! What a caller does when the host that it picked has no idle connection.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use super::hunt::Hunt;
use super::place::Place;
use super::plan::{Plan, Planner};
use super::seat::{Lease, Seat};
use super::shared::Shared;
use super::wants::{Offer, Squeeze, Wants};
use crate::driver::Driver;
use crate::error::GetErrorKind;
use crate::pool::Outlook;
use crate::roster::Picked;

pub(super) type PickedSeat<D> = Picked<Arc<Seat<D>>>;

impl<D: Driver> Shared<D> {
    /// Plans and waits until the caller has a connection. `first` is the selecter's pick,
    /// if it has been asked; `place` is taken if the caller has queued and been nudged.
    pub(super) async fn wait(
        &self,
        hunt: &mut Hunt<'_, D::Error>,
        place: &mut Place<'_, D>,
        mut first: Option<PickedSeat<D>>,
    ) -> Result<Lease<D>, GetErrorKind> {
        let mut planner = Planner::new(self);
        planner.found_full = place.has_followed();
        if place.is_taken() {
            hunt.now = self.now();
        }
        let lease = loop {
            let epoch = self.queue.epoch();
            let wants = match planner.plan(hunt, first.take(), place.is_taken()) {
                Plan::Take(lease) => return Ok(lease),
                Plan::Wait(wants) => wants,
                Plan::Again => continue,
                Plan::Fail(kind) => break place.leave().ok_or(kind)?,
            };
            let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
            let claim = self.claim(&wants);
            place.hold(wants, epoch, waker)?;
            self.press(&claim, hunt);
            match place.next().await {
                Some(lease) => break lease,
                None => hunt.now = self.now(),
            }
        };
        self.accept(lease, hunt, planner.found_full)
    }

    /// Ends a wait with the connection that it was granted, which tells the time too.
    #[inline]
    pub(super) fn accept(
        &self,
        lease: Lease<D>,
        hunt: &mut Hunt<'_, D::Error>,
        found_full: bool,
    ) -> Result<Lease<D>, GetErrorKind> {
        if self.is_closed() {
            lease.give_up();
            return Err(GetErrorKind::Closed);
        }
        hunt.now = hunt.now.max(lease.slot.ticket.began_at);
        if found_full {
            self.meter.queued(hunt.now.saturating_sub(hunt.started));
        }
        Ok(lease)
    }

    fn claim(&self, wants: &Wants<D>) -> Claim<D> {
        let accepted = |seat: &&Arc<Seat<D>>| wants.accepts(seat, Offer::Spare);
        Claim {
            target: wants.target.clone(),
            may_move: !wants.is_pinned() && wants.squeeze == Squeeze::None,
            others: match wants.target {
                Some(_) => Vec::new(),
                None => self
                    .roster
                    .seats()
                    .iter()
                    .filter(accepted)
                    .cloned()
                    .collect(),
            },
            squeeze: wants.squeeze,
        }
    }

    /// Looks again at the hosts that a waiter counts on, now that they can see it. This
    /// starts its dial, and catches a connection that came back while it planned.
    fn press(&self, claim: &Claim<D>, hunt: &Hunt<'_, D::Error>) {
        claim
            .target
            .iter()
            .chain(&claim.others)
            .for_each(Seat::settle);
        if claim.squeeze != Squeeze::None && self.is_at_cap() {
            self.evict(claim.target.as_ref());
        }
        // Other callers may have filled the target in the meantime.
        if let Some(target) = claim.target.as_ref().filter(|_| claim.may_move)
            && target.wanted.load(Relaxed) > 0
            && target.outlook(1, hunt.now) == Outlook::Full
        {
            self.queue
                .nudge(|wants| wants.targets(target) && !wants.is_pinned());
        }
    }
}

/// The hosts that a waiter counts on.
struct Claim<D: Driver> {
    target: Option<Arc<Seat<D>>>,
    may_move: bool,
    others: Vec<Arc<Seat<D>>>,
    squeeze: Squeeze,
}
