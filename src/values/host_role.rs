//! What a host is in a replicated system.

use std::fmt;

/// A host's role, as its driver found it at the last dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HostRole {
    /// It takes writes.
    Primary,
    /// It follows a primary.
    Standby,
    /// It calls itself a primary, but another server of its cluster is the one in use.
    SecondPrimary,
}

impl fmt::Display for HostRole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Primary => "primary",
            Self::Standby => "standby",
            Self::SecondPrimary => "second primary",
        })
    }
}
