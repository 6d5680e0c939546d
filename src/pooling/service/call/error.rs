//! Why a call failed.

use std::error::Error;
use std::fmt;
use std::time::Duration;

use crate::error::GetError;
use crate::status::describe;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// A [`Service::call`](crate::Service::call) that failed. After retries, it tells of the
/// last run of the operation.
///
/// [`Service::run`](crate::Service::run) turns `NoConn` and `TimedOut` into your own error.
#[derive(Debug)]
#[non_exhaustive]
pub enum CallError<E> {
    /// No connection was had, so the operation never ran.
    NoConn(GetError<E>),
    /// The operation returned an error.
    #[non_exhaustive]
    Failed {
        /// The host that it ran on.
        address: Address,
        /// The error.
        error: E,
        /// What the driver made of it.
        fault: Fault,
        /// Whether the driver knows that no run of the operation has taken effect.
        was_refused: bool,
    },
    /// The operation was cancelled, because its time ran out.
    #[non_exhaustive]
    TimedOut {
        /// The host that it ran on.
        address: Address,
        /// How long it had run.
        after: Duration,
    },
}

impl<E> From<GetError<E>> for CallError<E> {
    fn from(error: GetError<E>) -> Self {
        Self::NoConn(error)
    }
}

impl<E> CallError<E> {
    /// A [`Failed`](Self::Failed), for testing code that handles them.
    pub fn failed(address: Address, error: E, fault: Fault) -> Self {
        Self::Failed {
            address,
            error,
            fault,
            was_refused: false,
        }
    }

    /// A [`TimedOut`](Self::TimedOut), for testing code that handles them.
    pub fn timed_out(address: Address, after: Duration) -> Self {
        Self::TimedOut { address, after }
    }

    /// Whether the operation may have taken effect: it began, and is not known to have been
    /// [refused](crate::Driver::was_refused).
    pub fn may_have_arrived(&self) -> bool {
        match self {
            Self::NoConn(_) => false,
            Self::Failed { was_refused, .. } => !was_refused,
            Self::TimedOut { .. } => true,
        }
    }

    /// The error that the operation returned, if it did.
    pub fn error(&self) -> Option<&E> {
        match self {
            Self::Failed { error, .. } => Some(error),
            Self::NoConn(_) | Self::TimedOut { .. } => None,
        }
    }
}

impl<E: Error + 'static> fmt::Display for CallError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DOUBT: &str = "the request may have been processed";
        match self {
            Self::NoConn(error) => error.fmt(f),
            Self::Failed {
                address,
                error,
                fault,
                ..
            } if fault.keeps_conn() => {
                write!(f, "{address}: {}", describe(error))
            }
            Self::Failed { address, error, .. } if !self.may_have_arrived() => {
                let error = describe(error);
                write!(f, "{address}: {error} (the request was not processed)")
            }
            Self::Failed { address, error, .. } => {
                write!(f, "{address}: {} ({DOUBT})", describe(error))
            }
            Self::TimedOut { address, after } => {
                write!(f, "{address}: no reply after {after:.1?} ({DOUBT})")
            }
        }
    }
}

impl<E: Error + 'static> Error for CallError<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::NoConn(error) => error.source(),
            Self::Failed { error, .. } => Some(error),
            Self::TimedOut { .. } => None,
        }
    }
}
