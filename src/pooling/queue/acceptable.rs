//! Which connections a waiter would take.

use super::{CapPressure, QueueHost};
use crate::choice::record::{Exclusions, HostId, HostRecord};
use crate::support::clock::Nanos;
use crate::values::address::Address;

/// Where a connection on offer comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Offer {
    /// A borrower, whom it served well.
    Returned,
    /// A dial, or the idle store.
    Spare,
    /// A borrower, whom its host failed. A waiter with better prospects passes it up.
    Doubtful,
}

/// Whether a waiter would take a connection of another host than its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Affinity {
    Loose,
    /// Only one that a borrower returns.
    Strict,
    /// None, as its key belongs on the target.
    Pinned,
}

/// What a waiter has found that holds for other callers too: the hosts that work are all full.
#[derive(Clone, Copy, Debug)]
pub(super) struct AllFull {
    pub(super) hosts: usize,
    /// When that may have changed with nothing to say so; `Nanos::MAX` if it cannot.
    pub(super) recheck_at: Nanos,
}

/// The part of such a waiter's plan that others can follow.
#[derive(Clone, Copy, Debug)]
pub(super) struct SharedPlan {
    all_full: AllFull,
    rank: u32,
    accepts_out: bool,
    cap_pressure: CapPressure,
}

impl SharedPlan {
    /// The same plan for a caller who has another deadline, and perhaps hosts to avoid.
    pub(super) fn follow<H: QueueHost>(
        self,
        avoid: &[Address],
        deadline: Nanos,
    ) -> Option<Acceptable<H>> {
        if avoid.len() >= self.all_full.hosts {
            return None;
        }
        let replan_at = deadline.min(self.all_full.recheck_at);
        let mut wants = Acceptable::any_host(self.rank, self.accepts_out, replan_at);
        wants.cap_pressure = self.cap_pressure;
        match avoid {
            [] => wants.all_full = Some(self.all_full),
            _ => wants.avoid = avoid.into(),
        }
        Some(wants)
    }
}

pub(crate) struct Acceptable<H> {
    /// The host that dials for it. With none, it is demand on every host that it accepts.
    pub(crate) target: Option<H>,
    pub(super) affinity: Affinity,
    /// The worst tier that it accepts.
    pub(super) rank: u32,
    /// No host in rotation could serve, so it accepts those that are out.
    pub(super) accepts_out: bool,
    pub(super) avoid: Box<[Address]>,
    pub(crate) cap_pressure: CapPressure,
    /// With this, others can wait for the same, and need not look at the hosts themselves.
    pub(super) all_full: Option<AllFull>,
    /// When it must plan again, at the latest.
    pub(crate) replan_at: Nanos,
}

impl<H: QueueHost> Acceptable<H> {
    /// Any host up to `rank`.
    pub(super) fn any_host(rank: u32, accepts_out: bool, replan_at: Nanos) -> Self {
        Self {
            target: None,
            affinity: Affinity::Loose,
            rank,
            accepts_out,
            avoid: Box::default(),
            cap_pressure: CapPressure::None,
            all_full: None,
            replan_at,
        }
    }

    pub(crate) fn is_pinned(&self) -> bool {
        self.affinity == Affinity::Pinned
    }

    /// Whether it has found every host full, and all of them working.
    pub(crate) fn finds_all_full(&self) -> bool {
        !self.accepts_out && (self.all_full).is_some_and(|full| full.recheck_at == Nanos::MAX)
    }

    /// Has each later caller make a plan of its own.
    pub(crate) fn keep_private(&mut self) {
        self.all_full = None;
    }

    pub(super) fn shared_plan(&self) -> Option<SharedPlan> {
        Some(SharedPlan {
            all_full: self.all_full?,
            rank: self.rank,
            accepts_out: self.accepts_out,
            cap_pressure: self.cap_pressure,
        })
    }

    /// Its target, if it cares about no other host.
    pub(super) fn only_host(&self) -> Option<HostId> {
        let is_alone = self.is_pinned() && self.cap_pressure == CapPressure::None;
        let target = self.target.as_ref().filter(|_| is_alone)?;
        Some(target.record().id)
    }

    pub(crate) fn targets(&self, host: &HostRecord) -> bool {
        (self.target.as_ref()).is_some_and(|target| std::ptr::eq(target.record(), host))
    }

    /// Whether its plan may rest on `host`.
    pub(crate) fn counts_on(&self, host: &HostRecord) -> bool {
        match self.target {
            Some(_) => self.targets(host),
            None => self.cap_pressure != CapPressure::None || self.accepts(host, Offer::Spare),
        }
    }

    pub(crate) fn accepts(&self, host: &HostRecord, offer: Offer) -> bool {
        let (exclusions, is_in_rank) = (host.exclusions(), host.rank() <= self.rank);
        let is_eligible = if exclusions.has(Exclusions::OUT) {
            is_in_rank && self.accepts_out && !exclusions.has(Exclusions::UNLISTED)
        } else {
            // One who has had to settle for hosts that are out takes any that is not.
            is_in_rank || self.accepts_out
        };
        if !is_eligible {
            return false;
        }
        let may_leave_target = match offer {
            _ if self.target.is_none() => true,
            Offer::Returned => !self.is_pinned(),
            Offer::Spare => self.affinity == Affinity::Loose,
            Offer::Doubtful => false,
        };
        self.targets(host) || may_leave_target && !self.avoid.contains(&host.address)
    }
}
