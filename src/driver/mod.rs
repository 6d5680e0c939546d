//! The [`Driver`] trait, and drivers for common protocols.

mod closure;
pub(crate) mod dial_context;
mod evidence;
pub(crate) mod net;
mod replicated;
#[cfg(feature = "tls")]
pub(crate) mod tls;

pub mod multiplex;

use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

pub use closure::FnDriver;
pub use evidence::Evidence;
pub use net::{DialStep, NetConn, NetDriver};
pub use replicated::Replicated;
#[cfg(feature = "tls")]
pub use tls::{Tls, TlsConn, TlsDriver};

#[cfg(feature = "bb8")]
pub use crate::integrations::bb8;
#[cfg(feature = "deadpool")]
pub use crate::integrations::deadpool;
#[cfg(feature = "postgres")]
pub use crate::integrations::postgres;
#[cfg(feature = "redis")]
pub use crate::integrations::redis;
#[cfg(any(feature = "sqlx-mysql", feature = "sqlx-postgres"))]
pub use crate::integrations::sqlx;
#[cfg(any(feature = "sqlx08-mysql", feature = "sqlx08-postgres"))]
pub use crate::integrations::sqlx08;
pub use crate::values::position::{Position, PositionError};

use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::fault::Fault;

/// Dials, tests and closes connections of one protocol.
///
/// Only [`dial`](Self::dial) is required. A panic in any method costs at most the
/// connection concerned. The methods that are not async must not block.
///
/// ```
/// use banditpool::{Address, Driver};
/// use tokio::net::TcpStream;
///
/// struct Plain;
///
/// impl Driver for Plain {
///     type Conn = TcpStream;
///     type Error = std::io::Error;
///
///     async fn dial(&self, address: &Address) -> std::io::Result<TcpStream> {
///         TcpStream::connect(address.as_str()).await
///     }
/// }
/// ```
pub trait Driver: Send + Sync + 'static {
    /// An open connection.
    type Conn: Send + 'static;
    /// An error from dialling, testing or using a connection. Its text is shown in
    /// logs and in `status()`, so it must hold no secret.
    type Error: std::error::Error + Send + Sync + 'static;

    /// Opens a connection, handshakes included.
    ///
    /// It runs in the background, whatever becomes of the caller who prompted it. It is
    /// cancelled at `dial_timeout`, and when the host is removed or the service closes.
    fn dial(
        &self,
        address: &Address,
    ) -> impl Future<Output = Result<Self::Conn, Self::Error>> + Send;

    /// Checks a connection that has been `idle` for so long, before it is lent. Idle
    /// connections are also checked in the background. The default passes them all.
    /// When the connection or its host is in doubt, `idle` is given as a day at least.
    ///
    /// Its error is classified like any other, so one that is [`Fault::Request`] passes the
    /// connection. It is cancelled at `test_timeout`, and the connection is then closed. If its
    /// caller leaves, it finishes in the background.
    fn test_on_borrow(
        &self,
        conn: &mut Self::Conn,
        idle: Duration,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        let _ = (conn, idle);
        Nothing(PhantomData)
    }

    /// Says what an error from a test or a use means. The default is [`Fault::Fatal`].
    fn classify(&self, error: &Self::Error) -> Fault {
        let _ = error;
        Fault::Fatal
    }

    /// Ends a connection, which may be broken or in mid-exchange. The default drops it.
    ///
    /// It runs in the background, and is cancelled at `test_timeout`.
    fn close(&self, conn: Self::Conn) -> impl Future<Output = ()> + Send {
        drop(conn);
        async {}
    }

    /// Whether a connection dropped without a release holds no part of an exchange, and
    /// so can be lent again. The default is `false`, which closes it.
    fn is_clean(&self, conn: &mut Self::Conn) -> bool {
        let _ = conn;
        false
    }

    /// Like [`is_clean`](Self::is_clean), when the borrower's work is known to have been cut
    /// short, as by a call's deadline. The default gives the same answer.
    fn is_clean_after_cancel(&self, conn: &mut Self::Conn) -> bool {
        self.is_clean(conn)
    }

    /// Whether `error` is a refusal, and nothing that the present borrower sent on `conn` has
    /// taken effect. A call's error then says so. The default is `false`.
    fn was_refused(&self, conn: &Self::Conn, error: &Self::Error) -> bool {
        let _ = (conn, error);
        false
    }

    /// Whether a released connection can be lent again, whatever its borrower reported.
    /// The default is `true`. Say `false` for one that the driver knows to be broken.
    fn is_reusable(&self, conn: &mut Self::Conn) -> bool {
        let _ = conn;
        true
    }

    /// Tells how the borrower's exchanges on `conn` ended, and forgets them. It is asked once
    /// at the end of each loan, so leave out the driver's own tests and resets.
    ///
    /// It decides the outcome of a drop, and of a release that reports no error. The default
    /// is [`Evidence::none`].
    fn evidence(&self, conn: &mut Self::Conn) -> Evidence<Self::Error> {
        let _ = conn;
        Evidence::none()
    }

    /// Undoes what a borrower left behind, such as an open transaction. The default does
    /// nothing, and costs nothing.
    ///
    /// It runs in the background as soon as a connection that is to be kept comes back, and
    /// the connection is not lent until it ends. If it fails, or is cancelled at
    /// `test_timeout`, the connection is closed and its host is not blamed.
    fn reset(&self, conn: &mut Self::Conn) -> impl Future<Output = Result<(), Self::Error>> + Send {
        let _ = conn;
        Nothing(PhantomData)
    }

    /// Whether a connection that has come back needs a [`reset`](Self::reset). The default is
    /// `true` for a driver that has a `reset` of its own. Say `false` where you can tell that
    /// there is nothing to undo, which saves a task.
    fn needs_reset(&self, conn: &mut Self::Conn) -> bool {
        let _ = conn;
        is_overridden(|driver, conn, _| Self::reset(driver, conn))
    }

    /// Whether a dial or a test failed only because the server takes no more work for now, as
    /// with "too many connections". The host is then full and not broken: it is not blamed,
    /// dials back off, and callers wait up to their own deadlines. The default is `false`.
    fn is_full(&self, error: &Self::Error) -> bool {
        let _ = error;
        false
    }

    /// Whether a dial that failed so would fail again if tried at once, as with a wrong
    /// password. Callers then get the error without retries; the host is still redialled
    /// in the background. The default is `false`.
    fn is_permanent(&self, error: &Self::Error) -> bool {
        let _ = error;
        false
    }

    /// Whether an error from a test or a use of `conn` makes all present connections to its
    /// host useless, as when a primary has been demoted. If so, one classified as
    /// [`Fault::Request`] counts as [`Fault::Stale`]. The default is `false`.
    fn retires_host(&self, conn: &Self::Conn, error: &Self::Error) -> bool {
        let _ = (conn, error);
        false
    }

    /// Whether this connection shows its host to be a last resort, such as a primary when
    /// standbys are preferred. The host then ranks behind every priority tier. It is asked
    /// after each dial and each passed test. The default is `false`.
    fn is_backup(&self, conn: &Self::Conn) -> bool {
        let _ = conn;
        false
    }

    /// Checks the driver's own settings, once, when a service or a pool is built.
    ///
    /// # Errors
    /// When one makes no sense; `build` then gives the error. The default passes.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }
}

/// Whether `D` has a [`Driver::test_on_borrow`] of its own.
pub(crate) fn has_own_test<D: Driver>() -> bool {
    is_overridden(D::test_on_borrow)
}

/// Whether a method's future is something other than [`Nothing`]. The method is not called.
fn is_overridden<'a, D: ?Sized + 'a, C: 'a, F>(
    _method: impl FnOnce(&'a D, &'a mut C, Duration) -> F,
) -> bool {
    size_of::<F>() != 0
}

/// The future of the default test and the default reset. It is zero-sized, as no future that does
/// anything with a connection can be, so a driver that has neither pays nothing for them.
struct Nothing<E>(PhantomData<fn() -> E>);

impl<E> Future for Nothing<E> {
    type Output = Result<(), E>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(Ok(()))
    }
}
