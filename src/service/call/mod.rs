//! Borrow, run, classify and release in one step, with retries and hedges where they are safe.
//!
//! An operation that may run again is `AsyncFnOnce + Clone`, not `AsyncFn`: the compiler
//! cannot yet prove the latter's future `Send` when the closure borrows its surroundings.

mod again;
mod error;
mod hedge;
mod options;
mod repeats;
mod run;

use std::panic::Location;

pub use error::CallError;
pub use options::CallOptions;
pub(super) use repeats::{RepeatSettings, Repeats};

use self::run::Call;
use super::Service;
use crate::driver::Driver;

static ONCE: CallOptions = CallOptions::new();

impl<D: Driver> Service<D> {
    /// Borrows a connection, runs `operation` on it once, and releases it with the result.
    ///
    /// Hosts that cannot be dialled are passed over as by [`get_conn`](Self::get_conn), but
    /// an operation that has begun is never run again. The whole call is limited to
    /// `wait_timeout`. Cancelling it is like dropping the [`Conn`](crate::Conn).
    ///
    /// ```no_run
    /// # use banditpool::{NetDriver, Service};
    /// # use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// # async fn run(service: Service<NetDriver>) -> Result<(), Box<dyn std::error::Error>> {
    /// let request = String::from("ping\n");
    /// let mut reply = [0; 5];
    /// service
    ///     .call(async |conn| {
    ///         conn.write_all(request.as_bytes()).await?;
    ///         conn.read_exact(&mut reply).await
    ///     })
    ///     .await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn call<T>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error>,
    ) -> impl Future<Output = Result<T, CallError<D::Error>>> {
        let called_at = Location::caller();
        async move {
            Call::begin(self.shared(), &ONCE, called_at)
                .attempt(operation)
                .await
        }
    }

    /// [`call`](Self::call), with a deadline of its own, and with retries or hedges for an
    /// operation that `options` marks as idempotent.
    ///
    /// Each run takes a clone of `operation`. A closure that only reads its surroundings is
    /// `Clone` at no cost.
    ///
    /// # Errors
    /// As `call`.
    #[track_caller]
    pub fn call_with<T>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error> + Clone,
    ) -> impl Future<Output = Result<T, CallError<D::Error>>> {
        let called_at = Location::caller();
        async move {
            Call::begin(self.shared(), options, called_at)
                .run(operation)
                .await
        }
    }
}
