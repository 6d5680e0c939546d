//! Makes any `deadpool-*` crate's manager serve several hosts.
//!
//! deadpool keeps every connection that is dropped, and trusts `recycle` to turn down one that
//! holds half an exchange. The adapter cannot see exchanges either, but it can see two things.
//! A connection used only through `&` allows concurrent requests, so it must pair its own
//! replies. And a `recycle` that has to wait is asking the server, so it meets any late reply
//! before a borrower does. With neither sign, a dropped connection is closed.

use std::borrow::Cow;
use std::collections::HashMap;
use std::error::Error;
use std::fmt;
use std::future::poll_fn;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Weak};
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError};
use tokio::time::Instant;

use crate::driver::Driver;
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// How many `recycle`s must end without waiting before they are taken to ask the server nothing.
/// One is not enough, since a nearby server's reply can be there by the time it is read.
const RECYCLES_TO_JUDGE: u32 = 3;
/// How long a `recycle` made on return also serves as the next borrow's test.
const RECYCLE_STAYS_FRESH: Duration = Duration::from_millis(10);

type MakeManager<M> = dyn Fn(&Address) -> Result<M, <M as Manager>::Error> + Send + Sync;
type Classifier<E> = dyn Fn(&E) -> Fault + Send + Sync;

/// A [`Driver`] made of one deadpool [`Manager`] for each host.
///
/// `create` dials, `recycle` is the borrow test, and `detach` is called as a connection ends.
/// A host's manager lives as long as the host has a connection.
///
/// A dropped connection is kept if it was used only through `&`, or if `recycle` makes a round
/// trip to the server. After a use through `&mut`, such a `recycle` runs as soon as the
/// connection is back, so that a rollback that waits to be sent frees its locks.
///
/// ```
/// use banditpool::driver::deadpool::DeadpoolDriver;
/// # use deadpool::managed::{Metrics, RecycleResult};
/// # struct Manager;
/// # impl Manager { fn new(_: String) -> Self { Self } }
/// # impl deadpool::managed::Manager for Manager {
/// #     type Type = ();
/// #     type Error = std::io::Error;
/// #     async fn create(&self) -> std::io::Result<()> { Ok(()) }
/// #     async fn recycle(&self, _: &mut (), _: &Metrics) -> RecycleResult<Self::Error> { Ok(()) }
/// # }
///
/// let driver = DeadpoolDriver::new(|address| Manager::new(format!("amqp://{address}")));
/// ```
#[must_use]
pub struct DeadpoolDriver<M: Manager> {
    make_manager: Box<MakeManager<M>>,
    pub(super) classifier: Box<Classifier<M::Error>>,
    managers: Mutex<HashMap<Address, Weak<M>>>,
    closes_on_drop: bool,
    /// Whether any `recycle` has had to wait.
    recycle_waits: AtomicBool,
    /// How many have not, up to [`RECYCLES_TO_JUDGE`].
    instant_recycles: AtomicU32,
}

impl<M: Manager> DeadpoolDriver<M> {
    /// A driver that gets each host's manager from `make_manager`, which must not block.
    pub fn new(make_manager: impl Fn(&Address) -> M + Send + Sync + 'static) -> Self {
        Self::try_new(move |address| Ok(make_manager(address)))
    }

    /// Like [`new`](Self::new), where making a manager can fail. That fails the dial.
    pub fn try_new(
        make_manager: impl Fn(&Address) -> Result<M, M::Error> + Send + Sync + 'static,
    ) -> Self {
        Self {
            make_manager: Box::new(make_manager),
            classifier: Box::new(|_| Fault::Fatal),
            managers: Mutex::new(HashMap::new()),
            closes_on_drop: false,
            recycle_waits: AtomicBool::new(false),
            instant_recycles: AtomicU32::new(0),
        }
    }

    /// Says what an error from a use means. By default all are [`Fault::Fatal`], so that even
    /// a mistake in a query counts against its host.
    pub fn classifier(
        mut self,
        classifier: impl Fn(&M::Error) -> Fault + Send + Sync + 'static,
    ) -> Self {
        self.classifier = Box::new(classifier);
        self
    }

    /// Closes every connection that is dropped without a release. Use it when `recycle` would
    /// pass a connection that holds a late reply or an open transaction.
    pub fn close_on_drop(mut self) -> Self {
        self.closes_on_drop = true;
        self
    }

    /// Whether `recycle` makes a round trip, or has not yet shown that it makes none.
    fn recycle_may_wait(&self) -> bool {
        self.recycle_waits.load(Relaxed) || self.instant_recycles.load(Relaxed) < RECYCLES_TO_JUDGE
    }

    async fn recycle(&self, conn: &mut DeadpoolConn<M>) -> Result<(), DeadpoolError<M::Error>> {
        let result = {
            let mut recycling = pin!(conn.manager.recycle(&mut conn.object, &conn.metrics));
            poll_fn(|cx| {
                let poll = recycling.as_mut().poll(cx);
                if poll.is_pending() && !self.recycle_waits.load(Relaxed) {
                    self.recycle_waits.store(true, Relaxed);
                }
                poll
            })
            .await
        };
        result.map_err(|error| match error {
            RecycleError::Message(why) => DeadpoolError::Refused(why),
            RecycleError::Backend(error) => DeadpoolError::Recycle(error),
        })?;
        if !self.recycle_waits.load(Relaxed) && self.recycle_may_wait() {
            self.instant_recycles.fetch_add(1, Relaxed);
        }
        conn.metrics.recycle_count += 1;
        conn.metrics.recycled = Some(Instant::now().into_std());
        Ok(())
    }

    fn manager(&self, address: &Address) -> Result<Arc<M>, M::Error> {
        let mut managers = self.managers.lock();
        if let Some(manager) = managers.get(address).and_then(Weak::upgrade) {
            return Ok(manager);
        }
        // Swept only when the map would grow, so that many hosts cost no more each.
        if managers.len() == managers.capacity() {
            managers.retain(|_, manager| manager.strong_count() > 0);
        }
        let manager = Arc::new((self.make_manager)(address)?);
        managers.insert(address.clone(), Arc::downgrade(&manager));
        Ok(manager)
    }
}

impl<M> Driver for DeadpoolDriver<M>
where
    M: Manager<Error: Error + Sync> + 'static,
{
    type Conn = DeadpoolConn<M>;
    type Error = DeadpoolError<M::Error>;

    async fn dial(&self, address: &Address) -> Result<Self::Conn, Self::Error> {
        let manager = self.manager(address)?;
        let object = manager.create().await?;
        let metrics = Metrics {
            created: Instant::now().into_std(),
            recycled: None,
            recycle_count: 0,
        };
        Ok(DeadpoolConn {
            object,
            manager,
            metrics,
            was_used_mutably: false,
            needs_round_trip: false,
            was_reset: false,
        })
    }

    async fn test_on_borrow(
        &self,
        conn: &mut Self::Conn,
        idle: Duration,
    ) -> Result<(), Self::Error> {
        if std::mem::take(&mut conn.was_reset) && idle < RECYCLE_STAYS_FRESH {
            Ok(())
        } else {
            self.recycle(conn).await
        }
    }

    fn is_clean(&self, conn: &mut Self::Conn) -> bool {
        let may_be_kept = !conn.was_used_mutably || self.recycle_may_wait();
        let is_clean = may_be_kept && !self.closes_on_drop;
        conn.needs_round_trip = is_clean && conn.was_used_mutably;
        is_clean
    }

    /// A request may still be running, even on a client that pairs its own replies.
    fn is_clean_after_cancel(&self, conn: &mut Self::Conn) -> bool {
        conn.was_used_mutably = true;
        !std::thread::panicking() && self.is_clean(conn)
    }

    fn needs_reset(&self, conn: &mut Self::Conn) -> bool {
        let was_used_mutably = std::mem::take(&mut conn.was_used_mutably);
        conn.needs_round_trip || (was_used_mutably && self.recycle_may_wait())
    }

    async fn reset(&self, conn: &mut Self::Conn) -> Result<(), Self::Error> {
        self.recycle(conn).await?;
        if std::mem::take(&mut conn.needs_round_trip) && !self.recycle_waits.load(Relaxed) {
            let why = "it was dropped, and the manager's recycle cannot see a late reply";
            return Err(DeadpoolError::Refused(why.into()));
        }
        conn.was_reset = true;
        Ok(())
    }

    fn classify(&self, error: &Self::Error) -> Fault {
        match error {
            DeadpoolError::Backend(error) => (self.classifier)(error),
            DeadpoolError::Recycle(_) | DeadpoolError::Refused(_) => Fault::Stale,
        }
    }
}

impl<M: Manager> fmt::Debug for DeadpoolDriver<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadpoolDriver").finish_non_exhaustive()
    }
}

/// A manager's connection, to which it derefs.
pub struct DeadpoolConn<M: Manager> {
    object: M::Type,
    manager: Arc<M>,
    metrics: Metrics,
    /// The present borrower has had `&mut` to the object, or was cancelled.
    was_used_mutably: bool,
    /// It was dropped after such a use, so only a `recycle` that asks the server clears it.
    needs_round_trip: bool,
    /// It has been recycled on return, and not tested since.
    was_reset: bool,
}

#[cfg(feature = "bb8")]
impl<M: Manager> DeadpoolConn<M> {
    /// For a check by the manager, which is not a use by the borrower.
    pub(super) fn parts(&mut self) -> (&M, &mut M::Type) {
        (&self.manager, &mut self.object)
    }
}

impl<M: Manager> Deref for DeadpoolConn<M> {
    type Target = M::Type;

    fn deref(&self) -> &M::Type {
        &self.object
    }
}

impl<M: Manager> DerefMut for DeadpoolConn<M> {
    fn deref_mut(&mut self) -> &mut M::Type {
        self.was_used_mutably = true;
        &mut self.object
    }
}

impl<M: Manager> Drop for DeadpoolConn<M> {
    fn drop(&mut self) {
        self.manager.detach(&mut self.object);
    }
}

impl<M: Manager> fmt::Debug for DeadpoolConn<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadpoolConn")
            .field("metrics", &self.metrics)
            .finish_non_exhaustive()
    }
}

/// An error of a [`DeadpoolDriver`]. `?` makes one from the manager's own error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeadpoolError<E> {
    /// Making or using a connection failed.
    #[error(transparent)]
    Backend(#[from] E),
    /// The manager's `recycle` failed. This is [`Fault::Stale`].
    #[error("the idle connection failed its test: {0}")]
    Recycle(#[source] E),
    /// The manager's `recycle` turned the connection down. This is [`Fault::Stale`].
    #[error("the idle connection failed its test: {0}")]
    Refused(Cow<'static, str>),
}
