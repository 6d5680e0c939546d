//! What a waiter would accept.

use std::sync::Arc;

use super::seat::Seat;
use crate::address::Address;
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::record::Standing;

/// How `max_total_conns` stands in a waiter's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Squeeze {
    None,
    /// It could use the place of a connection that nobody wants.
    Crowded,
    /// Its host has no connection at all, so one in demand must make way.
    Starved,
}

/// Where a connection on offer comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offer {
    /// A borrower, whom it served well.
    Returned,
    /// A dial, or the idle store.
    Spare,
    /// A borrower, whom its host failed. A waiter with better prospects passes it up.
    Doubtful,
}

/// Whether a waiter would take a connection of another host than its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bond {
    Loose,
    /// Only one that a borrower returns.
    Strict,
    Pinned,
}

pub(super) struct Wants<D: Driver> {
    /// The host that dials for it. With none it roams, and is demand on all that it accepts.
    pub(super) target: Option<Arc<Seat<D>>>,
    pub(super) bond: Bond,
    /// The worst tier that it accepts.
    pub(super) rank: u32,
    pub(super) anyway: bool,
    pub(super) avoid: Box<[Address]>,
    pub(super) squeeze: Squeeze,
    /// Nothing but full hosts holds it up, so a newcomer can queue behind it unexamined.
    pub(super) is_typical: bool,
    pub(super) wake_at: Nanos,
}

impl<D: Driver> Wants<D> {
    pub(super) fn roaming(rank: u32, anyway: bool, wake_at: Nanos) -> Self {
        Self {
            target: None,
            bond: Bond::Loose,
            rank,
            anyway,
            avoid: Box::default(),
            squeeze: Squeeze::None,
            is_typical: false,
            wake_at,
        }
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.bond == Bond::Pinned
    }

    /// Whether it cares about more hosts than its target.
    pub(super) fn watches(&self) -> bool {
        !self.is_pinned() || self.squeeze != Squeeze::None
    }

    pub(super) fn targets(&self, seat: &Seat<D>) -> bool {
        self.target
            .as_deref()
            .is_some_and(|target| std::ptr::eq(target, seat))
    }

    #[inline]
    pub(super) fn accepts(&self, seat: &Seat<D>, offer: Offer) -> bool {
        let member = &seat.member;
        let (standing, is_in_rank) = (member.standing(), member.rank() <= self.rank);
        let is_eligible = match standing.has(Standing::OUT) {
            // One who has had to settle for hosts that are out takes any that is not.
            false => is_in_rank || self.anyway,
            true => is_in_rank && self.anyway && !standing.has(Standing::UNLISTED),
        };
        if !is_eligible {
            return false;
        }
        let may_stray = match offer {
            _ if self.target.is_none() => true,
            Offer::Returned => !self.is_pinned(),
            Offer::Spare => self.bond == Bond::Loose,
            Offer::Doubtful => false,
        };
        self.targets(seat) || may_stray && !self.avoid.contains(&member.address)
    }
}
