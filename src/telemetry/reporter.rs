//! Sends a service's figures once a second, and for the last time when it closes.

use std::cell::LazyCell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::catalog::{self, Metric};
use super::facade::Facade;
use super::hosts::HostMetrics;
use super::meter::{Counter, Meter, Timer};
use super::point::Point;
use super::reservoir::Batch;
use super::settings::MetricSettings;
use super::sinks::Sinks;
use super::statsd::Sender;
use super::summary::{ConnLimits, FleetSummary};
use crate::choice::record::{HostId, HostRecord, HostState};
use crate::status::Status;
use crate::support::contain::contain;
use crate::support::sync::Mutex;
use crate::values::config::{ConfigError, within};
use crate::values::host_role::HostRole;

const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// A summary takes time for each host, so a larger service's is taken less often.
const HOSTS_PER_FLUSH: usize = 10_000;
/// Descriptions are repeated for a recorder that is installed late.
const FLUSHES_PER_DESCRIPTION: usize = 10;

const COUNTERS: [(Counter, &Metric); 11] = [
    (Counter::ConnFails, catalog::CONN_FAILS),
    (Counter::GetFails, catalog::GET_FAILS),
    (Counter::GetErrors, catalog::GET_ERRORS),
    (Counter::GetTimeouts, catalog::GET_TIMEOUTS),
    (Counter::GetShed, catalog::GET_SHED),
    (Counter::GetCancelled, catalog::GET_CANCELLED),
    (Counter::ConnsDropped, catalog::CONNS_DROPPED),
    (Counter::CallErrors, catalog::CALL_ERRORS),
    (Counter::CallTimeouts, catalog::CALL_TIMEOUTS),
    (Counter::Retries, catalog::RETRIES),
    (Counter::Hedges, catalog::HEDGES),
];

/// Each with the metric for its count and the metric for its times.
const TIMERS: [(Timer, &Metric, &Metric); 4] = [
    (Timer::Lent, catalog::GETS, catalog::GET_DELAY),
    (Timer::Returned, catalog::PUTS, catalog::ACTIVE_PERIOD),
    (Timer::Queued, catalog::QUEUED, catalog::QUEUE_DELAY),
    (Timer::Dialled, catalog::DIALS, catalog::DIAL_DELAY),
];

/// A service, as its reporter reads it.
pub(crate) trait Reported {
    fn instruments(&self) -> (&Reporter, &Meter);

    fn summary(&self) -> FleetSummary;

    fn conn_limits(&self) -> ConnLimits;

    /// The status, with only these hosts.
    fn status_with(&self, hosts: &[HostId]) -> Status;

    fn records(&self) -> Vec<Arc<HostRecord>>;
}

pub(crate) struct Reporter {
    sinks: Sinks,
    state: Mutex<State>,
}

/// What has been sent so far.
struct State {
    counters: [Option<u64>; COUNTERS.len()],
    timers: [Option<u64>; TIMERS.len()],
    discovery_errors: Option<u64>,
    hosts: HostMetrics,
    batch: Batch,
    is_finished: bool,
}

impl Reporter {
    pub(crate) fn new(settings: &MetricSettings, service: &str) -> Result<Self, ConfigError> {
        let most_hosts = settings.max_reported_hosts;
        within("sample_rate", settings.sample_rate, 0.0..=1.0)?;
        within("max_reported_hosts", most_hosts, 0..=10_000)?;
        let instance = settings.instance.as_deref();
        if let Some(name) = instance.filter(|name| name.trim().is_empty()) {
            return Err(ConfigError::setting("instance", "a name", name));
        }
        let statsd =
            (settings.statsd.as_ref()).map(|statsd| Sender::new(statsd, instance, service));
        Ok(Self {
            sinks: Sinks {
                statsd: statsd.transpose()?,
                facade: Facade::new(settings, service),
            },
            state: Mutex::new(State {
                counters: Default::default(),
                timers: Default::default(),
                discovery_errors: None,
                hosts: HostMetrics::new(most_hosts),
                batch: Batch::default(),
                is_finished: false,
            }),
        })
    }

    /// Flushes once a second, for ever.
    pub(crate) async fn run(service: Arc<impl Reported>) {
        Self::run_while_alive(Arc::downgrade(&service)).await;
    }

    /// Flushes once a second, until `service` is dropped.
    pub(crate) async fn run_while_alive(service: Weak<impl Reported>) {
        let mut ticks = tokio::time::interval(FLUSH_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut schedule = Schedule::default();
        loop {
            ticks.tick().await;
            if schedule.tick(&service).is_none() {
                return;
            }
        }
    }

    /// As [`run_while_alive`](Self::run_while_alive), for a thread where there is no runtime.
    pub(crate) fn run_blocking(service: &Weak<impl Reported>) {
        let mut schedule = Schedule::default();
        while schedule.tick(service).is_some() {
            std::thread::park_timeout(FLUSH_INTERVAL);
        }
    }

    /// Sends everything now, and tells how many hosts there are.
    pub(crate) fn flush(service: &impl Reported) -> usize {
        let (reporter, meter) = service.instruments();
        let mut hosts = 0;
        reporter.send(meter, |state, sinks| {
            let summary = service.summary();
            hosts = summary.hosts.len();
            let status = service.status_with(&state.hosts.choose(&summary));
            let records = LazyCell::new(|| service.records());
            state.hosts.send(sinks, &summary, &status.hosts, |id| {
                let id_of = |record: &Arc<HostRecord>| record.id;
                Some(records[records.binary_search_by_key(&id, id_of).ok()?].clone())
            });
            state.send_gauges(
                sinks,
                &summary,
                service.conn_limits(),
                status.conns,
                status.waiters,
            );
            state.send_discovery(sinks, &status);
        });
        hosts
    }

    /// Sends what is left, with every gauge at 0. Called again, it sends only what has been
    /// counted since, so it cannot zero the gauges of a successor with the same name.
    pub(crate) fn finish(&self, meter: &Meter) {
        self.send(meter, |state, sinks| {
            state.is_finished = true;
            let nobody = FleetSummary::default();
            state.hosts.send(sinks, &nobody, &[], |_| None);
            state.send_gauges(sinks, &nobody, ConnLimits::default(), 0, 0);
            if state.discovery_errors.is_some() {
                sinks.gauge(catalog::DISCOVERY_AGE, None, 0.0);
            }
        });
    }

    /// Gives the last flush a moment to leave.
    pub(crate) async fn settle(&self) {
        if let Some(statsd) = &self.sinks.statsd {
            statsd.settle().await;
        }
    }

    /// Samples go last: if a collector's buffer overflows, they are the least loss.
    fn send(&self, meter: &Meter, gauges: impl FnOnce(&mut State, &Sinks)) {
        let (mut state, sinks) = (self.state.lock(), &self.sinks);
        // Recorders and sinks are the user's code, and this may run in a `Drop`.
        contain(|| {
            state.send_counters(sinks, meter);
            if !state.is_finished {
                gauges(&mut state, sinks);
            }
            state.send_timers(sinks, meter);
            sinks.statsd.iter().for_each(Sender::flush);
        });
    }
}

/// What is due at each flush.
#[derive(Default)]
struct Schedule {
    flushes: usize,
    next_census: usize,
}

impl Schedule {
    /// Flushes; `None` if the service has gone.
    fn tick(&mut self, service: &Weak<impl Reported>) -> Option<()> {
        let service = service.upgrade()?;
        let (reporter, meter) = service.instruments();
        if self.flushes.is_multiple_of(FLUSHES_PER_DESCRIPTION) {
            contain(|| reporter.sinks.facade.describe());
        }
        if self.flushes < self.next_census {
            reporter.send(meter, |_, _| {});
        } else {
            self.next_census = self.flushes + Reporter::flush(&*service).div_ceil(HOSTS_PER_FLUSH);
        }
        self.flushes += 1;
        Some(())
    }
}

impl State {
    fn send_counters(&mut self, sinks: &Sinks, meter: &Meter) {
        for ((counter, metric), sent) in COUNTERS.into_iter().zip(&mut self.counters) {
            sinks.counter(metric, None, sent, meter.counted(counter));
        }
        for ((timer, metric, _), sent) in TIMERS.into_iter().zip(&mut self.timers) {
            sinks.counter(metric, None, sent, meter.timed(timer));
        }
    }

    fn send_gauges(
        &self,
        sinks: &Sinks,
        summary: &FleetSummary,
        limits: ConnLimits,
        conns: usize,
        waiters: usize,
    ) {
        let hosts = &summary.hosts;
        let count = |state| hosts.iter().filter(|host| host.state == state).count();
        let in_rotation = count(HostState::Up) + count(HostState::Trial);
        let unused = count(HostState::Spare) + count(HostState::Drained);
        let [least, most] = limits.over(hosts.len() - unused);
        let out =
            count(HostState::Ejected) + count(HostState::Unreachable) + count(HostState::Down);
        let ailing = hosts.iter().filter(|host| host.is_ailing);
        let second_primaries = hosts
            .iter()
            .filter(|host| host.role == Some(HostRole::SecondPrimary));
        for (metric, value) in [
            (catalog::HOSTS, hosts.len()),
            (catalog::HOSTS_UP, in_rotation),
            (catalog::HOSTS_EJECTED, count(HostState::Ejected)),
            (catalog::HOSTS_UNREACHABLE, count(HostState::Unreachable)),
            (catalog::HOSTS_DOWN, count(HostState::Down)),
            (
                catalog::HOSTS_RECENTLY_OUT,
                self.hosts.recently_out().max(out),
            ),
            (catalog::HOSTS_AILING, ailing.count()),
            (catalog::HOSTS_DRAINED, count(HostState::Drained)),
            (catalog::HOSTS_OTHER_ROLE, count(HostState::OtherRole)),
            (catalog::SECOND_PRIMARIES, second_primaries.count()),
            (catalog::HOSTS_UNREPORTED, hosts.len() - self.hosts.len()),
            (catalog::CONNS, conns),
            (catalog::CONNS_IDLE, summary.idle),
            (catalog::CONNS_LENT, summary.lent),
            (catalog::CONNS_DIALLING, summary.dialling),
            (catalog::CONNS_MAX, most),
            (catalog::CONNS_MIN, least),
            (catalog::WAITERS, waiters),
        ] {
            sinks.gauge(metric, None, value as f64);
        }
    }

    fn send_discovery(&mut self, sinks: &Sinks, status: &Status) {
        let Some(discovery) = &status.discovery else {
            return;
        };
        let sent = &mut self.discovery_errors;
        sinks.counter(catalog::DISCOVERY_ERRORS, None, sent, discovery.failures);
        if let Some(age) = discovery.age {
            sinks.gauge(catalog::DISCOVERY_AGE, None, age.as_secs_f64());
        }
    }

    fn send_timers(&mut self, sinks: &Sinks, meter: &Meter) {
        for (timer, _, metric) in TIMERS {
            meter.drain(timer, &mut self.batch);
            for (sample, events) in self.batch.weighted() {
                let send = |metric, value| {
                    let point = Point::exact(metric, None, value);
                    sinks.send(&Point { events, ..point });
                };
                send(metric, Duration::from_nanos(sample.span).as_secs_f64());
                // pooly sends -100 for a host with no score, which statsd rejects as a bad line.
                if let Some(score) = sample.score() {
                    send(catalog::CHOSEN_SCORE, score.into());
                }
            }
        }
    }
}
