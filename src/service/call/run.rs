//! The attempts of one call.

use std::panic::Location;
use std::pin::pin;
use std::time::Duration;

use tokio::time::{sleep_until, timeout_at};

use super::{CallError, CallOptions};
use crate::address::Address;
use crate::clock::{Nanos, nanos};
use crate::driver::Driver;
use crate::fault::Fault;
use crate::options::GetOptions;
use crate::pool::PATIENCE;
use crate::score::Score;
use crate::service::{Conn, Shared};
use crate::telemetry::Counter;

type Attempt<T, D> = Result<T, CallError<<D as Driver>::Error>>;

pub(super) struct Call<'a, D: Driver> {
    shared: &'a Shared<D>,
    options: &'a CallOptions,
    called_at: &'static Location<'static>,
    timeout: Nanos,
    deadline: Nanos,
}

impl<'a, D: Driver> Call<'a, D> {
    pub(super) fn begin(
        shared: &'a Shared<D>,
        options: &'a CallOptions,
        called_at: &'static Location<'static>,
    ) -> Self {
        shared.repeats.retry_budget.deposit();
        let timeout = nanos(options.get.timeout.unwrap_or(shared.limits.wait_timeout));
        Self {
            shared,
            options,
            called_at,
            timeout,
            deadline: shared.now() + timeout,
        }
    }

    /// Borrows and runs once.
    pub(super) async fn attempt<T>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error>,
    ) -> Attempt<T, D> {
        let conn = self.borrow().await?;
        self.run_on(conn, operation).await
    }

    pub(super) async fn run<T>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error> + Clone,
    ) -> Attempt<T, D> {
        if !self.options.is_idempotent {
            return self.attempt(operation).await;
        }
        let mut conn = self.borrow().await?;
        let mut tried = Vec::new();
        loop {
            let address = conn.address().clone();
            let result = if self.options.is_hedged && tried.is_empty() {
                Box::pin(self.race(conn, operation.clone(), &mut tried)).await
            } else {
                self.run_on(conn, operation.clone()).await
            };
            let error = match result {
                Err(error) if error.is_retryable() => error,
                settled => return settled,
            };
            tried.push(address);
            let may_retry = tried.len() < self.options.max_attempts as usize
                && self.shared.now() < self.deadline
                && self.shared.repeats.retry_budget.try_withdraw();
            if !may_retry {
                return Err(error);
            }
            // With no connection, the error to tell is still that of the run that happened.
            let again = Box::pin(self.borrow_again(&tried, error.blames_host()));
            conn = again.await.ok_or(error)?;
        }
    }

    async fn borrow(&self) -> Result<Conn<D>, CallError<D::Error>> {
        self.shared
            .get(&self.options.get, self.called_at, None)
            .await
            .map_err(CallError::NoConn)
    }

    /// The caller's options, with what remains of the deadline.
    fn options_left(&self) -> GetOptions {
        let left = Duration::from_nanos(self.deadline.saturating_sub(self.shared.now()));
        self.options.get.clone().timeout(left)
    }

    async fn borrow_again(&self, tried: &[Address], was_blamed: bool) -> Option<Conn<D>> {
        let (shared, options) = (self.shared, self.options_left());
        let patience = shared.roster.clock.instant(shared.now() + PATIENCE);
        tokio::select! {
            biased;
            result = shared.get_again(&options, tried, self.called_at) => return result.ok(),
            // A host that only lost a connection is better than a long wait for another.
            () = sleep_until(patience), if !was_blamed => {}
        }
        let options = self.options_left();
        shared.get_again(&options, &[], self.called_at).await.ok()
    }

    async fn run_on<T>(
        &self,
        mut conn: Conn<D>,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error>,
    ) -> Attempt<T, D> {
        let began_at = conn.lent_at();
        let own_limit = self
            .options
            .attempt_timeout
            .map(|limit| began_at + nanos(limit));
        let limit = own_limit.map_or(self.deadline, |limit| limit.min(self.deadline));
        let clock = &self.shared.roster.clock;
        let result = match timeout_at(clock.instant(limit), operation(&mut conn)).await {
            Ok(Ok(value)) => {
                conn.release(None, Score::UP);
                return Ok(value);
            }
            Ok(Err(error)) => Some(error),
            Err(_) => None,
        };
        let address = conn.address().clone();
        if let Some(error) = result {
            let fault = conn.diagnose(&error);
            conn.release_as(Some(fault), Score::DOWN);
            return Err(CallError::Failed {
                address,
                error,
                fault,
            });
        }
        let ran_for = limit.saturating_sub(began_at);
        let after = Duration::from_nanos(ran_for);
        let error = CallError::TimedOut { address, after };
        // A host is not to blame for a deadline that was mostly spent before it was asked,
        // in this call or by whoever passed the deadline down.
        if own_limit == Some(limit) || ran_for >= PATIENCE.max(self.timeout / 2) {
            conn.note_error(&error);
            conn.release_as(Some(Fault::Fatal), Score::DOWN);
        }
        Err(error)
    }

    /// Runs on `conn` and, if that is slow, on another host too, which is added to `tried`.
    async fn race<T>(
        &self,
        conn: Conn<D>,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error> + Clone,
        tried: &mut Vec<Address>,
    ) -> Attempt<T, D> {
        let (shared, hedger) = (self.shared, &self.shared.repeats.hedger);
        let (began_at, first_host) = (conn.lent_at(), conn.address().clone());
        hedger.budget.deposit();
        let mut first = pin!(self.run_on(conn, operation.clone()));
        let second_conn = async {
            let delay = hedger.delay().filter(|_| self.options.max_attempts > 1)?;
            sleep_until(shared.roster.clock.instant(began_at + delay)).await;
            hedger.budget.try_withdraw().then_some(())?;
            let elsewhere = self.options_left().avoid(first_host);
            let conn = shared.get(&elsewhere, self.called_at, None).await.ok()?;
            Some((conn, delay))
        };
        let observe = |result: Attempt<T, D>| {
            if result.is_ok() {
                hedger.observe(shared.now().saturating_sub(began_at));
            }
            result
        };
        let (second_conn, delay) = tokio::select! {
            biased;
            result = &mut first => return observe(result),
            Some(lent) = second_conn => lent,
        };
        shared.meter.count(Counter::Hedges);
        tried.push(second_conn.address().clone());
        let mut second = pin!(self.hedge_on(second_conn, delay, operation));
        let is_settled =
            |result: &Attempt<T, D>| !result.as_ref().is_err_and(CallError::is_retryable);
        let first_failed = tokio::select! {
            biased;
            result = &mut first => if is_settled(&result) { return observe(result) } else { true },
            result = &mut second => if is_settled(&result) { return observe(result) } else { false },
        };
        observe(if first_failed {
            second.await
        } else {
            first.await
        })
    }

    /// Runs a hedge. One that is as slow as the first run suggests overload, which a burst of
    /// saved-up hedges would only deepen.
    async fn hedge_on<T>(
        &self,
        conn: Conn<D>,
        delay: Nanos,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error>,
    ) -> Attempt<T, D> {
        let slow_at = self.shared.roster.clock.instant(conn.lent_at() + delay);
        let mut run = pin!(self.run_on(conn, operation));
        if let Ok(result) = timeout_at(slow_at, &mut run).await {
            return result;
        }
        self.shared.repeats.hedger.budget.forfeit();
        run.await
    }
}
