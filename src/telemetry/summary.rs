//! The little that metrics need of every host, which is far cheaper to read than a status.

use crate::choice::record::{HostId, HostRecord, HostState};
use crate::values::host_role::HostRole;

#[derive(Clone, Copy, Debug)]
pub(crate) struct HostSummary {
    pub(crate) id: HostId,
    pub(crate) state: HostState,
    pub(crate) priority: u16,
    pub(super) is_ailing: bool,
    pub(super) role: Option<HostRole>,
}

impl HostSummary {
    pub(crate) fn of(record: &HostRecord) -> Self {
        let state = record.exclusions().state();
        let history = record.history();
        Self {
            id: record.id,
            state,
            priority: record.priority(),
            is_ailing: state == HostState::Up && history.watch.ailment.is_some(),
            role: history.role_in(state),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct FleetSummary {
    /// In the order added.
    pub(crate) hosts: Vec<HostSummary>,
    pub(crate) idle: usize,
    pub(crate) lent: usize,
    pub(crate) dialling: usize,
}

/// A service's settings for its number of connections.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ConnLimits {
    pub(crate) least_per_host: usize,
    pub(crate) most_per_host: usize,
    pub(crate) most_in_all: Option<usize>,
}

impl ConnLimits {
    /// The least and the most connections to `hosts` hosts.
    pub(super) fn over(self, hosts: usize) -> [usize; 2] {
        let cap = self.most_in_all.unwrap_or(usize::MAX);
        [self.least_per_host, self.most_per_host].map(|each| each.saturating_mul(hosts).min(cap))
    }
}
