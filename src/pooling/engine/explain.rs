//! Gathers what a failed borrow's error tells.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Engine, HostRef};
use crate::driver::Driver;
use crate::error::{
    Cause, Counts, Details, GetError, GetErrorKind, HostFailure, MOST_FAILURES, Note, Refusal, Step,
};
use crate::pooling::queue::{Checkout, Purpose};
use crate::support::clock::{MILLISECOND, Nanos, TIMER_LATENESS};
use crate::telemetry::{Counter, Meter};
use crate::values::address::Address;

/// A survey serves one more error for every so many of its hosts, so that an error costs about
/// the same at any size. In a small fleet each error has its own.
const HOSTS_PER_REUSE: usize = 16;
const SURVEY_LIFETIME: Nanos = 100 * MILLISECOND;
/// Enough to fill an error's list, even if its caller has ruled out some.
const MOST_KEPT: usize = 2 * MOST_FAILURES;

/// The counts over all hosts, and those whose dials fail or are unanswered, failures first.
pub(super) struct Survey<E> {
    counts: Counts,
    troubles: Arc<[(Address, Cause<E>)]>,
    more_troubles: usize,
    taken_at: Nanos,
    reuses_left: usize,
}

impl<E> Clone for Survey<E> {
    fn clone(&self) -> Self {
        let troubles = self.troubles.clone();
        Self { troubles, ..*self }
    }
}

impl<E> Survey<E> {
    pub(super) fn of<D: Driver<Error = E>>(hosts: &[HostRef<D>], now: Nanos) -> Self {
        let mut counts = Counts {
            hosts: hosts.len(),
            ..Counts::default()
        };
        let (mut failed, mut unanswered, mut total) = (Vec::new(), Vec::new(), 0);
        for host in hosts {
            let pool = host.read_pool();
            let state = pool.state(0, now, &host.engine.limits);
            counts.idle += state.idle;
            counts.lent += state.busy;
            counts.dialling += state.dialling;
            let (list, cause) = match pool.dial_cause() {
                Some(cause) => (&mut failed, cause),
                None if state.dialling > 0 => (&mut unanswered, &Cause::Unanswered),
                None => continue,
            };
            total += 1;
            if list.len() < MOST_KEPT {
                list.push((host.record.address.clone(), cause.clone()));
            }
        }
        let troubles: Arc<[_]> = failed.into_iter().chain(unanswered).collect();
        Self {
            counts,
            more_troubles: total - troubles.len(),
            troubles,
            taken_at: now,
            reuses_left: hosts.len() / HOSTS_PER_REUSE,
        }
    }

    pub(super) fn reuse(&mut self, now: Nanos) -> Option<Self> {
        self.reuses_left = self.reuses_left.checked_sub(1)?;
        (now < self.taken_at + SURVEY_LIFETIME).then(|| self.clone())
    }
}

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
    let survey = engine.survey(now);
    let mut failures: Vec<_> = (survey.troubles.iter())
        .filter(|(address, _)| !checkout.options.avoid.contains(address))
        .map(|(address, cause)| HostFailure {
            address: address.clone(),
            failure: Step::Dial.failed(cause.clone()),
        })
        .collect();
    // One failure a host: a failed dial tells most, and one still under way least.
    let unanswered: Vec<_> = failures
        .extract_if(.., |dial| dial.is_unanswered())
        .collect();
    let tests = checkout.failed_tests.into_iter().map(|tests| tests.last);
    for failure in tests.chain(unanswered) {
        if failures
            .iter()
            .all(|named| named.address != failure.address)
        {
            failures.push(failure);
        }
    }
    let unlisted_failures = survey.more_troubles + failures.len().saturating_sub(MOST_FAILURES);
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
    let lacks_hosts = kind != GetErrorKind::Closed && survey.counts.hosts == 0
        || matches!(kind, GetErrorKind::Unreachable | GetErrorKind::AllOut);
    let waiters = engine.waiting().queue.len();
    GetError(Box::new(Details {
        service: engine.roster.name.clone(),
        kind,
        note,
        waited,
        counts: Counts {
            waiters,
            ..survey.counts
        },
        failures,
        unlisted_failures,
        lookup: lacks_hosts.then(|| engine.background.failure()).flatten(),
    }))
}
