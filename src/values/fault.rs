//! What an error means for a connection and for its host.

/// Answers the two questions that an error raises.
///
/// | `Fault` | Connection | Host | Example |
/// |---|---|---|---|
/// | `Request` | kept | not blamed | SQL syntax error, HTTP 404 |
/// | `Temporary` | kept | blamed | HTTP 503, Redis `LOADING` |
/// | `Stale` | closed | not blamed | the server closed an idle socket |
/// | `Fatal` | closed | blamed; score forced to 0 | reset, timeout in mid-reply |
///
/// When the host is not blamed, the caller's score is ignored too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// The request was wrong; the connection and the host are fine.
    Request,
    /// The host could not serve now; the connection is fine.
    Temporary,
    /// The connection had ended; the host is fine.
    Stale,
    /// The connection is broken, and the host is to blame.
    Fatal,
}

impl Fault {
    /// Whether the connection can be lent again.
    pub const fn keeps_conn(self) -> bool {
        matches!(self, Self::Request | Self::Temporary)
    }

    /// Whether the error counts against the host.
    pub const fn blames_host(self) -> bool {
        matches!(self, Self::Temporary | Self::Fatal)
    }
}
