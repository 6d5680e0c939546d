//! What a socket driver adds to an [`io::Error`], whose kind it always keeps.

use std::error::Error;
use std::{fmt, io};

use crate::values::fault::Fault;

/// The step at which a dial over a socket failed.
///
/// ```
/// use banditpool::driver::DialStep;
/// use banditpool::{Driver, NetDriver};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let error = NetDriver::tcp().dial(&"/no/such.sock".parse()?).await.unwrap_err();
/// assert_eq!(DialStep::of(&error), Some(DialStep::Connect));
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DialStep {
    /// The driver's settings are invalid, or do not suit the address.
    Settings,
    /// Looking up the host's name.
    Resolve,
    /// Making a socket and setting its options.
    Open,
    /// Binding the socket to its source address.
    Bind,
    /// Reaching the host.
    Connect,
    /// The TLS handshake.
    Handshake,
}

impl DialStep {
    /// The step that `error` came from, if it came from a dial by one of this crate's drivers.
    pub fn of(error: &io::Error) -> Option<Self> {
        Some(error.get_ref()?.downcast_ref::<DialFailure>()?.step)
    }

    /// Marks `cause` as this step's failure to deal with `subject`.
    pub(crate) fn failed(self, subject: impl fmt::Display, cause: io::Error) -> io::Error {
        let kind = cause.kind();
        let failure = DialFailure {
            step: self,
            subject: subject.to_string(),
            cause,
        };
        io::Error::new(kind, failure)
    }
}

/// An error for settings that rule out any dial to `subject`.
pub(crate) fn unsuitable(
    subject: impl fmt::Display,
    why: impl Into<Box<dyn Error + Send + Sync>>,
) -> io::Error {
    DialStep::Settings.failed(subject, io::Error::new(io::ErrorKind::InvalidInput, why))
}

/// The error that a [`DialStep`] wrapped, or else `error` itself.
pub(crate) fn cause_of(error: &io::Error) -> &io::Error {
    let failure = error
        .get_ref()
        .and_then(|e| e.downcast_ref::<DialFailure>());
    failure.map_or(error, |failure| &failure.cause)
}

/// Whether a dial failed for a reason that lies in this machine's set-up.
pub(crate) fn is_permanent(error: &io::Error) -> bool {
    match DialStep::of(error) {
        Some(DialStep::Settings) => true,
        Some(DialStep::Bind) => cause_of(error).kind() == io::ErrorKind::AddrNotAvailable,
        _ => false,
    }
}

#[derive(Debug)]
struct DialFailure {
    step: DialStep,
    subject: String,
    cause: io::Error,
}

impl fmt::Display for DialFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let action = match self.step {
            DialStep::Settings => "dial",
            DialStep::Resolve => "resolve",
            DialStep::Open => "open a socket for",
            DialStep::Bind => "bind to source address",
            DialStep::Connect => "connect to",
            DialStep::Handshake => "complete the TLS handshake with",
        };
        write!(f, "cannot {action} {}: {}", self.subject, self.cause)
    }
}

impl Error for DialFailure {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&self.cause)
    }
}

/// Why a connection that sat idle is of no more use. None of these is the host's fault.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stale {
    #[error("the peer closed the idle connection")]
    Closed,
    #[error("the idle connection holds bytes that no one asked for or read")]
    Unread,
    #[error("an earlier read or write on the connection failed or was left unfinished")]
    Unfinished,
    #[error("the connection broke while idle: {0}")]
    Lost(io::Error),
}

impl From<Stale> for io::Error {
    fn from(stale: Stale) -> Self {
        let kind = match &stale {
            Stale::Closed => io::ErrorKind::UnexpectedEof,
            Stale::Unread | Stale::Unfinished => io::ErrorKind::InvalidData,
            Stale::Lost(cause) => cause.kind(),
        };
        Self::new(kind, stale)
    }
}

pub(crate) fn classify(error: &io::Error) -> Fault {
    match error.get_ref() {
        Some(inner) if inner.is::<Stale>() => Fault::Stale,
        _ => Fault::Fatal,
    }
}
