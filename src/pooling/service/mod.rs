//! The public face: [`Service`], [`Pool`], their builders, [`Conn`] and calls. The work is the
//! engine's.

mod builder;
mod call;
mod conn;
mod pool;

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

pub use builder::ServiceBuilder;
#[cfg(feature = "http")]
pub(crate) use call::Merit;
pub use call::{CallError, CallOptions};
pub use conn::Conn;
pub use pool::{Pool, PoolBuilder};

use self::call::Repeats;
use crate::choice::roster::{Fleet, parse_hosts};
use crate::discovery::background_methods;
use crate::driver::Driver;
use crate::error::GetError;
use crate::pooling::engine::{self, Engine};
use crate::pooling::pool::Limits;
use crate::pooling::queue::Purpose;
use crate::status::Status;
use crate::values::config::ConfigError;
use crate::values::event::Events;
use crate::values::host::{Origin, ToHost};
use crate::values::options::GetOptions;

static NO_OPTIONS: GetOptions = GetOptions::new();

/// What `close` left behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CloseReport {
    /// Connections that were still open at the deadline. Each is closed when it comes
    /// back. When this is 0, none remains.
    pub unreturned: usize,
}

/// A named set of interchangeable hosts, with a pool of connections to each.
///
/// Clones share everything. Dropping the last one closes the service without waiting, as
/// [`force_close`](Self::force_close) does.
///
/// ```no_run
/// use banditpool::{NetDriver, Score, Service};
/// use tokio::io::AsyncWriteExt;
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let service = Service::builder("echo", NetDriver::tcp())
///     .hosts(["127.0.0.1:7001", "127.0.0.1:7002"])
///     .build()?;
///
/// let mut conn = service.get_conn().await?;
/// let sent = conn.write_all(b"ping\n").await;
/// conn.release(sent.as_ref().err(), Score::UP);
///
/// service.close().await;
/// # Ok(()) }
/// ```
pub struct Service<D: Driver> {
    owner: Arc<Owner<D>>,
}

/// What the handles share. Tasks and lent connections do not hold it, so it goes with the
/// last handle.
struct Owner<D: Driver> {
    engine: Arc<Engine<D>>,
    repeats: Repeats,
}

impl<D: Driver> Drop for Owner<D> {
    fn drop(&mut self) {
        engine::stop(&self.engine);
    }
}

impl<D: Driver> Service<D> {
    /// Starts to build a service. `name` appears in errors, logs and metrics.
    pub fn builder(name: impl Into<String>, driver: D) -> ServiceBuilder<D> {
        ServiceBuilder::new(name.into(), driver)
    }

    fn new(engine: Arc<Engine<D>>, repeats: Repeats) -> Self {
        let owner = Arc::new(Owner { engine, repeats });
        Self { owner }
    }

    pub(crate) fn engine(&self) -> &Arc<Engine<D>> {
        &self.owner.engine
    }

    /// Gives a handle for as long as the user has one.
    #[allow(dead_code, reason = "only sqlx's features use it")]
    pub(crate) fn downgrade(&self) -> impl Fn() -> Option<Self> + Send + use<D> {
        let owner = Arc::downgrade(&self.owner);
        move || owner.upgrade().map(|owner| Self { owner })
    }

    /// Borrows a connection to the host that the selecter picks.
    ///
    /// If that host cannot be dialled, or is slow to be, the caller moves to another. When
    /// all are full, callers are served in the order that they came, unless many miss their
    /// deadlines. Cancelling loses nothing: a dial goes on, and serves a later caller.
    ///
    /// # Errors
    /// When no host can serve, or none does within `wait_timeout`; see
    /// [`GetErrorKind`](crate::GetErrorKind).
    #[track_caller]
    pub fn get_conn(&self) -> impl Future<Output = Result<Conn<D>, GetError<D::Error>>> + Send {
        self.get_conn_with(&NO_OPTIONS)
    }

    /// [`get_conn`](Self::get_conn), with a timeout of its own, a key or hosts to avoid.
    ///
    /// # Errors
    /// As `get_conn`.
    #[track_caller]
    pub fn get_conn_with(
        &self,
        options: &GetOptions,
    ) -> impl Future<Output = Result<Conn<D>, GetError<D::Error>>> + Send {
        let site = Location::caller();
        engine::borrow(self.engine(), options, site, &Purpose::Caller, Conn::new)
    }

    /// Waits until some host has a connection, as at start-up. Unlike a borrow, it keeps
    /// redialling hosts that refuse. Cancelling it stops no dial.
    ///
    /// # Errors
    /// After `wait_timeout`, or as soon as every host has failed in a way that the driver
    /// calls [permanent](Driver::is_permanent).
    pub async fn ready(&self) -> Result<(), GetError<D::Error>> {
        engine::ready(self.engine()).await
    }

    /// Adds a host, or gives one that is there the priority and weight of `host`.
    ///
    /// # Errors
    /// When the address is invalid, `max_hosts` are listed, or the service is closed.
    pub fn add(&self, host: impl ToHost) -> Result<(), ConfigError> {
        engine::add(self.engine(), &host.to_host()?)
    }

    /// Removes a host, and tells whether it was there. Its lent connections finish their
    /// work and are then closed; their outcomes charge no one.
    pub fn remove(&self, host: impl ToHost) -> bool {
        host.to_host()
            .is_ok_and(|host| engine::remove(self.engine(), &host))
    }

    /// Takes a host out of rotation for maintenance, and tells whether it is listed.
    ///
    /// It gets no new borrows. Its lent connections finish their work, and all its connections are
    /// closed within about a second of being idle. It stays drained until [`undrain`](Self::undrain),
    /// even if it leaves the list and comes back.
    pub fn drain(&self, host: impl ToHost) -> bool {
        self.set_drained(host, true)
    }

    /// Brings a drained host back, and tells whether it is listed.
    pub fn undrain(&self, host: impl ToHost) -> bool {
        self.set_drained(host, false)
    }

    fn set_drained(&self, host: impl ToHost, is_drained: bool) -> bool {
        let roster = &self.engine().roster;
        host.to_host()
            .is_ok_and(|host| roster.set_drained(host.address(), is_drained))
    }

    /// Makes `hosts` the whole list, apart from any that discovery finds. Those that stay
    /// keep their records and connections.
    ///
    /// # Errors
    /// As [`add`](Self::add). Nothing then changes.
    pub fn set_hosts(
        &self,
        hosts: impl IntoIterator<Item = impl ToHost>,
    ) -> Result<(), ConfigError> {
        let hosts = parse_hosts(hosts, self.engine().roster.max_hosts())?;
        self.engine().set_hosts(hosts, Origin::Given)
    }

    /// Changes the most connections to one host. A surplus is closed as it becomes idle.
    ///
    /// # Errors
    /// Unless `count` is from 1 to 1,000,000.
    pub fn set_max_conns(&self, count: usize) -> Result<(), ConfigError> {
        Limits::check_max_conns(count)?;
        engine::set_max_conns(self.engine(), count);
        Ok(())
    }

    /// Replaces all present connections, as after a change of credentials. Idle ones are
    /// closed now; those lent or being dialled are never lent again.
    pub fn retire_conns(&self) {
        engine::retire_conns(self.engine());
    }

    /// Forgives every host: ends ejections and back-offs, and forgets failures and scores.
    pub fn reset(&self) {
        self.engine().roster.reset();
        engine::redial_now(self.engine());
    }

    background_methods!();

    fn background(&self) -> &crate::discovery::Background {
        &self.engine().background
    }

    /// The name that it was built with.
    pub fn name(&self) -> &str {
        &self.engine().roster.name
    }

    /// The driver that it was built with.
    pub fn driver(&self) -> &D {
        &self.engine().driver
    }

    /// What is known of each host now.
    pub fn status(&self) -> Status {
        engine::status(self.engine())
    }

    /// Follows what happens to the hosts from now on.
    pub fn subscribe(&self) -> Events {
        self.engine().roster.subscribe()
    }

    /// Turns waiters and new callers away, waits up to `close_deadline` for lent
    /// connections to come back and be closed, and flushes metrics.
    ///
    /// It may be called more than once. Cancelled, it leaves the service closed and draining.
    pub async fn close(&self) -> CloseReport {
        let unreturned = engine::close(self.engine()).await;
        CloseReport { unreturned }
    }

    /// Closes without waiting, and ends the wait of any [`close`](Self::close). A connection
    /// that is lent stays its borrower's, and is closed when it comes back.
    pub fn force_close(&self) {
        engine::stop(self.engine());
    }
}

impl<D: Driver> Clone for Service<D> {
    fn clone(&self) -> Self {
        let owner = self.owner.clone();
        Self { owner }
    }
}

impl<D: Driver> fmt::Debug for Service<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
