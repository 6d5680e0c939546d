//! How a call has failed so far, whatever the type of its operation's error.

use std::any::Any;
use std::error::Error;

use super::CallError;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// How deep in an error's sources the driver's own is looked for.
const MOST_SOURCES: usize = 8;

/// `F` is the driver's error, and `E` the operation's.
pub(super) enum Failure<F, E> {
    /// No connection was had, or the time ran out.
    Ours(CallError<F>),
    Returned {
        address: Address,
        error: E,
        /// `None` if nothing shows that an exchange failed.
        fault: Option<Fault>,
        was_refused: bool,
    },
}

impl<F, E> Failure<F, E> {
    /// Whether the failure is the service's, and not the request's or the caller's own. Another
    /// run might then go better, if there was one.
    pub(super) fn is_the_services(&self) -> bool {
        !matches!(
            self,
            Self::Returned {
                fault: None | Some(Fault::Request),
                ..
            }
        )
    }

    pub(super) fn is_retryable(&self) -> bool {
        self.is_the_services() && !matches!(self, Self::Ours(CallError::NoConn(_)))
    }

    pub(super) fn blames_host(&self) -> bool {
        match self {
            Self::Ours(_) => true,
            Self::Returned { fault, .. } => fault.is_some_and(Fault::blames_host),
        }
    }

    pub(super) fn into_own(self) -> E
    where
        E: From<CallError<F>>,
    {
        match self {
            Self::Ours(error) => error.into(),
            Self::Returned { error, .. } => error,
        }
    }
}

impl<F> Failure<F, F> {
    pub(super) fn into_call_error(self) -> CallError<F> {
        match self {
            Self::Ours(error) => error,
            Self::Returned {
                address,
                error,
                fault,
                was_refused,
            } => CallError::Failed {
                address,
                error,
                fault: fault.unwrap_or(Fault::Fatal),
                was_refused,
            },
        }
    }
}

/// The driver's error `F` in an operation's error, if that is one, or is a box that leads to one.
/// Other types cannot be looked into, and there the driver's evidence must tell.
pub(super) fn find_driver_error<F: Error + 'static>(error: &dyn Any) -> Option<&F> {
    if let Some(error) = error.downcast_ref() {
        return Some(error);
    }
    let boxed: &(dyn Error + 'static) = match error.downcast_ref::<Box<dyn Error + Send + Sync>>() {
        Some(boxed) => &**boxed,
        None => &**error.downcast_ref::<Box<dyn Error>>()?,
    };
    let sources = std::iter::successors(Some(boxed), |&error| error.source());
    sources.take(MOST_SOURCES).find_map(|e| e.downcast_ref())
}
