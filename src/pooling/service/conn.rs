//! A borrowed connection.

use std::fmt;
use std::ops::{Deref, DerefMut};

use crate::driver::Driver;
use crate::pooling::engine::{Loan, Report};
use crate::values::address::Address;
use crate::values::fault::Fault;
use crate::values::score::Score;

/// A borrowed connection. It derefs to the driver's own.
///
/// Drop it when you are done, or end it with [`release`](Self::release) to give an error or a
/// score of your own. Both are safe on any thread, even after the runtime has gone.
///
/// A drop teaches what the driver [saw](Driver::evidence) of the exchanges. If it saw nothing,
/// the use is neither a success nor a failure, but the time that it took is a lower bound on the
/// host's latency. A dropped connection may hold half an exchange, so it is kept only if the
/// driver says that it is [clean](Driver::is_clean), or `keep_on_drop` is set.
#[must_use = "dropping the connection gives it back"]
pub struct Conn<D: Driver>(Loan<D>);

impl<D: Driver> Conn<D> {
    pub(super) fn new(loan: Loan<D>) -> Self {
        Self(loan)
    }

    /// The host that it leads to.
    pub fn address(&self) -> &Address {
        self.0.address()
    }

    /// Whether it has been lent before. Only then can its peer have closed it for idleness.
    pub fn is_reused(&self) -> bool {
        self.0.is_reused()
    }

    /// Stops the latency clock: the reply has begun, and the rest, such as a long download,
    /// is not the host's delay. A later error still counts.
    pub fn answered(&mut self) {
        self.0.answered();
    }

    /// As [`GetOptions::long`](crate::GetOptions::long), for a use that turns out to be long
    /// after it has begun.
    pub fn mark_long(&mut self) {
        self.0.mark_long();
    }

    /// Gives the connection back, with the error that its use ended in, if any, and a score.
    ///
    /// The driver classifies the error, and its [`Fault`] decides whether the connection is
    /// kept and whether the host is blamed. With no error, a failure that the driver
    /// [saw](Driver::evidence) for itself still counts.
    pub fn release(self, error: Option<&D::Error>, score: Score) {
        let fault = error.map(|error| self.0.classify(error));
        self.release_as(fault, score);
    }

    /// [`release`](Self::release), with the result of the use, which it passes on.
    ///
    /// ```no_run
    /// use banditpool::{NetDriver, Service};
    /// use tokio::io::AsyncReadExt;
    ///
    /// async fn next_id(ids: &Service<NetDriver>) -> Result<u64, Box<dyn std::error::Error>> {
    ///     let mut conn = ids.get_conn().await?;
    ///     let id = conn.read_u64().await;
    ///     Ok(conn.release_with(id)?)
    /// }
    /// ```
    ///
    /// # Errors
    /// That of `result`, as the driver's error.
    pub fn release_with<T>(self, result: Result<T, impl Into<D::Error>>) -> Result<T, D::Error> {
        let result = result.map_err(Into::into);
        match &result {
            Ok(_) => self.release(None, Score::UP),
            Err(error) => self.release(Some(error), Score::DOWN),
        }
        result
    }

    /// [`release`](Self::release), for a caller who has classified the outcome itself, such
    /// as a reply that is no error to the driver.
    pub fn release_as(self, fault: Option<Fault>, score: Score) {
        self.0.end(Report::Outcome(fault, score));
    }

    /// Takes the connection out of the pool for good. Its place is freed, and the host is
    /// neither credited nor blamed.
    pub fn detach(self) -> D::Conn {
        self.0.detach()
    }
}

impl<D: Driver> Deref for Conn<D> {
    type Target = D::Conn;

    fn deref(&self) -> &D::Conn {
        self.0.conn()
    }
}

impl<D: Driver> DerefMut for Conn<D> {
    fn deref_mut(&mut self) -> &mut D::Conn {
        self.0.conn_mut()
    }
}

impl<D: Driver> fmt::Debug for Conn<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Conn").field(self.address()).finish()
    }
}
