//! The metrics of single hosts.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::catalog::{self, Metric};
use super::point::HostNames;
use super::sinks::Sinks;
use super::summary::FleetSummary;
use super::tracked_hosts::TrackedHosts;
use crate::choice::record::{Ailment, HostId, HostRecord, HostState};
use crate::status::HostStatus;
use crate::values::host_role::HostRole;
use crate::values::score::Score;

/// How long a state is remembered. Stock statsd and carbon keep one value a minute, taken up to 10 s
/// late, so a state must show for longer than that to leave a trace.
const WORST_STATE_SPAN: Duration = Duration::from_secs(90);

type Reading = fn(&HostStatus) -> Option<f64>;

const GAUGES: [(&Metric, Reading); 10] = [
    (catalog::HOST_STATE, |host| Some(code(host.state).into())),
    (catalog::HOST_AILING, |host| Some(ailment_code(host).into())),
    (catalog::HOST_ROLE, |host| Some(role_code(host).into())),
    (catalog::HOST_SCORE, |host| host.score.map(Score::value)),
    (catalog::HOST_LATENCY, |host| {
        Some(host.latency?.as_secs_f64())
    }),
    (catalog::HOST_IN_FLIGHT, |host| Some(host.in_flight as f64)),
    (catalog::HOST_IN_FLIGHT_LIMIT, |host| {
        Some(host.in_flight_limit? as f64)
    }),
    (catalog::HOST_IDLE, |host| Some(host.idle as f64)),
    (catalog::HOST_LENT, |host| Some(host.lent as f64)),
    (catalog::HOST_DIALLING, |host| Some(host.dialling as f64)),
];

/// Dashboards and alerts depend on these numbers, and take any above 1 for trouble.
fn code(state: HostState) -> u8 {
    match state {
        HostState::Spare | HostState::Drained | HostState::OtherRole => 0,
        HostState::Up => 1,
        HostState::Trial => 2,
        HostState::Ejected => 3,
        HostState::Unreachable => 4,
        HostState::Down => 5,
    }
}

fn ailment_code(host: &HostStatus) -> u8 {
    match host.ailment_kind {
        None => 0,
        Some(Ailment::Failing) => 1,
        Some(Ailment::Stalled) => 2,
        Some(Ailment::Slow(_)) => 3,
    }
}

fn role_code(host: &HostStatus) -> u8 {
    match host.role {
        None => 0,
        Some(HostRole::Primary) => 1,
        Some(HostRole::Standby) => 2,
        Some(HostRole::SecondPrimary) => 3,
    }
}

/// When a host was last in each state, by its code.
#[derive(Default)]
struct RecentStates([Option<Instant>; 6]);

impl RecentStates {
    fn note(&mut self, host: &HostStatus, now: Instant) {
        let state = if host.ailment.is_some() {
            HostState::Trial
        } else {
            host.state
        };
        self.0[usize::from(code(state))] = Some(now);
        for seen_at in &mut self.0 {
            seen_at.take_if(|at| now > *at + WORST_STATE_SPAN);
        }
    }

    fn worst(&self) -> u8 {
        self.0.iter().rposition(Option::is_some).unwrap_or(0) as u8
    }
}

/// A host that is reported, with the totals sent for it so far.
struct Reported {
    names: HostNames,
    /// Kept so that what the host did in its last second can be read after it is removed.
    record: Option<Arc<HostRecord>>,
    requests: Option<u64>,
    failures: Option<u64>,
    ejections: Option<u64>,
    states: RecentStates,
}

impl Reported {
    fn send_uses(&mut self, sinks: &Sinks, requests: u64, failures: u64) {
        let host = Some(&self.names);
        sinks.counter(catalog::HOST_REQUESTS, host, &mut self.requests, requests);
        sinks.counter(catalog::HOST_FAILURES, host, &mut self.failures, failures);
    }

    /// Receivers repeat a gauge's last value for ever, so it must be 0.
    fn retire(mut self, sinks: &Sinks) {
        if let Some(record) = self.record.take() {
            let history = record.history();
            let (requests, failures) = (history.requests, history.failures);
            drop(history);
            self.send_uses(sinks, requests, failures);
        }
        sinks.gauge(catalog::HOST_WORST_STATE, Some(&self.names), 0.0);
        for (metric, _) in GAUGES {
            sinks.gauge(metric, Some(&self.names), 0.0);
        }
    }
}

pub(super) struct HostMetrics {
    reported: TrackedHosts<Reported>,
    /// The last host to have been seen. Those after it have no past to leave out.
    newest: Option<HostId>,
}

impl HostMetrics {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            reported: TrackedHosts::new(limit),
            newest: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.reported.entries.len()
    }

    pub(super) fn recently_out(&self) -> usize {
        let hosts = self.reported.entries.values();
        hosts
            .filter(|host| host.states.worst() >= code(HostState::Ejected))
            .count()
    }

    /// The hosts whose status `send` needs.
    pub(super) fn choose(&self, summary: &FleetSummary) -> Vec<HostId> {
        self.reported.choose(summary.hosts.iter().copied())
    }

    /// Reports `hosts`, which were chosen from `summary`, and retires all others.
    pub(super) fn send(
        &mut self,
        sinks: &Sinks,
        summary: &FleetSummary,
        hosts: &[HostStatus],
        record: impl Fn(HostId) -> Option<Arc<HostRecord>>,
    ) {
        let newest = self.newest;
        self.newest = newest.max(summary.hosts.last().map(|host| host.id));
        let track = |host: &HostStatus| {
            // What a host did while it went unreported would otherwise show as one spike.
            let past = |total| (Some(host.id) <= newest && total > 0).then_some(total);
            Reported {
                names: sinks.names(&host.address),
                record: record(host.id),
                requests: past(host.requests),
                failures: past(host.failures),
                ejections: past(host.ejections),
                states: RecentStates::default(),
            }
        };
        // First, because an address that left may have come back as a new host.
        for untracked in self.reported.replace(hosts.iter(), track) {
            untracked.retire(sinks);
        }
        for (host, reported) in hosts.iter().zip(self.reported.entries.values_mut()) {
            reported.send_uses(sinks, host.requests, host.failures);
            let (names, sent) = (Some(&reported.names), &mut reported.ejections);
            sinks.counter(catalog::HOST_EJECTIONS, names, sent, host.ejections);
            reported.states.note(host, Instant::now());
            sinks.gauge(
                catalog::HOST_WORST_STATE,
                names,
                reported.states.worst().into(),
            );
            for (metric, read) in GAUGES {
                if let Some(value) = read(host) {
                    sinks.gauge(metric, names, value);
                }
            }
        }
    }
}
