//! One service as JSON, with its sickest hosts first.

use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::callers::Outcomes;
use super::log::{ChartPoint, Log, Traffic};
use super::query::Query;
use crate::choice::record::HostState;
use crate::health::{CheckResult, HealthStatus};
use crate::status::{HostStatus, Status, describe};
use crate::values::score::Score;

const FAILING_SHARE: f64 = 0.05;
const SLOW_FACTOR: f64 = 3.0;
/// A smaller lead is noise between fast hosts, whatever the factor.
const SLOW_LEAD: Duration = Duration::from_millis(2);
const LOW_SCORE_GAP: f64 = 0.2;

/// Why a host that is in rotation deserves a look.
#[derive(Clone, Copy)]
enum Warning {
    Failing(f64),
    FailedCheck,
    Slow(f64),
    LowScore(f64),
}

impl Warning {
    fn describe(self) -> String {
        match self {
            Self::Failing(share) => format!("{:.0}% of recent requests failed", share * 100.0),
            Self::FailedCheck => "failed its last health check".to_owned(),
            Self::Slow(factor) => format!("slow: {factor:.0} times the median latency"),
            Self::LowScore(median) => format!("low score: the median is {median:.2}"),
        }
    }
}

/// The median host in rotation.
struct MedianHost {
    latency: Option<Duration>,
    score: Option<f64>,
}

impl MedianHost {
    fn of(hosts: &[HostStatus]) -> Self {
        let up = hosts.iter().filter(|host| host.state == HostState::Up);
        let mut latencies: Vec<_> = up.clone().filter_map(|host| host.latency).collect();
        let mut scores: Vec<_> = up.filter_map(|host| host.score.map(Score::value)).collect();
        // Best first, so that of two hosts the better is the norm.
        latencies.sort_unstable();
        scores.sort_unstable_by(|a, b| b.total_cmp(a));
        Self {
            latency: median(&latencies),
            score: median(&scores),
        }
    }

    fn warning(&self, host: &HostStatus, recent: Traffic) -> Option<Warning> {
        let failing = (recent.failure_share()).filter(|&share| share >= FAILING_SHARE);
        let slow = (host.latency.zip(self.latency))
            .filter(|&(own, norm)| own.saturating_sub(norm) > SLOW_LEAD)
            .map(|(own, norm)| own.div_duration_f64(norm))
            .filter(|&factor| factor >= SLOW_FACTOR);
        let is_low = |&norm: &f64| (host.score).is_some_and(|s| s.value() < norm - LOW_SCORE_GAP);
        let last_check = host
            .health
            .as_ref()
            .and_then(|health| health.results.last());
        (failing.map(Warning::Failing))
            .or(last_check
                .filter(|check| !check.passed())
                .map(|_| Warning::FailedCheck))
            .or(slow.map(Warning::Slow))
            .or(self.score.filter(is_low).map(Warning::LowScore))
            .filter(|_| host.state == HostState::Up)
    }
}

fn median<T: Copy>(sorted: &[T]) -> Option<T> {
    sorted.get(sorted.len().saturating_sub(1) / 2).copied()
}

/// In the order that hosts are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Out,
    Ailing,
    Well,
    Spare,
}

pub(super) fn service(
    status: &Status,
    outcomes: Outcomes,
    log: &Log,
    query: &Query,
    now: Instant,
) -> Value {
    let norm = MedianHost::of(&status.hosts);
    let mut rows: Vec<_> = (status.hosts.iter())
        .map(|host| {
            let warning = norm.warning(host, log.traffic(host));
            let condition = match host.state {
                HostState::Ejected | HostState::Unreachable | HostState::Down => Condition::Out,
                HostState::Up if warning.is_none() => Condition::Well,
                HostState::Up | HostState::Trial => Condition::Ailing,
                HostState::Spare => Condition::Spare,
            };
            (condition, host, warning)
        })
        .collect();
    let count = |wanted| rows.iter().filter(|row| row.0 == wanted).count();
    let counts = json!({
        "up": count(Condition::Well) + count(Condition::Ailing),
        "ailing": count(Condition::Ailing),
        "out": count(Condition::Out),
        "spare": count(Condition::Spare),
    });
    if !query.find.is_empty() {
        let has = |text: &str| text.to_ascii_lowercase().contains(&query.find);
        rows.retain(|(_, host, _)| {
            has(host.address.as_str())
                || server_name(host).is_some_and(has)
                || has(&host.state.to_string())
        });
    }
    rows.sort_by_key(|&(condition, host, _)| (condition, host.priority));
    let hosts = (rows.iter().take(query.limit)).map(|&(_, h, warning)| host(h, warning, log, now));
    let events = log.events.iter().map(|(at, event)| {
        json!({
            "age_seconds": (now - *at).as_secs_f64(),
            "address": event.address.as_str(),
            "kind": event.kind.to_string(),
            "reason": event.reason,
        })
    });
    let discovery = status.discovery.as_ref().map(|discovery| {
        json!({
            "age_seconds": discovery.age.map(|age| age.as_secs_f64()),
            "error": discovery.error.as_ref().map(|error| describe(error)),
        })
    });
    let callers = log.callers.until(outcomes);
    let mut report = json!({
        "name": status.name,
        "counts": counts,
        "requests_per_second": log.requests_per_second,
        "failure_share": log.last_step.failure_share(),
        "callers": {"failure_share": callers.failure_share(), "sickness": callers.sickness()},
        "waiters": status.waiters,
        "conns": status.conns,
        "discovery": discovery,
        "matches": rows.len(),
    });
    // Moved in, because `json!` would copy them.
    report["hosts"] = hosts.collect();
    report["events"] = events.collect();
    report
}

/// The name that the address was resolved from, if it was.
fn server_name(host: &HostStatus) -> Option<&str> {
    (host.address.server_name()).filter(|&name| Some(name) != host.address.host())
}

fn health(health: &HealthStatus) -> Value {
    let results = health.results.iter();
    let last_error = results
        .clone()
        .rev()
        .find_map(|result| result.error.as_ref());
    json!({
        "is_up": health.is_up,
        "passed": results.map(CheckResult::passed).collect::<Value>(),
        "mean_time_seconds": health.mean_time.as_secs_f64(),
        "last_error": last_error.map(|error| describe(error)),
    })
}

fn host(host: &HostStatus, warning: Option<Warning>, log: &Log, now: Instant) -> Value {
    let last_error = host.last_error.as_ref().map(|text| {
        let age = log.erred_at(host, now).map(|at| (now - at).as_secs_f64());
        json!({"text": text, "age_seconds": age})
    });
    let mut report = json!({
        "address": host.address.as_str(),
        "server_name": server_name(host),
        "priority": host.priority,
        "weight": host.weight,
        "state": host.state.to_string(),
        "reason": warning.map(Warning::describe).or_else(|| host.reason.clone()),
        "traffic_note": host.traffic_note,
        "share": log.share(host),
        "failure_share": log.traffic(host).failure_share(),
        "score": host.score.map(Score::value),
        "latency_seconds": host.latency.map(|latency| latency.as_secs_f64()),
        "in_flight": host.in_flight,
        "requests": host.requests,
        "failures": host.failures,
        "ejections": host.ejections,
        "idle": host.idle,
        "lent": host.lent,
        "dialling": host.dialling,
        "last_error": last_error,
        "health": host.health.as_ref().map(health),
    });
    let (chart, history) = (log.chart(host), &mut report["history"]);
    history["share"] = chart.clone().map(ChartPoint::share).collect();
    history["score"] = chart.clone().map(ChartPoint::score).collect();
    history["latency_seconds"] = chart.clone().map(ChartPoint::latency).collect();
    history["state"] = chart.map(|moment| moment.state.to_string()).collect();
    report
}
