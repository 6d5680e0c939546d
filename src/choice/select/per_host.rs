//! State that strategies keep about hosts.

use std::fmt;
use std::sync::Arc;

use super::{Candidate, Choice, HostId, Outcome, Verdict};
use crate::choice::record::{Exclusions, HostRecord};
use crate::support::clock::Nanos;

/// One `T` for each host, in the order of a [`Choice`], so that a walk over one costs no search.
#[derive(Debug, Default)]
pub(super) struct PerHost<T> {
    entries: Vec<(HostId, T)>,
    cursor: usize,
    /// Stands in for a removed host, whose entry nothing would delete again.
    stray: T,
}

impl<T: Default> PerHost<T> {
    pub(super) fn entry(&mut self, host: Candidate<'_>) -> &mut T {
        let id = host.id();
        let found = match self.entries.get(self.cursor) {
            Some((next, _)) if *next == id => Ok(self.cursor),
            _ => self.entries.binary_search_by_key(&id, |(id, _)| *id),
        };
        let (Ok(index) | Err(index)) = found;
        if found.is_err() {
            if host.record.exclusions().has(Exclusions::REMOVED) {
                self.stray = T::default();
                return &mut self.stray;
            }
            self.entries.insert(index, (id, T::default()));
        }
        self.cursor = index + 1;
        &mut self.entries[index].1
    }

    pub(super) fn forget(&mut self, host: HostId) {
        if let Ok(index) = self.entries.binary_search_by_key(&host, |(id, _)| *id) {
            self.entries.remove(index);
        }
    }
}

/// The host that a strategy has settled on.
#[derive(Default)]
pub(super) struct CurrentHost {
    record: Option<Arc<HostRecord>>,
    /// Chosen from only some of the hosts, so it holds until all are on offer.
    is_interim: bool,
}

/// Where a [`CurrentHost`] stands in one choice.
pub(super) enum Presence {
    Offered(usize),
    /// In rotation, but full or avoided: another host stands in for this request only.
    Busy,
    /// There is none, or it has left the rotation or the tier.
    Vacant,
}

impl CurrentHost {
    pub(super) fn presence(&self, choice: &Choice<'_>) -> Presence {
        let Some(record) = &self.record else {
            return Presence::Vacant;
        };
        match choice.position(record.id) {
            _ if self.is_interim && !choice.list.is_shortened => Presence::Vacant,
            Ok(index) => Presence::Offered(index),
            Err(_) if record.exclusions().has(Exclusions::OUT) => Presence::Vacant,
            Err(_) if record.rank() != choice.tier() => Presence::Vacant,
            Err(_) => Presence::Busy,
        }
    }

    pub(super) fn set(&mut self, choice: &Choice<'_>, index: usize) {
        self.record = choice.list.records.get(index).cloned();
        self.is_interim = choice.list.is_shortened;
    }

    /// Drops `host`, and tells whether it was the current one.
    pub(super) fn clear_if(&mut self, host: HostId) -> bool {
        self.record.take_if(|record| record.id == host).is_some()
    }
}

impl fmt::Debug for CurrentHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.record.as_ref().map(|record| &record.address).fmt(f)
    }
}

/// Tells which uses say something about a host's latency.
#[derive(Debug, Default)]
pub(super) struct Stopwatch {
    last_success: Option<Nanos>,
}

impl Stopwatch {
    /// The nanoseconds that the latest success took, on whichever host.
    pub(super) fn last_success(&self) -> Option<f64> {
        self.last_success.map(|nanos| nanos as f64)
    }

    /// The nanoseconds to record for a host now thought to take `known`. An abandoned use
    /// only gives a lower bound, so it counts only if that is bad news.
    pub(super) fn read(&mut self, outcome: &Outcome, known: Option<f64>) -> Option<f64> {
        let latency = outcome.latency.max(1) as f64;
        match outcome.verdict {
            _ if outcome.is_long => None,
            Verdict::Success => {
                self.last_success = Some(outcome.latency);
                Some(latency)
            }
            Verdict::Abandoned => {
                let expected = known.or(self.last_success())?;
                (latency > expected).then_some(latency)
            }
            Verdict::Failure | Verdict::Rejected | Verdict::Void => None,
        }
    }
}
