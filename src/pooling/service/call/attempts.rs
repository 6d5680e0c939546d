//! The attempts of one call.

use std::convert::identity;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::time::Duration;

use tokio::time::{sleep_until, timeout, timeout_at};
use tracing::field::{Empty, debug};
use tracing::{Instrument, Span};

use super::again::borrow_again;
use super::failure::{Failure, find_driver_error};
use super::hedge::Merit;
use super::{CallError, CallOptions, Repeats};
use crate::driver::Driver;
use crate::error::GetErrorKind;
use crate::pooling::engine::{Engine, Loan, Report, borrow};
use crate::pooling::queue::Purpose;
use crate::pooling::service::Service;
use crate::support::clock::{MILLISECOND, Nanos, grace_after_pause, nanos};
use crate::telemetry::Counter;
use crate::values::address::Address;
use crate::values::options::GetOptions;
use crate::values::score::Score;

/// How long a retry waits for an untried host, when the one that failed was not to blame.
const UNTRIED_HOST_PATIENCE: Nanos = 250 * MILLISECOND;

type Attempt<T, D, E> = Result<T, Failure<<D as Driver>::Error, E>>;

/// What bounds a call when neither its options nor `call_timeout` do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bound {
    /// `wait_timeout` bounds the wait alone.
    Wait,
    /// It bounds the work too.
    Whole,
}

pub(super) struct Call<'a, D: Driver> {
    engine: &'a Engine<D>,
    repeats: &'a Repeats,
    options: &'a CallOptions,
    site: &'static Location<'static>,
    /// The most that any one borrow may wait, if not `wait_timeout`.
    wait: Option<Duration>,
    began_at: Nanos,
    deadline: Option<Nanos>,
    span: Span,
}

impl<'a, D: Driver> Call<'a, D> {
    pub(super) fn begin(
        service: &'a Service<D>,
        options: &'a CallOptions,
        bound: Bound,
        site: &'static Location<'static>,
    ) -> Self {
        let (engine, repeats) = (service.engine(), &service.owner.repeats);
        repeats.retry_budget.deposit();
        let (own, limits, is_whole) = (
            options.get.total_timeout,
            &engine.limits,
            bound == Bound::Whole,
        );
        let total = (own.or(limits.call_timeout)).or(is_whole.then_some(limits.wait_timeout));
        let began_at = engine.now();
        Self {
            engine,
            repeats,
            options,
            site,
            wait: own.filter(|_| is_whole),
            began_at,
            deadline: total.map(|total| began_at + nanos(total)),
            span: tracing::debug_span!(
                "call",
                service = service.name(),
                host = Empty,
                wait = Empty
            ),
        }
    }

    /// Borrows and runs once.
    pub(super) async fn once<T, E: 'static>(
        self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E>,
    ) -> Attempt<T, D, E> {
        let attempt = pin!(async { self.run_on(self.borrow().await?, operation).await });
        self.count(attempt.instrument(self.span.clone()).await)
    }

    /// Runs as often as the options allow.
    pub(super) async fn repeatedly<T, E: 'static>(
        self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E> + Clone,
    ) -> Attempt<T, D, E> {
        let attempts = pin!(self.retry(operation));
        self.count(attempts.instrument(self.span.clone()).await)
    }

    fn count<T, E>(&self, result: Attempt<T, D, E>) -> Attempt<T, D, E> {
        let Some(failure) = result.as_ref().err().filter(|f| f.is_the_services()) else {
            return result;
        };
        self.engine.meter.count(Counter::CallErrors);
        let is_timeout = match failure {
            Failure::Ours(CallError::NoConn(error)) => error.kind() == GetErrorKind::Timeout,
            Failure::Ours(_) => true,
            Failure::Returned { .. } => false,
        };
        if is_timeout {
            self.engine.meter.count(Counter::CallTimeouts);
        }
        result
    }

    async fn retry<T, E: 'static>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E> + Clone,
    ) -> Attempt<T, D, E> {
        let mut loan = self.borrow().await?;
        if !self.options.is_idempotent {
            return self.run_on(loan, operation).await;
        }
        let mut tried = Vec::new();
        // A hedge's loser is not heard from.
        let mut were_all_refused = !self.options.is_hedged;
        loop {
            let address = loan.address().clone();
            let mut result = if self.options.is_hedged && tried.is_empty() {
                Box::pin(self.race(loan, operation.clone(), &mut tried)).await
            } else {
                self.run_on(loan, operation.clone()).await
            };
            were_all_refused = match &mut result {
                Err(Failure::Returned { was_refused, .. }) => {
                    *was_refused &= were_all_refused;
                    *was_refused
                }
                _ => false,
            };
            let failure = match result {
                Err(failure) if failure.is_retryable() => failure,
                settled => return settled,
            };
            tried.push(address);
            let may_retry = tried.len() < self.options.max_attempts as usize
                && self.deadline.is_none_or(|end| self.engine.now() < end)
                && self.repeats.retry_budget.try_withdraw();
            if !may_retry {
                return Err(failure);
            }
            // With no connection, the error to tell is still that of the run that happened.
            let again = Box::pin(self.borrow_again(&tried, failure.blames_host()));
            loan = again.await.ok_or(failure)?;
        }
    }

    async fn borrow<E>(&self) -> Attempt<Loan<D>, D, E> {
        let options = self.options_at(self.began_at);
        let loan = borrow(self.engine, &options, self.site, &Purpose::Caller, identity).await;
        loan.map_err(|error| Failure::Ours(error.into()))
    }

    /// The caller's options, with what remains of the deadline.
    fn options_at(&self, now: Nanos) -> GetOptions {
        let mut options = self.options.get.clone();
        options.timeout = self.wait;
        options.total_timeout =
            (self.deadline).map(|end| Duration::from_nanos(end.saturating_sub(now)));
        options
    }

    async fn borrow_again(&self, tried: &[Address], was_blamed: bool) -> Option<Loan<D>> {
        let (engine, now) = (self.engine, self.engine.now());
        let options = self.options_at(now);
        let patience = engine.roster.clock.instant(now + UNTRIED_HOST_PATIENCE);
        tokio::select! {
            biased;
            result = borrow_again(engine, &options, tried, self.site) => return result.ok(),
            // A host that only lost a connection is better than a long wait for another.
            () = sleep_until(patience), if !was_blamed => {}
        }
        let options = self.options_at(engine.now());
        borrow_again(engine, &options, &[], self.site).await.ok()
    }

    async fn run_on<T, E: 'static>(
        &self,
        mut loan: Loan<D>,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E>,
    ) -> Attempt<T, D, E> {
        loan.expect_report();
        let lent_at = loan.lent_at();
        if !self.span.is_disabled() {
            let wait = Duration::from_nanos(lent_at.saturating_sub(self.began_at));
            (self.span.record("wait", debug(wait))).record("host", loan.address().as_str());
        }
        let own_limit = (self.options.attempt_timeout).map(|limit| lent_at + nanos(limit));
        let limit = own_limit.into_iter().chain(self.deadline).min();
        let ran = {
            // Pinned where it is made, since a query's future can be large enough to be slow to move.
            let work = pin!(operation(loan.conn_mut()));
            self.run_until(limit, work).await
        };
        let was_paused = match ran {
            Ok(Ok(value)) => {
                loan.end(Report::Outcome(None, Score::UP));
                return Ok(value);
            }
            Ok(Err(error)) => {
                let address = loan.address().clone();
                let cause = find_driver_error(&error);
                let was_refused = cause.is_some_and(|cause| loan.was_refused(cause));
                let report = match cause {
                    Some(error) => Report::Outcome(Some(loan.classify(error)), Score::DOWN),
                    None => Report::OwnError,
                };
                let fault = loan.end(report);
                return Err(Failure::Returned {
                    address,
                    error,
                    fault,
                    was_refused,
                });
            }
            Err(was_paused) => was_paused,
        };
        let ran_for = limit.unwrap_or(lent_at).saturating_sub(lent_at);
        let error = CallError::timed_out(loan.address().clone(), Duration::from_nanos(ran_for));
        if own_limit == limit && !was_paused {
            loan.note_error(&error);
            loan.end(Report::TooSlow);
        } else {
            loan.end(Report::TimedOut);
        }
        Err(Failure::Ours(error))
    }

    /// Runs `work` until `limit`. If that passes, tells whether the process was paused then.
    async fn run_until<F: Future>(
        &self,
        limit: Option<Nanos>,
        mut work: Pin<&mut F>,
    ) -> Result<F::Output, bool> {
        let Some(limit) = limit.map(|limit| self.engine.roster.clock.instant(limit)) else {
            return Ok(work.await);
        };
        if let Ok(output) = timeout_at(limit, &mut work).await {
            return Ok(output);
        }
        let grace = grace_after_pause(limit, tokio::time::Instant::now()).ok_or(false)?;
        timeout(grace, work).await.or(Err(true))
    }

    /// Runs on `loan` and, if that is slow, on another host too, which is added to `tried`.
    async fn race<T, E: 'static>(
        &self,
        loan: Loan<D>,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E> + Clone,
        tried: &mut Vec<Address>,
    ) -> Attempt<T, D, E> {
        let (engine, first_host) = (self.engine, loan.address().clone());
        let first = self.run_on(loan, operation.clone());
        let second = async {
            let elsewhere = self.options_at(engine.now()).avoid(first_host);
            let loan = borrow(engine, &elsewhere, self.site, &Purpose::Optional, identity).await;
            let loan = loan.ok()?;
            engine.meter.count(Counter::Hedges);
            tried.push(loan.address().clone());
            Some(self.run_on(loan, operation))
        };
        let prepare = || (self.options.max_attempts > 1).then_some(second);
        let judge = |result: &Attempt<T, D, E>| match result {
            Ok(_) => Merit::Success,
            Err(failure) if failure.is_retryable() => Merit::Failure,
            Err(_) => Merit::Final,
        };
        self.repeats.hedger.race(first, prepare, judge).await
    }
}
