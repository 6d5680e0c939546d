//! What a driver saw of one loan.

use std::time::Duration;

/// How a borrower's exchanges ended, as the driver saw them. [`Driver::evidence`] returns it.
///
/// It is what lets a borrower who simply drops a connection teach host choice.
///
/// [`Driver::evidence`]: crate::Driver::evidence
#[derive(Debug)]
#[must_use]
pub struct Evidence<E> {
    pub(crate) result: Option<Result<(), E>>,
    pub(crate) server_time: Option<Duration>,
}

impl<E> Evidence<E> {
    /// Nothing is known: there was no exchange, or the last one was cut short.
    pub const fn none() -> Self {
        Self::of(None)
    }

    /// The host answered every exchange without an error.
    pub const fn success() -> Self {
        Self::of(Some(Ok(())))
    }

    /// An exchange ended in `error`, which is classified like one that a borrower reports. If
    /// there were several, give the one that says most against the host.
    pub const fn failure(error: E) -> Self {
        Self::of(Some(Err(error)))
    }

    /// Adds the time really spent waiting on the server. It is taken as the host's latency, in
    /// place of the time that the connection was held. A borrower who knows better can still
    /// cut it short, with [`Conn::answered`](crate::Conn::answered).
    pub fn server_time(mut self, time: Duration) -> Self {
        self.server_time = Some(time);
        self
    }

    const fn of(result: Option<Result<(), E>>) -> Self {
        Self {
            result,
            server_time: None,
        }
    }
}
