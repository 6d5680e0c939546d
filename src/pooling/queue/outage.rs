//! When a large fleet is unreachable.
//!
//! In a small fleet, a caller is told so once every host has used up its attempts. In a large
//! one that would take each caller through thousands of hosts. So when no connection is open and
//! dials keep failing, callers stop choosing for themselves. They wait while batches of hosts are
//! dialled for them all, and if that finds none, they fail at once until some dial succeeds.

use std::ops::Range;

use crate::support::clock::{MILLISECOND, Nanos};

/// A fleet of more hosts than this is large.
pub(crate) const LARGE_FLEET: usize = 64;
/// Dials that must fail in a row, over all hosts, before an outage is suspected.
const FAILURES_TO_SUSPECT: u32 = 16;
/// How long the search for a host that works goes on before callers are failed.
const SEARCH_TIME: Nanos = 500 * MILLISECOND;
/// While callers ask, this many hosts are dialled in each interval.
const BATCH: usize = 128;
const BATCH_INTERVAL: Nanos = 50 * MILLISECOND;

/// What a caller does during an outage.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Advice {
    /// The hosts to dial now, by their indexes, which wrap around.
    pub(crate) to_dial: Range<usize>,
    /// When to ask again; `None` if the fleet is unreachable.
    pub(crate) wait_until: Option<Nanos>,
}

#[derive(Debug, Default)]
pub(crate) struct Outage {
    hosts: usize,
    open_conns: usize,
    failures: u32,
    /// Stalled dials to hosts that have not failed. They may be merely slow.
    slow_dials: usize,
    search_ends_at: Option<Nanos>,
    is_confirmed: bool,
    next_batch_at: Nanos,
    next_host: usize,
}

impl Outage {
    pub(crate) fn is_suspected(&self) -> bool {
        self.hosts > LARGE_FLEET && self.open_conns == 0 && self.failures >= FAILURES_TO_SUSPECT
    }

    pub(crate) fn hosts_changed(&mut self, added: usize, removed: usize) {
        // Changes on two threads may be told out of order.
        self.hosts = self.hosts.wrapping_add(added).wrapping_sub(removed);
        if added > 0 {
            self.forget();
        }
    }

    /// Starts afresh, as hosts may work now.
    pub(crate) fn forget(&mut self) {
        self.failures = 0;
        self.search_ends_at = None;
        self.is_confirmed = false;
    }

    pub(crate) fn conn_opened(&mut self) {
        self.open_conns += 1;
        self.forget();
    }

    pub(crate) fn conns_closed(&mut self, count: usize) {
        debug_assert!(self.open_conns >= count);
        self.open_conns -= count;
    }

    pub(crate) fn dial_failed(&mut self) {
        self.failures = self.failures.saturating_add(1);
    }

    /// Counts a slow dial in (1) or out (-1).
    pub(crate) fn count_slow_dial(&mut self, step: isize) {
        self.slow_dials = self.slow_dials.wrapping_add_signed(step);
    }

    /// `None` unless an outage is suspected.
    pub(crate) fn advise(&mut self, now: Nanos) -> Option<Advice> {
        if !self.is_suspected() {
            return None;
        }
        let is_searching = now < *self.search_ends_at.get_or_insert(now + SEARCH_TIME);
        self.is_confirmed |= !is_searching && self.slow_dials == 0;
        let mut to_dial = self.next_host..self.next_host;
        if now >= self.next_batch_at {
            self.next_batch_at = now + BATCH_INTERVAL;
            // In between, more dials could only put the verdict off.
            if is_searching || self.is_confirmed {
                to_dial.end += BATCH.min(self.hosts);
                self.next_host = to_dial.end % self.hosts;
            }
        }
        Some(Advice {
            to_dial,
            wait_until: (!self.is_confirmed).then_some(self.next_batch_at),
        })
    }
}
