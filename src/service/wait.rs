//! What a caller does when the host that it picked has no idle connection.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use super::acquire::Hunt;
use super::plan::{Plan, Planner};
use super::queue::{Offer, Place, Squeeze, Wants};
use super::seat::{Lease, Seat};
use super::shared::Shared;
use crate::driver::Driver;
use crate::error::GetErrorKind;
use crate::pool::Outlook;
use crate::roster::Picked;

pub(super) type PickedSeat<D> = Picked<Arc<Seat<D>>>;

/// What to try when the quick way has given no connection.
pub(super) enum Next<D: Driver> {
    /// The selecter's pick, which has none idle.
    Host(PickedSeat<D>),
    /// Queueing behind those who already wait.
    Follow,
    Search,
}

impl<D: Driver> Shared<D> {
    /// The quick way: an idle connection of the host that the selecter picks.
    #[inline]
    pub(super) fn take_first_choice(&self, hunt: &Hunt<'_, D::Error>) -> Result<Lease<D>, Next<D>> {
        if !hunt.setbacks.is_empty() {
            return Err(Next::Search);
        }
        if self.queue.watchers.load(Relaxed) > 0 && hunt.options.is_plain() {
            return Err(Next::Follow);
        }
        self.take_picked(hunt)
    }

    #[inline]
    fn take_picked(&self, hunt: &Hunt<'_, D::Error>) -> Result<Lease<D>, Next<D>> {
        let mut picked = self
            .roster
            .first_choice(hunt.options, hunt.now)
            .ok_or(Next::Search)?;
        if let Some(better) = picked.warm.take() {
            better.warm(hunt.now);
        }
        match picked.seat.take_idle(false, hunt.now) {
            Some((slot, ticket)) => Ok(Lease {
                seat: picked.seat,
                slot,
                ticket,
                is_fresh: false,
            }),
            None => Err(Next::Host(picked)),
        }
    }

    pub(super) async fn wait(
        &self,
        hunt: &mut Hunt<'_, D::Error>,
        mut next: Next<D>,
    ) -> Result<Lease<D>, GetErrorKind> {
        let mut place = Place::new(self, !hunt.setbacks.is_empty());
        let mut planner = Planner::new(self);
        let began_at = hunt.now;
        if matches!(next, Next::Follow) {
            let deadline = hunt.deadline;
            let follow = poll_fn(|cx| Poll::Ready(place.follow(deadline, cx.waker())));
            planner.found_full = hunt.now < deadline && follow.await;
            if !planner.found_full {
                next = match self.take_picked(hunt) {
                    Ok(lease) => return Ok(lease),
                    Err(next) => next,
                };
            }
        }
        let mut first = match next {
            Next::Host(picked) => Some(picked),
            Next::Follow | Next::Search => None,
        };
        let lease = loop {
            if place.is_taken() {
                let granted = place.next().await;
                hunt.now = self.now();
                if let Some(lease) = granted {
                    break lease;
                }
            }
            let epoch = self.queue.epoch();
            let wants = match planner.plan(hunt, first.take(), place.is_taken()) {
                Plan::Take(lease) => return Ok(lease),
                Plan::Wait(wants) => wants,
                Plan::Again => continue,
                Plan::Fail(kind) => break place.leave().ok_or(kind)?,
            };
            let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
            let claim = self.claim(&wants);
            place.hold(wants, epoch, &waker)?;
            self.press(&claim, hunt);
        };
        if self.is_closed() {
            lease.give_up();
            return Err(GetErrorKind::Closed);
        }
        if planner.found_full {
            self.meter.queued(hunt.now.saturating_sub(began_at));
        }
        Ok(lease)
    }

    fn claim(&self, wants: &Wants<D>) -> Claim<D> {
        let accepted = |seat: &&Arc<Seat<D>>| wants.accepts(seat, Offer::Spare);
        Claim {
            target: wants.target.clone(),
            may_move: !wants.is_pinned && wants.squeeze == Squeeze::None,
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
                .nudge(|wants| wants.targets(target) && !wants.is_pinned);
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
