//! What a caller asks of one choice.

use std::time::Duration;

use crate::support::random::stable_hash;
use crate::values::address::Address;

/// A deadline, a key and hosts to avoid, for one
/// [`Service::get_conn_with`](crate::Service::get_conn_with) or
/// [`Chooser::get_with`](crate::Chooser::get_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct GetOptions {
    pub(crate) timeout: Option<Duration>,
    pub(crate) total_timeout: Option<Duration>,
    pub(crate) key: Option<u64>,
    pub(crate) avoid: Vec<Address>,
    pub(crate) is_long: bool,
}

impl GetOptions {
    /// The service's own timeout, no key, and no host avoided.
    pub const fn new() -> Self {
        Self {
            timeout: None,
            total_timeout: None,
            key: None,
            avoid: Vec::new(),
            is_long: false,
        }
    }

    /// Waits this long instead of `wait_timeout`. Zero takes only a connection that is ready.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Tells how long the caller has for the wait and for its work together. A caller who would
    /// get a connection too late to finish is then [shed](crate::GetError::is_shed) instead.
    ///
    /// It bounds the wait, but the work is yours to bound.
    pub fn total_timeout(mut self, timeout: Duration) -> Self {
        self.total_timeout = Some(timeout);
        self
    }

    /// Gives a key to selecters that place requests by one. Others ignore it.
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.key = Some(stable_hash(key.as_ref()));
        self
    }

    /// Rules out a host, even if it is the only one. Call it once for each.
    pub fn avoid(mut self, address: Address) -> Self {
        self.avoid.push(address);
        self
    }

    /// Says that the use is long, or unlike most, as a report, a transaction or a listener is.
    ///
    /// Its time is then kept out of the host's latency. It still counts as load, and as a success
    /// or a failure. The default strategy copes without this, but judges hosts sooner with it.
    pub fn long(mut self) -> Self {
        self.is_long = true;
        self
    }
}
