//! What a host is in a replicated system.

/// A host's role, as its driver found it at the last dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "only some features' drivers know roles")]
pub(crate) enum HostRole {
    Primary,
    Standby,
    /// It calls itself a primary, but another server of its cluster is the one in use.
    SecondPrimary,
}
