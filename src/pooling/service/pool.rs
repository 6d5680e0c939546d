//! A pool for one address: a service with one host and nothing to choose.

use std::fmt;
use std::time::Duration;

use super::{CallError, CallOptions, CloseReport, Conn, Service, ServiceBuilder};
use crate::choice::select::First;
use crate::driver::Driver;
use crate::error::GetError;
use crate::pooling::pool::{Limits, pool_setters};
use crate::status::Status;
use crate::values::config::ConfigError;
use crate::values::host::ToHost;
use crate::values::options::GetOptions;
use crate::values::score::Score;

/// One host's connections, usable alone. It dials, queues, tests and closes as a
/// [`Service`] does. Clones share everything.
///
/// ```no_run
/// use banditpool::{NetDriver, Pool};
/// use tokio::io::AsyncWriteExt;
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let pool = Pool::builder("127.0.0.1:7001", NetDriver::tcp()).max_conns(4).build()?;
/// let mut conn = pool.get().await?;
/// let sent = conn.write_all(b"ping\n").await;
/// pool.put(conn, sent.as_ref().err());
/// # Ok(()) }
/// ```
pub struct Pool<D: Driver> {
    service: Service<D>,
}

impl<D: Driver> Pool<D> {
    /// Starts to build a pool of connections to `address`.
    pub fn builder(address: impl ToHost, driver: D) -> PoolBuilder<D> {
        let host = address.to_host();
        let name = host.as_ref().map_or("pool", |host| host.address().as_str());
        let mut service = Service::builder(name, driver).selecter(First::new());
        service.choice.hosts = host.map(|host| vec![host]).map_err(Into::into);
        PoolBuilder {
            service,
            limits: Limits::default(),
        }
    }

    /// Borrows a connection. Cancelling loses nothing.
    ///
    /// # Errors
    /// When the host cannot be dialled, or no connection is free within `wait_timeout`.
    #[track_caller]
    pub fn get(&self) -> impl Future<Output = Result<Conn<D>, GetError<D::Error>>> + Send {
        self.service.get_conn()
    }

    /// [`get`](Self::get), with a timeout of its own.
    ///
    /// # Errors
    /// As `get`.
    #[track_caller]
    pub fn get_with(
        &self,
        options: &GetOptions,
    ) -> impl Future<Output = Result<Conn<D>, GetError<D::Error>>> + Send {
        self.service.get_conn_with(options)
    }

    /// Gives a connection back to the pool that lent it: [`Conn::release`] with no need
    /// of a score.
    pub fn put(&self, conn: Conn<D>, error: Option<&D::Error>) {
        conn.release(
            error,
            if error.is_none() {
                Score::UP
            } else {
                Score::DOWN
            },
        );
    }

    /// As [`Service::run`].
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn run<T, E: From<CallError<D::Error>> + 'static>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E>,
    ) -> impl Future<Output = Result<T, E>> {
        self.service.run(operation)
    }

    /// As [`Service::run_with`].
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn run_with<T, E: From<CallError<D::Error>> + 'static>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E> + Clone,
    ) -> impl Future<Output = Result<T, E>> {
        self.service.run_with(options, operation)
    }

    /// As [`Service::run_once_with`].
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn run_once_with<T, E: From<CallError<D::Error>> + 'static>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, E>,
    ) -> impl Future<Output = Result<T, E>> {
        self.service.run_once_with(options, operation)
    }

    /// As [`Service::call`].
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn call<T>(
        &self,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error>,
    ) -> impl Future<Output = Result<T, CallError<D::Error>>> {
        self.service.call(operation)
    }

    /// As [`Service::call_with`].
    ///
    /// # Errors
    /// When no connection is had, the operation fails, or the time runs out.
    #[track_caller]
    pub fn call_with<T>(
        &self,
        options: &CallOptions,
        operation: impl AsyncFnOnce(&mut D::Conn) -> Result<T, D::Error> + Clone,
    ) -> impl Future<Output = Result<T, CallError<D::Error>>> {
        self.service.call_with(options, operation)
    }

    /// As [`Service::ready`].
    ///
    /// # Errors
    /// When no connection is made within `wait_timeout`.
    pub async fn ready(&self) -> Result<(), GetError<D::Error>> {
        self.service.ready().await
    }

    /// How many connections are idle, lent, dialling or closing.
    pub fn conns(&self) -> usize {
        self.service.engine().conns.get()
    }

    /// The pool's waiters and its one host.
    pub fn status(&self) -> Status {
        self.service.status()
    }

    /// As [`Service::set_max_conns`].
    ///
    /// # Errors
    /// Unless `count` is from 1 to 1,000,000.
    pub fn set_max_conns(&self, count: usize) -> Result<(), ConfigError> {
        self.service.set_max_conns(count)
    }

    /// As [`Service::retire_conns`].
    pub fn retire_conns(&self) {
        self.service.retire_conns();
    }

    /// As [`Service::close`].
    pub async fn close(&self) -> CloseReport {
        self.service.close().await
    }

    /// As [`Service::force_close`].
    pub fn force_close(&self) {
        self.service.force_close();
    }
}

impl<D: Driver> Clone for Pool<D> {
    fn clone(&self) -> Self {
        let service = self.service.clone();
        Self { service }
    }
}

impl<D: Driver> fmt::Debug for Pool<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.service.name()).finish()
    }
}

/// Builds a [`Pool`]. Values are checked by [`build`](Self::build).
#[must_use]
pub struct PoolBuilder<D: Driver> {
    service: ServiceBuilder<D>,
    limits: Limits,
}

impl<D: Driver> PoolBuilder<D> {
    pool_setters!();

    /// Sets the longest pause between dials while the host is unreachable and nobody asks
    /// for it. The default is 30 s.
    pub fn max_backoff(mut self, duration: Duration) -> Self {
        self.service = self.service.max_backoff(duration);
        self
    }

    /// Seeds all jitter. By default the seed comes from the OS.
    pub fn seed(mut self, seed: u64) -> Self {
        self.service = self.service.seed(seed);
        self
    }

    /// Checks the settings, makes the pool and starts its first dials in the background.
    ///
    /// # Errors
    /// When a setting makes no sense, the address is invalid, or there is no tokio runtime.
    pub fn build(mut self) -> Result<Pool<D>, ConfigError> {
        self.service.limits = self.limits;
        self.service.build().map(|service| Pool { service })
    }
}

impl<D: Driver> fmt::Debug for PoolBuilder<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PoolBuilder")
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
