//! What can go wrong in finding a healthy host.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::health_status::CheckError;

/// An error of a resolver or a health check, which are the user's code.
pub(crate) type BoxError = Box<dyn Error + Send + Sync>;

/// A lookup or a health check that failed. The message includes the cause, which is
/// also the source.
#[derive(Clone, Debug)]
pub struct DiscoveryError {
    kind: DiscoveryErrorKind,
    what: Arc<str>,
    cause: Option<Arc<dyn Error + Send + Sync>>,
}

/// The kinds of [`DiscoveryError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DiscoveryErrorKind {
    /// The resolver or its name server failed.
    Lookup,
    /// No answer came within `lookup_timeout`.
    Timeout,
    /// The answer listed no host.
    NoRecords,
    /// The domain says that it does not offer the service: its SRV target is `.`.
    NotOffered,
    /// An entry of the answer is not a usable host.
    BadTarget,
    /// A host failed its health check, or all hosts did.
    Unhealthy,
    /// A setting was refused. The source is the [`ConfigError`].
    Config,
    /// The service has been closed, or its runtime has shut down.
    Closed,
}

impl DiscoveryError {
    pub(crate) fn new(kind: DiscoveryErrorKind, what: impl Into<Arc<str>>) -> Self {
        Self {
            kind,
            what: what.into(),
            cause: None,
        }
    }

    pub(crate) fn because(mut self, cause: impl Into<BoxError>) -> Self {
        self.cause = Some(cause.into().into());
        self
    }

    pub(crate) fn from_resolver(error: BoxError) -> Self {
        match error.downcast::<Self>() {
            Ok(ours) => *ours,
            Err(theirs) => {
                Self::new(DiscoveryErrorKind::Lookup, "the lookup failed").because(theirs)
            }
        }
    }

    pub(crate) fn failed_check(address: &Address, error: CheckError) -> Self {
        let what = format!("{} failed its health check", Named(address));
        Self::new(DiscoveryErrorKind::Unhealthy, what).because(error)
    }

    /// What went wrong.
    pub fn kind(&self) -> DiscoveryErrorKind {
        self.kind
    }
}

impl From<ConfigError> for DiscoveryError {
    fn from(error: ConfigError) -> Self {
        Self::new(DiscoveryErrorKind::Config, "cannot discover hosts").because(error)
    }
}

impl fmt::Display for DiscoveryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => write!(f, "{}: {cause}", self.what),
            None => f.write_str(&self.what),
        }
    }
}

impl Error for DiscoveryError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.as_deref().map(|cause| cause as _)
    }
}

/// An address, with the name that it was resolved from.
struct Named<'a>(&'a Address);

impl fmt::Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.server_name() {
            Some(name) if Some(name) != self.0.host() => write!(f, "{name} ({})", self.0),
            _ => self.0.fmt(f),
        }
    }
}
