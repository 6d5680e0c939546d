//! Why no connection was lent.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::status::describe;
use crate::values::address::Address;
use crate::values::discovery_error::DiscoveryError;

/// Why a borrow failed, in short.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum GetErrorKind {
    /// The service has no hosts, or the caller ruled them all out.
    NoHosts,
    /// No host could be dialled, or none passed its borrow test.
    Unreachable,
    /// Every host is ejected or fails its health checks, and the service is set to fail fast.
    AllOut,
    /// The wait ran out while the hosts were full or still being dialled, or the caller was
    /// [shed](GetError::is_shed) because it could not have finished in time.
    Timeout,
    /// `max_waiters` callers were already queued.
    QueueFull,
    /// The service has been closed, or its runtime has gone.
    Closed,
    /// No host has reached the [`Position`](crate::driver::Position) that the caller asked for.
    /// It may be from another cluster.
    Behind,
}

impl fmt::Display for GetErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NoHosts => "no host to choose from",
            Self::Unreachable => "no host is reachable",
            Self::AllOut => "every host is out of rotation",
            Self::Timeout => "timed out waiting for a connection",
            Self::QueueFull => "too many callers are waiting (max_waiters)",
            Self::Closed => "closed",
            Self::Behind => "no host has reached the position that was asked for",
        })
    }
}

/// The most hosts that one error names.
pub(crate) const MOST_FAILURES: usize = 16;

/// Why a caller gets no connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Of(GetErrorKind),
    Shed,
}

/// What an error says beyond its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Note {
    #[error(
        "the service is overloaded and the request could not finish in time, so nothing was sent"
    )]
    Shed,
    #[error("the tokio runtime that the service was built on has shut down")]
    RuntimeGone,
    #[error("the tokio runtime that the service was built on is not being run, so it cannot dial")]
    RuntimeIdle,
}

/// A borrow that failed. Nothing was sent on the caller's behalf.
///
/// Its text names the service, the wait, the counts and each host's last error. Its
/// [`source`](Error::source) is the first [`HostFailure`], whose own is the driver's error.
/// If there is no host because discovery found none, it is the [`DiscoveryError`].
#[derive(Debug)]
pub struct GetError<E>(pub(crate) Box<Details<E>>);

#[derive(Debug)]
pub(crate) struct Details<E> {
    pub(crate) service: Arc<str>,
    pub(crate) kind: GetErrorKind,
    pub(crate) note: Option<Note>,
    pub(crate) waited: Duration,
    pub(crate) counts: Counts,
    pub(crate) failures: Vec<HostFailure<E>>,
    pub(crate) unlisted_failures: usize,
    pub(crate) lookup: Option<DiscoveryError>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) hosts: usize,
    pub(crate) idle: usize,
    pub(crate) lent: usize,
    pub(crate) dialling: usize,
    pub(crate) waiters: usize,
}

impl<E> GetError<E> {
    /// An error of this kind from the service named, for testing code that handles them.
    pub fn new(service: &str, kind: GetErrorKind) -> Self {
        Self(Box::new(Details {
            service: service.into(),
            kind,
            note: None,
            waited: Duration::ZERO,
            counts: Counts::default(),
            failures: Vec::new(),
            unlisted_failures: 0,
            lookup: None,
        }))
    }

    /// Whether the caller was turned away before its deadline, because it would have had a
    /// connection too late to finish. The [`kind`](Self::kind) is then `Timeout`.
    pub fn is_shed(&self) -> bool {
        self.0.note == Some(Note::Shed)
    }

    /// Why the borrow failed, in short.
    pub fn kind(&self) -> GetErrorKind {
        self.0.kind
    }

    /// The service's name.
    pub fn service(&self) -> &str {
        &self.0.service
    }

    /// How long the caller waited.
    pub fn waited(&self) -> Duration {
        self.0.waited
    }

    /// The hosts that could not serve, each with its last error; at most 16.
    pub fn failures(&self) -> &[HostFailure<E>] {
        &self.0.failures
    }
}

impl<E: Error + 'static> fmt::Display for GetError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details {
            service,
            kind,
            waited,
            counts,
            ..
        } = &*self.0;
        write!(f, "service {service:?}: {kind}")?;
        if let Some(note) = self.0.note {
            write!(f, ": {note}")?;
        }
        if *kind == GetErrorKind::Closed {
            return Ok(());
        }
        write!(
            f,
            " (waited {waited:.1?}; hosts {}, idle {}, lent {}, dialling {}, waiters {})",
            counts.hosts, counts.idle, counts.lent, counts.dialling, counts.waiters
        )?;
        if let Some(lookup) = &self.0.lookup {
            write!(f, "; {}", describe(lookup))?;
        }
        for failure in self.failures() {
            write!(f, "; {}", describe(failure))?;
        }
        match self.0.unlisted_failures {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

impl<E: Error + 'static> Error for GetError<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self.failures().first() {
            Some(failure) => Some(failure),
            None => self.0.lookup.as_ref().map(|error| error as _),
        }
    }
}

/// Why one host could not serve.
#[derive(Debug)]
pub struct HostFailure<E> {
    pub(crate) address: Address,
    pub(crate) failure: StepFailure<E>,
}

/// A failed dial or test. Its text is for places that name the host already.
#[derive(Debug)]
pub(crate) struct StepFailure<E> {
    pub(crate) step: Step,
    pub(crate) cause: Cause<E>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Dial,
    Test,
}

impl Step {
    pub(crate) fn failed<E>(self, cause: Cause<E>) -> StepFailure<E> {
        StepFailure { step: self, cause }
    }
}

/// Why a driver's dial or test did not succeed. One error may reach many callers.
#[derive(Debug)]
pub(crate) enum Cause<E> {
    Driver(Arc<E>),
    TimedOut(Duration),
    Unanswered,
    Panicked,
}

impl<E> Clone for Cause<E> {
    fn clone(&self) -> Self {
        match self {
            Self::Driver(error) => Self::Driver(error.clone()),
            Self::TimedOut(limit) => Self::TimedOut(*limit),
            Self::Unanswered => Self::Unanswered,
            Self::Panicked => Self::Panicked,
        }
    }
}

impl<E> HostFailure<E> {
    /// The host.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The driver's error; `None` when the driver gave no answer in time, or panicked.
    pub fn error(&self) -> Option<&E> {
        self.failure.error()
    }

    /// Whether the dial or the test gave no answer in time.
    pub fn is_timeout(&self) -> bool {
        matches!(self.failure.cause, Cause::TimedOut(_) | Cause::Unanswered)
    }
}

impl<E> fmt::Display for HostFailure<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.address, self.failure)
    }
}

impl<E: Error + 'static> Error for HostFailure<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.failure.source()
    }
}

impl<E> StepFailure<E> {
    fn error(&self) -> Option<&E> {
        match &self.cause {
            Cause::Driver(error) => Some(error),
            _ => None,
        }
    }
}

impl<E> fmt::Display for StepFailure<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let step = match self.step {
            Step::Dial => "dial",
            Step::Test => "test",
        };
        write!(f, "{step} ")?;
        match self.cause {
            Cause::Driver(_) => f.write_str("failed"),
            Cause::TimedOut(limit) => write!(f, "timed out after {limit:?}"),
            Cause::Unanswered => f.write_str("has had no answer yet"),
            Cause::Panicked => f.write_str("panicked in the driver"),
        }
    }
}

impl<E: Error + 'static> Error for StepFailure<E> {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.error().map(|error| error as _)
    }
}
