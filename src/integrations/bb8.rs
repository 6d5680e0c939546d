//! Makes any `bb8-*` crate's manager serve several hosts. Needs the feature `bb8`.
//!
//! A bb8 manager tells no more about its connections than a deadpool one does. So it is wrapped
//! as one, and the [deadpool adapter](super::deadpool) decides when a dropped connection is kept.

use std::borrow::Cow;
use std::error::Error;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use ::bb8::ManageConnection;
use ::deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};

use super::deadpool::{DeadpoolConn, DeadpoolDriver, DeadpoolError};
use crate::driver::Driver;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// A [`Driver`] made of one bb8 [`ManageConnection`] for each host.
///
/// `connect` dials, `is_valid` is the borrow test, and a connection that `has_broken` as it
/// comes back is closed. Any other is kept under the rules of [`DeadpoolDriver`], with
/// `is_valid` in the place of `recycle`.
///
/// ```
/// use banditpool::driver::bb8::Bb8Driver;
/// # struct Manager;
/// # impl Manager { fn new(_: String) -> Self { Self } }
/// # impl bb8::ManageConnection for Manager {
/// #     type Connection = ();
/// #     type Error = std::io::Error;
/// #     async fn connect(&self) -> std::io::Result<()> { Ok(()) }
/// #     async fn is_valid(&self, _: &mut ()) -> std::io::Result<()> { Ok(()) }
/// #     fn has_broken(&self, _: &mut ()) -> bool { false }
/// # }
///
/// let driver = Bb8Driver::new(|address| Manager::new(format!("postgres://app@{address}/shop")));
/// ```
#[must_use]
pub struct Bb8Driver<M: ManageConnection>(DeadpoolDriver<AsDeadpool<M>>);

struct AsDeadpool<M>(M);

impl<M: ManageConnection> Manager for AsDeadpool<M> {
    type Type = M::Connection;
    type Error = M::Error;

    async fn create(&self) -> Result<M::Connection, M::Error> {
        self.0.connect().await
    }

    async fn recycle(&self, conn: &mut M::Connection, _: &Metrics) -> RecycleResult<M::Error> {
        self.0.is_valid(conn).await.map_err(RecycleError::Backend)
    }
}

impl<M: ManageConnection> Bb8Driver<M> {
    /// A driver that gets each host's manager from `make_manager`, which must not block.
    pub fn new(make_manager: impl Fn(&Address) -> M + Send + Sync + 'static) -> Self {
        Self::try_new(move |address| Ok(make_manager(address)))
    }

    /// Like [`new`](Self::new), where making a manager can fail. That fails the dial.
    pub fn try_new(
        make_manager: impl Fn(&Address) -> Result<M, M::Error> + Send + Sync + 'static,
    ) -> Self {
        Self(DeadpoolDriver::try_new(move |address| {
            make_manager(address).map(AsDeadpool)
        }))
    }

    /// Says what an error from a use means. By default all are [`Fault::Fatal`], so that even
    /// a mistake in a query counts against its host.
    pub fn classifier(
        self,
        classifier: impl Fn(&M::Error) -> Fault + Send + Sync + 'static,
    ) -> Self {
        Self(self.0.classifier(classifier))
    }

    /// Closes every connection that is dropped without a release. Use it when the manager would
    /// pass a connection that holds a late reply or an open transaction.
    pub fn close_on_drop(self) -> Self {
        Self(self.0.close_on_drop())
    }
}

impl<M: ManageConnection<Error: Error + Sync>> Driver for Bb8Driver<M> {
    type Conn = Bb8Conn<M>;
    type Error = Bb8Error<M::Error>;

    async fn dial(&self, address: &Address) -> Result<Self::Conn, Self::Error> {
        self.0.dial(address).await.map(Bb8Conn).map_err(convert)
    }

    async fn test_on_borrow(
        &self,
        conn: &mut Self::Conn,
        idle: Duration,
    ) -> Result<(), Self::Error> {
        let tested = self.0.test_on_borrow(&mut conn.0, idle).await;
        tested.map_err(convert)
    }

    fn is_clean(&self, conn: &mut Self::Conn) -> bool {
        self.0.is_clean(&mut conn.0)
    }

    fn is_clean_after_cancel(&self, conn: &mut Self::Conn) -> bool {
        self.0.is_clean_after_cancel(&mut conn.0)
    }

    fn is_reusable(&self, conn: &mut Self::Conn) -> bool {
        let (manager, conn) = conn.0.parts();
        !manager.0.has_broken(conn)
    }

    fn needs_reset(&self, conn: &mut Self::Conn) -> bool {
        self.0.needs_reset(&mut conn.0)
    }

    async fn reset(&self, conn: &mut Self::Conn) -> Result<(), Self::Error> {
        self.0.reset(&mut conn.0).await.map_err(convert)
    }

    fn classify(&self, error: &Self::Error) -> Fault {
        match error {
            Bb8Error::Backend(error) => (self.0.classifier)(error),
            Bb8Error::Invalid(_) | Bb8Error::Refused(_) => Fault::Stale,
        }
    }
}

impl<M: ManageConnection> fmt::Debug for Bb8Driver<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bb8Driver").finish_non_exhaustive()
    }
}

/// A manager's connection, to which it derefs.
pub struct Bb8Conn<M: ManageConnection>(DeadpoolConn<AsDeadpool<M>>);

impl<M: ManageConnection> Deref for Bb8Conn<M> {
    type Target = M::Connection;

    fn deref(&self) -> &M::Connection {
        &self.0
    }
}

impl<M: ManageConnection> DerefMut for Bb8Conn<M> {
    fn deref_mut(&mut self) -> &mut M::Connection {
        &mut self.0
    }
}

impl<M: ManageConnection> fmt::Debug for Bb8Conn<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bb8Conn").finish_non_exhaustive()
    }
}

/// An error of a [`Bb8Driver`]. `?` makes one from the manager's own error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Bb8Error<E> {
    /// Making or using a connection failed.
    #[error(transparent)]
    Backend(#[from] E),
    /// The manager's `is_valid` failed. This is [`Fault::Stale`].
    #[error("the idle connection failed its test: {0}")]
    Invalid(#[source] E),
    /// The adapter turned the connection down. This is [`Fault::Stale`].
    #[error("the connection cannot be lent again: {0}")]
    #[non_exhaustive]
    Refused(Cow<'static, str>),
}

fn convert<E>(error: DeadpoolError<E>) -> Bb8Error<E> {
    match error {
        DeadpoolError::Backend(error) => Bb8Error::Backend(error),
        DeadpoolError::Recycle(error) => Bb8Error::Invalid(error),
        DeadpoolError::Refused(why) => Bb8Error::Refused(why),
    }
}
