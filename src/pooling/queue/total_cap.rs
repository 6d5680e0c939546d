//! Which connection makes way under `max_total_conns`.
//!
//! At the cap, a host gets a connection only when another gives one up. That happens for a
//! waiter who would otherwise starve, for one who waits while connections that it cannot use lie
//! idle, and a few times a second so that the selecter can still try other hosts and those that
//! are out of rotation can come back. A dial that hangs gives its place up too.
//!
//! A close takes time, so the host that it is for is noted as the *recipient* of the freed place.

use std::collections::VecDeque;

use super::{Offer, QueueHost, WaitQueue};
use crate::choice::record::{HostId, HostRecord};
use crate::pooling::pool::PoolState;
use crate::support::clock::{MILLISECOND, Nanos};

/// How often waiters and overdue redials are looked after, while the service is at its cap.
pub(crate) const CAP_REVIEW_INTERVAL: Nanos = 250 * MILLISECOND;
/// The least time between two moves of a connection for the selecter's sake alone.
const REBALANCE_INTERVAL: Nanos = 250 * MILLISECOND;

/// How the cap stands in a waiter's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CapPressure {
    None,
    /// It could use the place of a connection that nobody wants.
    NeedsRoom,
    /// Its host has no connection at all, so one in demand must make way.
    NeedsFirstConn,
}

impl CapPressure {
    /// That on a caller who waits for a host in this state.
    pub(super) fn of(host: &PoolState, is_at_cap: bool) -> Self {
        let would_dial = host.idle == 0 && !host.is_troubled && host.room > 0;
        if !is_at_cap || !would_dial {
            Self::None
        } else if host.open() + host.dialling == 0 {
            Self::NeedsFirstConn
        } else {
            Self::NeedsRoom
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct TotalCap {
    /// Hosts that are owed the next places freed, one entry for each close under way.
    recipients: VecDeque<HostId>,
    /// A host whose redial found no idle connection to replace, and takes the next returned.
    overdue: Option<HostId>,
    next_rebalance: Nanos,
}

impl TotalCap {
    /// How many places `host` is owed.
    pub(crate) fn owed(&self, host: HostId) -> usize {
        self.recipients
            .iter()
            .filter(|&&recipient| recipient == host)
            .count()
    }

    pub(crate) fn add_recipient(&mut self, host: HostId) {
        self.recipients.push_back(host);
    }

    pub(crate) fn next_recipient(&mut self) -> Option<HostId> {
        self.recipients.pop_front()
    }

    pub(crate) fn set_overdue(&mut self, host: Option<HostId>) {
        self.overdue = host;
    }

    /// Whether a connection may be moved now to a host that the selecter wanted.
    pub(crate) fn may_rebalance(&mut self, now: Nanos) -> bool {
        let is_due = now >= self.next_rebalance;
        if is_due {
            self.next_rebalance = now + REBALANCE_INTERVAL;
        }
        is_due
    }

    /// Whether a connection of `host` that is on offer at the cap should be closed instead.
    pub(crate) fn must_make_way<H: QueueHost, M: Clone>(
        &mut self,
        queue: &mut WaitQueue<H, M>,
        host: &HostRecord,
        offer: Offer,
    ) -> bool {
        if let Some(recipient) = self.overdue.take() {
            self.add_recipient(recipient);
            return true;
        }
        let Some(wants) = queue.neediest(host, offer) else {
            return false;
        };
        if let Some(recipient) = wants.target.clone() {
            queue.relieve(recipient.record());
            self.add_recipient(recipient.record().id);
        }
        true
    }
}
