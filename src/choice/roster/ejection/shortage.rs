//! Not ejecting hosts that are only busy, where the rest cannot do without them.
//!
//! A host with a queue times out as a hung one does. If it is ejected and the others cannot carry
//! its load, they time out in turn. Each that comes back then lets another be ejected, for twice as
//! long as before, and a fleet that has enough capacity fails nearly every request.
//!
//! So a run of timeouts while the most hosts are out that may be starts a *shortage*. The hosts
//! that are out for timeouts have their trials at once, and until it ends, neither timeouts nor a
//! failure rate eject a host. It ends once `max_backoff` has passed with no new run of timeouts. A
//! hung host has only one run, so it cannot prolong the shortage.
//!
//! A hung host still fails its trial, and quick errors still eject. A tier with a backup has
//! somewhere to send its load, and is exempt.

use super::Reason;
use crate::choice::record::{Exclusions, HostRecord};
use crate::choice::roster::Roster;
use crate::choice::roster::table::Table;
use crate::support::clock::Nanos;

/// Whether the host's present run has uses that were slow to end, as timeouts are.
fn is_timing_out(record: &HostRecord) -> bool {
    record.signals.estimate.run().slow > 0
}

/// Whether a shortage keeps a host that has no backup from being ejected for this reason.
pub(super) fn spares<T>(table: &Table<T>, record: &HostRecord, reason: Reason, now: Nanos) -> bool {
    now < table.shortage_until
        && match reason {
            Reason::Errors(_) | Reason::Silence(_) => is_timing_out(record),
            Reason::Rate { .. } => true,
            Reason::Trial => false,
        }
}

impl<T: Clone> Roster<T> {
    /// Takes in a run of failures that has left its host in rotation. Tells whether it starts a
    /// shortage.
    pub(super) fn note_shortage(&self, record: &HostRecord, run: u32, now: Nanos) -> bool {
        if !is_timing_out(record) || self.has_backup(record) {
            return false;
        }
        let mut guard = self.table.lock();
        let table = &mut *guard;
        let until = now.saturating_add(self.policy.max_backoff);
        if now < table.shortage_until {
            if run == self.policy.ejection.consecutive_failures {
                table.shortage_until = until;
            }
            return false;
        }
        if table.sick == 0 || !self.is_capped(table) {
            return false;
        }
        table.shortage_until = until;
        let is_busy =
            |host: &HostRecord| host.exclusions().has(Exclusions::EJECTED) && is_timing_out(host);
        let out = table.releases.iter().map(|(_, id)| *id);
        let busy: Vec<_> = out
            .filter(|id| table.entries.get(id).is_some_and(|e| is_busy(&e.record)))
            .collect();
        for host in busy {
            self.release_at(table, host, now);
        }
        true
    }
}
