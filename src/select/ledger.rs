//! State that strategies keep about hosts.

use std::fmt;
use std::sync::Arc;

use super::{Candidate, Choice, HostId, Outcome, Verdict};
use crate::clock::Nanos;
use crate::record::{Member, Standing};

/// One `T` for each host, in the order of a [`Choice`], so that a walk over one costs no search.
#[derive(Debug, Default)]
pub(super) struct Ledger<T> {
    entries: Vec<(HostId, T)>,
    cursor: usize,
    /// Stands in for a removed host, whose entry nothing would delete again.
    stray: T,
}

impl<T: Default> Ledger<T> {
    pub(super) fn entry(&mut self, host: Candidate<'_>) -> &mut T {
        let id = host.id();
        let found = match self.entries.get(self.cursor) {
            Some((next, _)) if *next == id => Ok(self.cursor),
            _ => self.entries.binary_search_by_key(&id, |(id, _)| *id),
        };
        let (Ok(index) | Err(index)) = found;
        if found.is_err() {
            if host.member.standing().has(Standing::REMOVED) {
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
pub(super) struct Incumbent {
    member: Option<Arc<Member>>,
    /// Chosen from only some of the hosts, so it holds until all are on offer.
    is_interim: bool,
}

/// Where an [`Incumbent`] stands in one choice.
pub(super) enum Seat {
    Offered(usize),
    /// In rotation, but full or avoided: another host stands in for this request only.
    Busy,
    /// There is none, or it has left the rotation or the tier.
    Vacant,
}

impl Incumbent {
    pub(super) fn seat(&self, choice: &Choice<'_>) -> Seat {
        let Some(member) = &self.member else {
            return Seat::Vacant;
        };
        match choice.position(member.id) {
            _ if self.is_interim && !choice.lineup.is_shortened => Seat::Vacant,
            Ok(index) => Seat::Offered(index),
            Err(_) if member.standing().has(Standing::OUT) => Seat::Vacant,
            Err(_) if member.rank() != choice.tier() => Seat::Vacant,
            Err(_) => Seat::Busy,
        }
    }

    pub(super) fn appoint(&mut self, choice: &Choice<'_>, index: usize) {
        self.member = choice.lineup.members.get(index).cloned();
        self.is_interim = choice.lineup.is_shortened;
    }

    /// Unseats `host`, and tells whether it was the incumbent.
    pub(super) fn dismiss(&mut self, host: HostId) -> bool {
        self.member.take_if(|member| member.id == host).is_some()
    }
}

impl fmt::Debug for Incumbent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.member.as_ref().map(|member| &member.address).fmt(f)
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
