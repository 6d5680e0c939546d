//! What sqlx's errors mean to the pool, and the pool's errors as sqlx's.

use std::{fmt, io};

use super::dialect::Dialect;
use super::sqlx::Error;
use crate::error::{GetError, GetErrorKind};
use crate::pooling::service::CallError;
use crate::values::config::ConfigError;
use crate::values::fault::Fault;

/// The answers to all that the pool asks about an error.
#[derive(Clone, Copy, Debug)]
pub(super) struct Meaning {
    pub(super) fault: Fault,
    pub(super) is_full: bool,
    pub(super) is_permanent: bool,
    pub(super) is_refused_write: bool,
    /// The refusal says only that the transaction is read-only, which may be the borrower's doing.
    pub(super) blames_transaction: bool,
    /// The server has the wrong role, or lags.
    pub(super) is_unfit: bool,
}

impl Meaning {
    pub(super) const fn new(fault: Fault) -> Self {
        Self {
            fault,
            is_full: false,
            is_permanent: false,
            is_refused_write: false,
            blames_transaction: false,
            is_unfit: false,
        }
    }

    pub(super) fn of<DB: Dialect>(error: &Error) -> Self {
        match error {
            Error::Database(error) => DB::meaning(&**error),
            Error::Io(error) => match error.get_ref().and_then(|e| e.downcast_ref::<Finding>()) {
                Some(finding) => finding.meaning,
                None if DB::may_be_too_large(error.kind()) => Self::new(Fault::Stale),
                None => Self {
                    // rustls gives a certificate that it refuses so.
                    is_permanent: error.kind() == io::ErrorKind::InvalidData,
                    ..Self::new(Fault::Fatal)
                },
            },
            Error::Tls(_) | Error::Configuration(_) => Self {
                is_permanent: true,
                ..Self::new(Fault::Fatal)
            },
            // sqlx also says this of its own confusion, and of a query with too many arguments.
            Error::Protocol(_) => Self::new(Fault::Stale),
            _ => Self::new(Fault::Request),
        }
    }
}

/// An error of the driver's own, or its copy of one that a borrower was given.
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(super) struct Finding {
    text: String,
    pub(super) meaning: Meaning,
}

impl Finding {
    pub(super) fn copy_of<DB: Dialect>(error: &Error) -> Self {
        let text = match error {
            Error::Database(error) => {
                format!("{}: {}", error.code().unwrap_or_default(), error.message())
            }
            Error::Io(error) => error.to_string(),
            error => error.to_string(),
        };
        let meaning = Meaning::of::<DB>(error);
        Self { text, meaning }
    }

    /// Says why a server will not do. The next dial decides whether its host is of any use.
    pub(super) fn unfit(why: impl fmt::Display) -> Error {
        let meaning = Meaning {
            is_unfit: true,
            ..Meaning::new(Fault::Stale)
        };
        let text = why.to_string();
        Self { text, meaning }.into_error()
    }

    /// Ends a statement on a server that has been superseded.
    pub(super) fn superseded() -> Error {
        let text = "the server is no longer the primary in use".to_owned();
        let meaning = Meaning {
            is_unfit: true,
            ..Meaning::new(Fault::Fatal)
        };
        Self { text, meaning }.into_error()
    }

    /// It is no `Error::Database`, which users expect to hold their database's own type.
    pub(super) fn into_error(self) -> Error {
        Error::Io(io::Error::other(self))
    }
}

/// Takes a server's refusal of one of the driver's own statements as `None`.
pub(super) fn unless_refused<DB: Dialect, T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::Database(error)) if DB::meaning(&*error).fault == Fault::Request => Ok(None),
        result => result.map(Some),
    }
}

/// A wait that ran out, or a full queue, is `PoolTimedOut`, and a closed service is `PoolClosed`.
/// Any other failure is an `Io` error that holds the [`GetError`], and so names each host's cause.
impl From<GetError<Error>> for Error {
    fn from(error: GetError<Error>) -> Self {
        match error.kind() {
            GetErrorKind::Closed => Self::PoolClosed,
            GetErrorKind::Timeout | GetErrorKind::QueueFull => {
                tracing::debug!(%error, "giving sqlx's PoolTimedOut, which has no room for a cause");
                Self::PoolTimedOut
            }
            _ => with_causes(error),
        }
    }
}

/// Lets the closure of a `run` return sqlx's error. A call that ran out of time is an `Io` error.
impl From<CallError<Error>> for Error {
    fn from(error: CallError<Error>) -> Self {
        match error {
            CallError::NoConn(error) => error.into(),
            CallError::Failed { error, .. } => error,
            CallError::TimedOut { .. } => Self::Io(io::Error::new(io::ErrorKind::TimedOut, error)),
        }
    }
}

pub(super) fn with_causes(error: GetError<Error>) -> Error {
    let kind = match error.failures().first().map(|failure| failure.error()) {
        Some(Some(Error::Io(cause))) => cause.kind(),
        Some(None) => io::ErrorKind::TimedOut,
        _ => io::ErrorKind::Other,
    };
    Error::Io(io::Error::new(kind, error))
}

/// A `Configuration` error, so that `?` builds a pool where sqlx's errors are returned.
impl From<ConfigError> for Error {
    fn from(error: ConfigError) -> Self {
        Self::Configuration(error.into())
    }
}
