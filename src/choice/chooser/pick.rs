//! One use of a host that a [`Chooser`](super::Chooser) picked.

use std::fmt;
use std::sync::Arc;

use super::Shared;
use crate::choice::record::{HostRecord, Outcome, Ticket, Verdict};
use crate::support::clock::Nanos;
use crate::telemetry::Counter;
use crate::values::address::Address;
use crate::values::fault::Fault;
use crate::values::score::Score;

/// A host to use once. It counts as in flight until it is marked or dropped.
///
/// Dropped without a mark, it is neither a success nor a failure, but the time that it was
/// held is a lower bound on the host's latency.
#[must_use = "mark the outcome, or the chooser learns nothing"]
pub struct Pick {
    shared: Arc<Shared>,
    record: Arc<HostRecord>,
    ticket: Option<Ticket>,
}

impl Pick {
    pub(super) fn new(shared: Arc<Shared>, record: Arc<HostRecord>, ticket: Ticket) -> Self {
        Self {
            shared,
            record,
            ticket: Some(ticket),
        }
    }

    /// The host to use.
    pub fn address(&self) -> &Address {
        &self.record.address
    }

    /// Stops the latency clock: the reply has begun, and the rest is not the host's delay.
    pub fn answered(&mut self) {
        if let Some(ticket) = &mut self.ticket {
            let roster = &self.shared.roster;
            roster.answer(&self.record, ticket, roster.clock.now());
        }
    }

    /// Reports how the use went: its fault, if any, and its score.
    pub fn mark(mut self, fault: Option<Fault>, score: Score) {
        self.finish(|latency, now| Outcome::new(fault, score, latency, now));
    }

    fn finish(&mut self, outcome: impl FnOnce(Nanos, Nanos) -> Outcome) {
        if let Some(ticket) = self.ticket.take() {
            let roster = &self.shared.roster;
            let now = roster.clock.now();
            self.shared.meter.returned(ticket.latency(now));
            roster.finish(&self.record, &ticket, &outcome(ticket.latency(now), now));
        }
    }
}

impl Drop for Pick {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.shared.meter.count(Counter::ConnsDropped);
        }
        self.finish(|held, now| Outcome::unscored(Verdict::Abandoned, held, now));
    }
}

impl fmt::Debug for Pick {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pick").field(self.address()).finish()
    }
}
