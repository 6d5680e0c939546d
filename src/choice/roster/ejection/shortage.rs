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
use crate::choice::record::{Exclusions, HostId, HostRecord};
use crate::choice::roster::Roster;
use crate::choice::roster::table::Table;
use crate::support::clock::Nanos;

/// Whether a shortage keeps a host that has no backup from being ejected for this reason.
pub(super) fn spares<T>(table: &Table<T>, reason: Reason, is_timing_out: bool, now: Nanos) -> bool {
    now < table.shortage_until
        && match reason {
            Reason::Errors(_) | Reason::Silence(_) => is_timing_out,
            Reason::Rate { .. } => true,
            Reason::Trial => false,
        }
}

impl<T: Clone> Roster<T> {
    pub(super) fn is_timing_out(&self, host: HostId) -> bool {
        self.blame.with(|blame| blame.is_timing_out(host))
    }

    /// Takes in a run of failures that has left its host in rotation. It may start a shortage.
    pub(super) fn note_shortage(&self, record: &HostRecord, run: u32, now: Nanos) {
        if !self.is_timing_out(record.id) || self.has_backup(record) {
            return;
        }
        let mut guard = self.table();
        let table = &mut *guard;
        let until = now.saturating_add(self.policy.max_backoff);
        if now < table.shortage_until {
            if run == self.policy.ejection.consecutive_failures {
                table.shortage_until = until;
            }
            return;
        }
        if table.counts.sick == 0 || !self.is_capped(table) {
            return;
        }
        table.shortage_until = until;
        let is_busy = |host: &HostRecord| {
            host.exclusions().has(Exclusions::EJECTED) && self.is_timing_out(host.id)
        };
        let out = table.releases.iter().map(|(_, id)| *id);
        let busy: Vec<_> = out
            .filter(|id| table.entries.get(id).is_some_and(|e| is_busy(&e.record)))
            .collect();
        for host in busy {
            self.release_at(table, host, now);
        }
        table.has_changed = true;
    }
}
