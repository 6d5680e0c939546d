//! Sends a service's figures once a second, and for the last time when it closes.

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::catalog::{self, Metric};
use super::census::Census;
use super::facade::{self, Facade};
use super::hosts::HostMetrics;
use super::meter::{Counter, Meter, Timer};
use super::outlets::Outlets;
use super::point::Point;
use super::reservoir::Batch;
use super::settings::MetricSettings;
use super::statsd::Sender;
use crate::config::{ConfigError, within};
use crate::contain::contain;
use crate::record::{HostId, HostRecord, HostState};
use crate::status::Status;
use crate::sync::Mutex;

const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// A census takes time for each host, so a larger service's is taken less often.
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

    fn census(&self) -> Census;

    /// The status, with only these hosts.
    fn status_with(&self, hosts: &[HostId]) -> Status;

    fn records(&self) -> Vec<Arc<HostRecord>>;
}

pub(crate) struct Reporter {
    outlets: Outlets,
    ledger: Mutex<Ledger>,
}

/// What has been sent so far.
struct Ledger {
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
        let statsd = (settings.statsd.as_ref()).map(|statsd| Sender::new(statsd, service));
        Ok(Self {
            outlets: Outlets {
                statsd: statsd.transpose()?,
                facade: Facade::new(service),
            },
            ledger: Mutex::new(Ledger {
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
        let (reporter, meter) = service.instruments();
        let mut ticks = tokio::time::interval(FLUSH_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut next_survey = 0;
        for flush in 0.. {
            ticks.tick().await;
            if flush % FLUSHES_PER_DESCRIPTION == 0 {
                contain(facade::describe);
            }
            if flush < next_survey {
                reporter.send(meter, |_, _| {});
            } else {
                next_survey = flush + Self::flush(&*service).div_ceil(HOSTS_PER_FLUSH);
            }
        }
    }

    /// Sends everything now, and tells how many hosts there are.
    pub(crate) fn flush(service: &impl Reported) -> usize {
        let (reporter, meter) = service.instruments();
        let mut hosts = 0;
        reporter.send(meter, |ledger, outlets| {
            let census = service.census();
            hosts = census.hosts.len();
            let status = service.status_with(&ledger.hosts.choose(&census));
            let records = LazyCell::new(|| service.records());
            ledger.hosts.send(outlets, &census, &status.hosts, |id| {
                let id_of = |record: &Arc<HostRecord>| record.id;
                Some(records[records.binary_search_by_key(&id, id_of).ok()?].clone())
            });
            ledger.send_gauges(outlets, &census, status.conns, status.waiters);
            ledger.send_discovery(outlets, &status);
        });
        hosts
    }

    /// Sends what is left, with every gauge at 0. Called again, it sends only what has been
    /// counted since, so it cannot zero the gauges of a successor with the same name.
    pub(crate) fn finish(&self, meter: &Meter) {
        self.send(meter, |ledger, outlets| {
            ledger.is_finished = true;
            let nobody = Census::default();
            ledger.hosts.send(outlets, &nobody, &[], |_| None);
            ledger.send_gauges(outlets, &nobody, 0, 0);
            if ledger.discovery_errors.is_some() {
                outlets.gauge(catalog::DISCOVERY_AGE, None, 0.0);
            }
        });
    }

    /// Gives the last flush a moment to leave.
    pub(crate) async fn settle(&self) {
        if let Some(statsd) = &self.outlets.statsd {
            statsd.settle().await;
        }
    }

    /// Samples go last: if a collector's buffer overflows, they are the least loss.
    fn send(&self, meter: &Meter, survey: impl FnOnce(&mut Ledger, &Outlets)) {
        let (mut ledger, outlets) = (self.ledger.lock(), &self.outlets);
        // Recorders and sinks are the user's code, and this may run in a `Drop`.
        contain(|| {
            ledger.send_counters(outlets, meter);
            if !ledger.is_finished {
                survey(&mut ledger, outlets);
            }
            ledger.send_timers(outlets, meter);
            outlets.statsd.iter().for_each(Sender::flush);
        });
    }
}

impl Ledger {
    fn send_counters(&mut self, outlets: &Outlets, meter: &Meter) {
        for ((counter, metric), sent) in COUNTERS.into_iter().zip(&mut self.counters) {
            outlets.counter(metric, None, sent, meter.counted(counter));
        }
        for ((timer, metric, _), sent) in TIMERS.into_iter().zip(&mut self.timers) {
            outlets.counter(metric, None, sent, meter.timed(timer));
        }
    }

    fn send_gauges(&self, outlets: &Outlets, census: &Census, conns: usize, waiters: usize) {
        let hosts = &census.hosts;
        let count = |state| hosts.iter().filter(|host| host.state == state).count();
        let in_rotation = count(HostState::Up) + count(HostState::Trial);
        for (metric, value) in [
            (catalog::HOSTS, hosts.len()),
            (catalog::HOSTS_UP, in_rotation),
            (catalog::HOSTS_EJECTED, count(HostState::Ejected)),
            (catalog::HOSTS_UNREACHABLE, count(HostState::Unreachable)),
            (catalog::HOSTS_DOWN, count(HostState::Down)),
            (catalog::HOSTS_UNREPORTED, hosts.len() - self.hosts.len()),
            (catalog::CONNS, conns),
            (catalog::CONNS_IDLE, census.idle),
            (catalog::CONNS_LENT, census.lent),
            (catalog::CONNS_DIALLING, census.dialling),
            (catalog::WAITERS, waiters),
        ] {
            outlets.gauge(metric, None, value as f64);
        }
    }

    fn send_discovery(&mut self, outlets: &Outlets, status: &Status) {
        let Some(discovery) = &status.discovery else {
            return;
        };
        let sent = &mut self.discovery_errors;
        outlets.counter(catalog::DISCOVERY_ERRORS, None, sent, discovery.failures);
        if let Some(age) = discovery.age {
            outlets.gauge(catalog::DISCOVERY_AGE, None, age.as_secs_f64());
        }
    }

    fn send_timers(&mut self, outlets: &Outlets, meter: &Meter) {
        for (timer, _, metric) in TIMERS {
            meter.drain(timer, &mut self.batch);
            let rate = self.batch.rate();
            let send = |metric, value| {
                let point = Point::exact(metric, None, value);
                outlets.send(&Point { rate, ..point });
            };
            for sample in &self.batch.samples {
                send(metric, Duration::from_nanos(sample.span).as_secs_f64());
                // pooly sends -100 for a host with no score, which statsd rejects as a bad line.
                if let Some(score) = sample.score() {
                    send(catalog::CHOSEN_SCORE, score.into());
                }
            }
        }
    }
}
