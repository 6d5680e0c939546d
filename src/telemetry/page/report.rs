//! One service as JSON, with its sickest hosts first.

use serde_json::{Value, json};
use tokio::time::Instant;

use super::callers::Outcomes;
use super::log::{ChartPoint, Log};
use super::query::Query;
use crate::choice::record::HostState;
use crate::health::{CheckResult, HealthStatus};
use crate::status::{HostStatus, Status, describe};
use crate::values::host_role::HostRole;
use crate::values::score::Score;

const FAILING_SHARE: f64 = 0.05;

/// Why a host that is up deserves a look. Beside an ailment, these are signs that come sooner, or
/// that all hosts may share.
fn warning(host: &HostStatus, log: &Log) -> Option<String> {
    if host.state != HostState::Up || host.ailment.is_some() {
        return host.ailment.clone();
    }
    let failure_share = log.traffic(host).failure_share();
    if let Some(share) = failure_share.filter(|&share| share >= FAILING_SHARE) {
        return Some(format!("{:.0}% of recent requests failed", share * 100.0));
    }
    let last_check = host.health.as_ref()?.results.last()?;
    (!last_check.passed()).then(|| "failed its last health check".to_owned())
}

/// In the order that hosts are listed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    Out,
    Ailing,
    Drained,
    Well,
    OtherRole,
    Spare,
}

pub(super) fn service(
    status: &Status,
    outcomes: Outcomes,
    log: &Log,
    query: &Query,
    now: Instant,
) -> Value {
    let mut rows: Vec<_> = status
        .hosts
        .iter()
        .map(|host| {
            let warning = warning(host, log);
            let condition = match host.state {
                HostState::Ejected | HostState::Unreachable | HostState::Down => Condition::Out,
                HostState::Up if warning.is_none() => Condition::Well,
                HostState::Up | HostState::Trial => Condition::Ailing,
                HostState::Spare => Condition::Spare,
                HostState::Drained => Condition::Drained,
                HostState::OtherRole => Condition::OtherRole,
            };
            (condition, host, warning)
        })
        .collect();
    let count = |wanted| rows.iter().filter(|row| row.0 == wanted).count();
    let is_second_primary = |host: &&HostStatus| host.role == Some(HostRole::SecondPrimary);
    let counts = json!({
        "up": count(Condition::Well) + count(Condition::Ailing),
        "ailing": count(Condition::Ailing),
        "out": count(Condition::Out),
        "spare": count(Condition::Spare),
        "drained": count(Condition::Drained),
        "other_role": count(Condition::OtherRole),
        "second_primaries": status.hosts.iter().filter(is_second_primary).count(),
    });
    if !query.find.is_empty() {
        let has = |text: &str| text.to_ascii_lowercase().contains(&query.find);
        rows.retain(|(_, host, _)| {
            has(host.address.as_str())
                || server_name(host).is_some_and(has)
                || has(&host.state.to_string())
                || host.role.is_some_and(|role| has(&role.to_string()))
                || host.ailment.is_some() && has("ailing")
        });
    }
    rows.sort_by_key(|&(condition, host, _)| (condition, host.priority));
    let listed = rows.iter().take(query.limit);
    let hosts = listed.map(|(_, status, warning)| host(status, warning.as_deref(), log, now));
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
    host.address
        .server_name()
        .filter(|&name| Some(name) != host.address.host())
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

fn host(host: &HostStatus, warning: Option<&str>, log: &Log, now: Instant) -> Value {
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
        "is_ailing": host.ailment.is_some(),
        "unchanged_seconds": host.unchanged_for.as_secs_f64(),
        "role": host.role.map(|role| role.to_string()),
        "reason": warning.or(host.reason.as_deref()),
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
    history["is_ailing"] = chart.clone().map(|moment| moment.is_ailing).collect();
    history["state"] = chart.map(|moment| moment.state.to_string()).collect();
    report
}
