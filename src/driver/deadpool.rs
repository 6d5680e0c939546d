//! Makes any `deadpool-*` crate's manager serve several hosts.

use std::borrow::Cow;
use std::collections::HashMap;
use std::error::Error;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError};
use tokio::time::Instant;

use super::Driver;
use crate::address::Address;
use crate::fault::Fault;
use crate::sync::Mutex;

type MakeManager<M> = dyn Fn(&Address) -> Result<M, <M as Manager>::Error> + Send + Sync;
type Classifier<E> = dyn Fn(&E) -> Fault + Send + Sync;

/// A [`Driver`] made of one deadpool [`Manager`] for each host.
///
/// `create` dials, `recycle` is the borrow test, and `detach` is called as a connection ends.
/// A host's manager lives as long as the host has a connection.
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
    classifier: Box<Classifier<M::Error>>,
    managers: Mutex<HashMap<Address, Weak<M>>>,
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
        })
    }

    async fn test_on_borrow(&self, conn: &mut Self::Conn, _: Duration) -> Result<(), Self::Error> {
        match conn.manager.recycle(&mut conn.object, &conn.metrics).await {
            Ok(()) => {}
            Err(RecycleError::Message(why)) => return Err(DeadpoolError::Refused(why)),
            Err(RecycleError::Backend(error)) => return Err(DeadpoolError::Recycle(error)),
        }
        conn.metrics.recycle_count += 1;
        conn.metrics.recycled = Some(Instant::now().into_std());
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
}

impl<M: Manager> Deref for DeadpoolConn<M> {
    type Target = M::Type;

    fn deref(&self) -> &M::Type {
        &self.object
    }
}

impl<M: Manager> DerefMut for DeadpoolConn<M> {
    fn deref_mut(&mut self) -> &mut M::Type {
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
