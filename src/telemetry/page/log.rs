//! The recent past of one service, bounded in time and in hosts.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::callers::{Outcomes, Window};
use crate::choice::record::{HostId, HostState};
use crate::status::{HostStatus, Status};
use crate::telemetry::HostSummary;
use crate::telemetry::tracked_hosts::TrackedHosts;
use crate::values::event::Event;

pub(super) const STEP: Duration = Duration::from_secs(2);
/// Three minutes, at 12 bytes a step.
const STEPS: usize = 90;
const CHARTED_HOSTS: usize = 2_000;
const EVENTS: usize = 50;

/// One step of a host's charts.
#[derive(Clone, Copy, Debug)]
pub(super) struct ChartPoint {
    /// In seconds; NaN for none.
    latency: f32,
    /// In ten-thousandths; the type's maximum for none.
    share: u16,
    /// In hundredths; the type's maximum for none.
    score: u8,
    pub(super) state: HostState,
    pub(super) is_ailing: bool,
}

impl ChartPoint {
    fn new(host: &HostStatus, share: Option<f64>) -> Self {
        Self {
            latency: host.latency.map_or(f32::NAN, |span| span.as_secs_f32()),
            share: share.map_or(u16::MAX, |share| (share * 1e4).round() as u16),
            score: (host.score).map_or(u8::MAX, |score| (score.value() * 1e2).round() as u8),
            state: host.state,
            is_ailing: host.ailment.is_some(),
        }
    }

    pub(super) fn latency(&self) -> Option<f64> {
        (!self.latency.is_nan()).then(|| (f64::from(self.latency) * 1e7).round() / 1e7)
    }

    pub(super) fn share(&self) -> Option<f64> {
        (self.share != u16::MAX).then(|| f64::from(self.share) / 1e4)
    }

    pub(super) fn score(&self) -> Option<f64> {
        (self.score != u8::MAX).then(|| f64::from(self.score) / 1e2)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Traffic {
    pub(super) requests: u64,
    pub(super) failures: u64,
}

impl Traffic {
    pub(super) fn failure_share(self) -> Option<f64> {
        ratio(self.failures, self.requests)
    }
}

fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// What is kept of every host, charted or not.
#[derive(Debug)]
struct HostTotals {
    id: HostId,
    total: Traffic,
    last_step: Traffic,
    errors: u64,
    erred_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Log {
    /// In the order of their ids.
    totals: Vec<HostTotals>,
    charts: TrackedHosts<VecDeque<ChartPoint>>,
    /// The newest first.
    pub(super) events: VecDeque<(Instant, Event)>,
    pub(super) last_step: Traffic,
    /// `None` until a step has passed.
    pub(super) requests_per_second: Option<f64>,
    pub(super) callers: Window,
    sampled_at: Instant,
}

impl Log {
    /// Starts from `status`, so that earlier traffic does not count as recent.
    pub(super) fn new(status: &Status, outcomes: Outcomes, now: Instant) -> Self {
        let start = |host: &HostStatus| HostTotals {
            last_step: Traffic::default(),
            erred_at: None,
            ..HostTotals::after(None, host, now)
        };
        Self {
            totals: status.hosts.iter().map(start).collect(),
            charts: TrackedHosts::new(CHARTED_HOSTS),
            events: VecDeque::new(),
            last_step: Traffic::default(),
            requests_per_second: None,
            callers: Window::new(outcomes),
            sampled_at: now,
        }
    }

    pub(super) fn sample(&mut self, status: &Status, outcomes: Outcomes, now: Instant) {
        self.callers.step(outcomes);
        let tally = |host| HostTotals::after(self.tally(host), host, now);
        self.totals = status.hosts.iter().map(tally).collect();
        let steps = self.totals.iter().map(|tally| tally.last_step);
        self.last_step = Traffic {
            requests: steps.clone().map(|step| step.requests).sum(),
            failures: steps.map(|step| step.failures).sum(),
        };
        let elapsed = now - std::mem::replace(&mut self.sampled_at, now);
        self.requests_per_second = Some(self.last_step.requests as f64 / elapsed.as_secs_f64());

        let chosen = self
            .charts
            .choose(status.hosts.iter().map(|host| HostSummary {
                id: host.id,
                state: host.state,
                priority: host.priority,
                is_ailing: host.ailment.is_some(),
                role: host.role,
            }));
        let chosen = (status.hosts.iter()).filter(|host| chosen.binary_search(&host.id).is_ok());
        (self.charts).replace(chosen, |_| VecDeque::with_capacity(STEPS));
        for (host, tally) in status.hosts.iter().zip(&self.totals) {
            if let Some(chart) = self.charts.entries.get_mut(&host.id) {
                if chart.len() == STEPS {
                    chart.pop_front();
                }
                let share = ratio(tally.last_step.requests, self.last_step.requests);
                chart.push_back(ChartPoint::new(host, share));
            }
        }
    }

    pub(super) fn note(&mut self, event: Event, now: Instant) {
        self.events.truncate(EVENTS - 1);
        self.events.push_front((now, event));
    }

    fn tally(&self, host: &HostStatus) -> Option<&HostTotals> {
        let found = (self.totals).binary_search_by_key(&host.id, |tally| tally.id);
        self.totals.get(found.ok()?)
    }

    /// The host's traffic in the last step.
    pub(super) fn traffic(&self, host: &HostStatus) -> Traffic {
        (self.tally(host).map(|tally| tally.last_step)).unwrap_or_default()
    }

    pub(super) fn share(&self, host: &HostStatus) -> Option<f64> {
        ratio(self.traffic(host).requests, self.last_step.requests)
    }

    /// When the host last erred, to within a step; `None` if that was before the log began.
    pub(super) fn erred_at(&self, host: &HostStatus, now: Instant) -> Option<Instant> {
        HostTotals::after(self.tally(host), host, now).erred_at
    }

    /// The oldest first.
    pub(super) fn chart(&self, host: &HostStatus) -> impl Iterator<Item = &ChartPoint> + Clone {
        self.charts.entries.get(&host.id).into_iter().flatten()
    }
}

impl HostTotals {
    fn after(former: Option<&Self>, host: &HostStatus, now: Instant) -> Self {
        let before = former.map(|tally| tally.total).unwrap_or_default();
        let errors = host.failures + host.dial_failures;
        let has_erred = errors > former.map_or(0, |tally| tally.errors);
        Self {
            id: host.id,
            total: Traffic {
                requests: host.requests,
                failures: host.failures,
            },
            last_step: Traffic {
                requests: host.requests.saturating_sub(before.requests),
                failures: host.failures.saturating_sub(before.failures),
            },
            errors,
            erred_at: (has_erred.then_some(now)).or(former.and_then(|tally| tally.erred_at)),
        }
    }
}
