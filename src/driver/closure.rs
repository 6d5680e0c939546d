//! A driver made of a `connect` function.

use std::error::Error;
use std::fmt;
use std::pin::Pin;
use std::time::Duration;

use super::Driver;
use crate::values::address::Address;
use crate::values::fault::Fault;

type Pending<'a, T, E> = Pin<Box<dyn Future<Output = Result<T, E>> + Send + 'a>>;
type Connect<C, E> = dyn Fn(Address) -> Pending<'static, C, E> + Send + Sync;
type Test<C, E> = dyn for<'a> Fn(&'a mut C, Duration) -> Pending<'a, (), E> + Send + Sync;

/// A [`Driver`] that dials with a closure, and gives connections of type `C`.
///
/// It cannot see the exchanges on a connection. So use the connection through
/// [`call`](crate::Service::call), or [`release`](crate::Conn::release) it: one that is just
/// dropped is closed.
///
/// `E` must implement [`Error`], which `Box<dyn Error>` and `anyhow::Error` do not. Wrap those
/// with [`std::io::Error::other`].
///
/// ```
/// use banditpool::Service;
/// use banditpool::driver::FnDriver;
/// use tokio::net::TcpStream;
///
/// let driver = FnDriver::new(|address| TcpStream::connect(address.to_string()));
/// let builder = Service::builder("echo", driver).hosts(["127.0.0.1:7001", "127.0.0.1:7002"]);
/// ```
#[must_use]
pub struct FnDriver<C, E> {
    connect: Box<Connect<C, E>>,
    test: Option<Box<Test<C, E>>>,
    classifier: Box<dyn Fn(&E) -> Fault + Send + Sync>,
}

impl<C, E> FnDriver<C, E> {
    /// A driver that opens each connection with `connect`, which is cancelled at `dial_timeout`.
    pub fn new<F>(connect: impl Fn(Address) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<C, E>> + Send + 'static,
    {
        Self {
            connect: Box::new(move |address| Box::pin(connect(address))),
            test: None,
            classifier: Box::new(|_| Fault::Fatal),
        }
    }

    /// Says what an error from a test or a use means. By default all are [`Fault::Fatal`], so
    /// that even a mistake in a query counts against its host.
    pub fn classifier(mut self, classifier: impl Fn(&E) -> Fault + Send + Sync + 'static) -> Self {
        self.classifier = Box::new(classifier);
        self
    }

    /// Tests a connection that has been idle for the time given, as [`Driver::test_on_borrow`]
    /// does. By default all pass.
    ///
    /// ```
    /// use banditpool::driver::FnDriver;
    /// use tokio::io::{AsyncReadExt, AsyncWriteExt};
    /// use tokio::net::TcpStream;
    ///
    /// let driver = FnDriver::new(|address| TcpStream::connect(address.to_string()));
    /// let driver = driver.test(|conn, idle| {
    ///     Box::pin(async move {
    ///         if idle.as_secs() > 0 {
    ///             conn.write_u8(b'?').await?;
    ///             conn.read_u8().await?;
    ///         }
    ///         Ok(())
    ///     })
    /// });
    /// ```
    pub fn test(
        mut self,
        test: impl for<'a> Fn(&'a mut C, Duration) -> Pending<'a, (), E> + Send + Sync + 'static,
    ) -> Self {
        self.test = Some(Box::new(test));
        self
    }
}

impl<C: Send + 'static, E: Error + Send + Sync + 'static> Driver for FnDriver<C, E> {
    type Conn = C;
    type Error = E;

    async fn dial(&self, address: &Address) -> Result<C, E> {
        (self.connect)(address.clone()).await
    }

    async fn test_on_borrow(&self, conn: &mut C, idle: Duration) -> Result<(), E> {
        match &self.test {
            Some(test) => test(conn, idle).await,
            None => Ok(()),
        }
    }

    fn classify(&self, error: &E) -> Fault {
        (self.classifier)(error)
    }
}

impl<C, E> fmt::Debug for FnDriver<C, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FnDriver").finish_non_exhaustive()
    }
}
