//! Borrow, run, classify and release in one step, with retries and hedges where they are safe.
//!
//! An operation that may run again is `AsyncFnOnce + Clone`, not `AsyncFn`: the compiler
//! cannot yet prove the latter's future `Send` when the closure borrows its surroundings.

mod again;
mod attempts;
mod error;
mod failure;
mod hedge;
mod options;
mod position;
mod repeats;

use std::panic::Location;

pub use error::CallError;
#[cfg(feature = "http")]
pub(crate) use hedge::Merit;
pub use options::CallOptions;
pub(super) use repeats::{RepeatSettings, Repeats};

use self::attempts::{Bound, Call};
use self::failure::Failure;
use super::{Conn, Service};
use crate::driver::Driver;
use crate::error::GetError;
use crate::pooling::engine::count_failure;
use crate::values::address::Address;
use crate::values::budget::RetryBudget;
use crate::values::options::GetOptions;

static ONCE: CallOptions = CallOptions::new();

impl<D: Driver> Service<D> {
    /// Borrows a connection, runs `operation` on it once, and gives it back.
    ///
    /// The operation returns an error type of your own, so `?` works on the driver's errors and
    /// on yours. That type must also convert from a [`CallError`], as `Box<dyn Error>` and
    /// `anyhow::Error` do. `wait_timeout` bounds the wait for a connection. The work has no
    /// limit, unless `call_timeout` is set.
    ///
    /// The host's record learns what the driver [saw](Driver::evidence), so an error of your own
    /// blames no host, and one of the driver's is not missed for being wrapped.
    ///
    /// ```no_run
    /// use banditpool::{NetDriver, Service};
    /// use tokio::io::{AsyncReadExt, AsyncWriteExt};
    ///
    /// async fn visits(counter: &Service<NetDriver>) -> Result<u32, Box<dyn std::error::Error>> {
    ///     counter
    ///         .run(async |conn| {
    ///             conn.write_all(b"GET visits\n").await?;
    ///             Ok(u32::try_from(conn.read_u64().await?)?)
    ///         })
    ///         .await
    /// }
    /// ```
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn run<T, E: From<CallError<D::Error>> + 'static>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E>,
    ) -> impl Future<Output = Result<T, E>> {
        self.run_once_with(&ONCE, operation)
    }

    /// [`run`](Self::run), with a deadline of its own, and with retries or hedges for an
    /// operation that `options` marks as idempotent.
    ///
    /// Each attempt takes a clone of `operation`. A closure that only reads its surroundings is
    /// `Clone` at no cost. An error that is not known to be the driver's is never retried.
    ///
    /// # Errors
    /// As `run`.
    #[track_caller]
    pub fn run_with<T, E: From<CallError<D::Error>> + 'static>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E> + Clone,
    ) -> impl Future<Output = Result<T, E>> {
        let site = Location::caller();
        async move {
            let call = Call::begin(self, options, Bound::Wait, site);
            call.repeatedly(operation).await.map_err(Failure::into_own)
        }
    }

    /// [`run_with`](Self::run_with), for an operation that is not `Clone`. It is never retried
    /// or hedged, whatever `options` says.
    ///
    /// # Errors
    /// As [`run`](Self::run).
    #[track_caller]
    pub fn run_once_with<T, E: From<CallError<D::Error>> + 'static>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E>,
    ) -> impl Future<Output = Result<T, E>> {
        let site = Location::caller();
        async move {
            let call = Call::begin(self, options, Bound::Wait, site);
            call.once(operation).await.map_err(Failure::into_own)
        }
    }

    /// Like [`run`](Self::run), for an operation that returns the driver's own error. The error
    /// then tells the host and the [`Fault`](crate::Fault).
    ///
    /// Unless `call_timeout` is set, the whole call, its work included, is limited to
    /// `wait_timeout`.
    ///
    /// # Errors
    /// As `run`.
    #[track_caller]
    pub fn call<T>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error>,
    ) -> impl Future<Output = Result<T, CallError<D::Error>>> {
        let site = Location::caller();
        async move {
            let call = Call::begin(self, &ONCE, Bound::Whole, site);
            call.once(operation).await.map_err(Failure::into_call_error)
        }
    }

    /// [`call`](Self::call), with options as for [`run_with`](Self::run_with).
    ///
    /// # Errors
    /// As [`run`](Self::run).
    #[track_caller]
    pub fn call_with<T>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error> + Clone,
    ) -> impl Future<Output = Result<T, CallError<D::Error>>> {
        let site = Location::caller();
        async move {
            let call = Call::begin(self, options, Bound::Whole, site);
            (call.repeatedly(operation).await).map_err(Failure::into_call_error)
        }
    }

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
        let (engine, site) = (self.engine(), Location::caller());
        async move {
            let loan = again::borrow_again(engine, options, tried, site).await;
            (loan.map(Conn::new)).inspect_err(|error| count_failure(&engine.meter, error))
        }
    }

    /// The budget that it was built with, which all retries to its hosts should share.
    pub fn retry_budget(&self) -> &RetryBudget {
        &self.owner.repeats.retry_budget
    }

    /// The HTTP client hedges by itself, since its responses hold their connections.
    #[cfg(feature = "http")]
    pub(crate) fn hedger(&self) -> &hedge::Hedger {
        &self.owner.repeats.hedger
    }

    #[cfg(feature = "http")]
    pub(crate) async fn get_conn_to_hedge(&self, options: &GetOptions) -> Option<Conn<D>> {
        let (engine, purpose) = (self.engine(), &crate::pooling::queue::Purpose::Optional);
        let lent =
            crate::pooling::engine::borrow(engine, options, Location::caller(), purpose, Conn::new);
        let conn = lent.await.ok()?;
        engine.meter.count(crate::telemetry::Counter::Hedges);
        Some(conn)
    }
}
