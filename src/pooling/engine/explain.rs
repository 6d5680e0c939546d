//! Gathers what a failed borrow's error tells.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::overview::Overview;
use super::shared::Engine;
use crate::driver::Driver;
use crate::error::{
    Cause, Counts, Details, GetError, GetErrorKind, HostFailure, MOST_FAILURES, Note, Refusal, Step,
};
use crate::pooling::queue::{Checkout, Purpose};
use crate::support::clock::{Nanos, TIMER_LATENESS};
use crate::telemetry::{Counter, Meter};
use crate::values::address::Address;

/// Counts a failed borrow, and explains it.
#[cold]
pub(super) fn fail<D: Driver>(
    engine: &Engine<D>,
    refusal: Refusal,
    checkout: Checkout<'_, D::Error>,
) -> GetError<D::Error> {
    let purpose = checkout.purpose;
    let error = explain(engine, refusal, checkout);
    if error.kind() != GetErrorKind::NoHosts && !matches!(purpose, Purpose::BesideTest(_)) {
        engine.meter.count(Counter::GetFails);
    }
    if matches!(purpose, Purpose::Caller) {
        count_failure(&engine.meter, &error);
    }
    error
}

/// Counts an error that reaches a caller.
pub(crate) fn count_failure<E>(meter: &Meter, error: &GetError<E>) {
    meter.count(Counter::GetErrors);
    if error.is_shed() {
        meter.count(Counter::GetShed);
    } else if error.kind() == GetErrorKind::Timeout {
        meter.count(Counter::GetTimeouts);
    }
}

pub(super) fn explain<D: Driver>(
    engine: &Engine<D>,
    refusal: Refusal,
    checkout: Checkout<'_, D::Error>,
) -> GetError<D::Error> {
    let (now, borrower) = (engine.now(), checkout.borrower);
    let waited = Duration::from_nanos(borrower.age(now));
    let overview = engine.overview.get(now, || take_overview(engine, now));
    let mut failures = list_failures(&overview, checkout);
    let unlisted_failures = overview.unlisted + failures.len().saturating_sub(MOST_FAILURES);
    failures.truncate(MOST_FAILURES);

    // A caller who waited has asked the upkeep task for its alarm, so that should have run.
    let is_runtime_idle = engine.cannot_rely_on_upkeep()
        && waited > TIMER_LATENESS
        && !engine.heartbeat.has_beaten_since(borrower.arrived_at);
    let (kind, note) = match refusal {
        _ if engine.has_lost_runtime.load(SeqCst) => {
            (GetErrorKind::Closed, Some(Note::RuntimeGone))
        }
        _ if engine.is_closed() => (GetErrorKind::Closed, None),
        Refusal::Shed => (GetErrorKind::Timeout, Some(Note::Shed)),
        Refusal::Of(kind) => (kind, is_runtime_idle.then_some(Note::RuntimeIdle)),
    };
    let lacks_hosts = (kind != GetErrorKind::Closed && overview.counts.hosts == 0)
        || matches!(kind, GetErrorKind::Unreachable | GetErrorKind::AllOut);
    let waiters = engine.waiting.lock().queue.len();
    GetError(Box::new(Details {
        service: engine.roster.name.clone(),
        kind,
        note,
        waited,
        counts: Counts {
            waiters,
            ..overview.counts
        },
        failures,
        unlisted_failures,
        lookup: lacks_hosts.then(|| engine.background.failure()).flatten(),
    }))
}

fn take_overview<D: Driver>(engine: &Engine<D>, now: Nanos) -> Overview<D::Error> {
    let mut overview = Overview::new();
    for host in engine.roster.handles().iter() {
        host.read_pool(|pool| {
            let state = pool.state(0, now, &engine.limits);
            overview.add(&host.record.address, &state, pool.dial_cause());
        });
    }
    overview
}

/// One failure a host: a failed dial tells most, then a failed test, and a dial under way least.
fn list_failures<E>(overview: &Overview<E>, checkout: Checkout<'_, E>) -> Vec<HostFailure<E>> {
    let avoided = &checkout.options.avoid;
    let dial = |address: &Address, cause| {
        (!avoided.contains(address)).then(|| HostFailure {
            address: address.clone(),
            failure: Step::Dial.failed(cause),
        })
    };
    let failed = (overview.failed.iter()).filter_map(|(host, cause)| dial(host, cause.clone()));
    let tests = checkout.failed_tests.into_iter().map(|tests| tests.last);
    let unanswered = (overview.unanswered.iter()).filter_map(|host| dial(host, Cause::Unanswered));
    let mut failures: Vec<HostFailure<E>> = Vec::new();
    for failure in failed.chain(tests).chain(unanswered) {
        if failures
            .iter()
            .all(|named| named.address != failure.address)
        {
            failures.push(failure);
        }
    }
    failures
}
