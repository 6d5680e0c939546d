//! The borrow for a retry, whether a call makes it or a client of the user's own.

use std::panic::Location;
use std::time::Duration;

use tokio::time::sleep_until;

use crate::address::Address;
use crate::budget::RetryBudget;
use crate::clock::nanos;
use crate::driver::Driver;
use crate::error::GetError;
use crate::error::GetErrorKind::{AllOut, NoHosts, Unreachable};
use crate::options::GetOptions;
use crate::service::{Conn, Service, Shared};
use crate::telemetry::Counter;

impl<D: Driver> Service<D> {
    /// [`get_conn_with`](Self::get_conn_with), for a retry that you make yourself.
    ///
    /// It goes to a host that is not among `tried` or, if there is none, to any after a pause
    /// of up to `retry_delay`. It counts in the `calls.retries` metric. It does not draw on
    /// the [`retry_budget`](Self::retry_budget), so ask that first.
    ///
    /// # Errors
    /// As [`get_conn`](Self::get_conn).
    #[track_caller]
    pub fn get_conn_again(
        &self,
        options: &GetOptions,
        tried: &[Address],
    ) -> impl Future<Output = Result<Conn<D>, GetError<D::Error>>> + Send {
        self.shared().get_again(options, tried, Location::caller())
    }

    /// The budget that it was built with, which all retries to its hosts should share.
    pub fn retry_budget(&self) -> &RetryBudget {
        &self.shared().repeats.retry_budget
    }
}

impl<D: Driver> Shared<D> {
    pub(super) async fn get_again(
        &self,
        options: &GetOptions,
        tried: &[Address],
        called_at: &'static Location<'static>,
    ) -> Result<Conn<D>, GetError<D::Error>> {
        let deadline = self.now() + nanos(options.timeout.unwrap_or(self.limits.wait_timeout));
        let hosts = tried.iter().cloned();
        let elsewhere = hosts.fold(options.clone(), GetOptions::avoid);
        let conn = match self.get(&elsewhere, called_at, None).await {
            Err(error)
                if !tried.is_empty() && matches!(error.kind(), NoHosts | Unreachable | AllOut) =>
            {
                let delay = nanos(self.limits.retry_delay);
                let resume_at = self.now() + self.roster.entropy.dice().shorten(delay, 0.5);
                if resume_at >= deadline {
                    return Err(error);
                }
                sleep_until(self.roster.clock.instant(resume_at)).await;
                let left = Duration::from_nanos(deadline.saturating_sub(self.now()));
                let anywhere = options.clone().timeout(left);
                self.get(&anywhere, called_at, None).await?
            }
            result => result?,
        };
        self.meter.count(Counter::Retries);
        Ok(conn)
    }
}
