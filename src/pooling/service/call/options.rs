//! What a caller asks of one call.

use std::time::Duration;

use crate::values::address::Address;
use crate::values::options::GetOptions;

/// The deadline of a [`Service::run_with`](crate::Service::run_with) or a
/// [`Service::call_with`](crate::Service::call_with), and whether its operation may run more
/// than once.
///
/// ```
/// use std::time::Duration;
/// use banditpool::CallOptions;
///
/// let read = CallOptions::new()
///     .idempotent()
///     .timeout(Duration::from_secs(2))
///     .attempt_timeout(Duration::from_millis(500));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct CallOptions {
    pub(super) get: GetOptions,
    pub(super) attempt_timeout: Option<Duration>,
    pub(super) max_attempts: u32,
    pub(super) is_idempotent: bool,
    pub(super) is_hedged: bool,
}

impl CallOptions {
    /// One run of the operation, within the service's own timeouts.
    pub const fn new() -> Self {
        Self {
            get: GetOptions::new(),
            attempt_timeout: None,
            max_attempts: 3,
            is_idempotent: false,
            is_hedged: false,
        }
    }

    /// Says that running the operation twice does no harm. After any fault but
    /// [`Fault::Request`](crate::Fault::Request) it is then retried, on another host if
    /// there is one, while the deadline and the service's `retry_budget` allow.
    pub fn idempotent(mut self) -> Self {
        self.is_idempotent = true;
        self
    }

    /// Says that the operation is [idempotent](Self::idempotent), and starts a second run on
    /// another host once the first is slower than the service's `hedge_percentile`. The first
    /// to succeed, or to fail as a wrong request, wins; the other is cancelled, as if its
    /// connection had been dropped.
    pub fn hedged(mut self) -> Self {
        self.is_hedged = true;
        self.idempotent()
    }

    /// Sets the deadline of the whole call: every wait, run and retry. The default is the
    /// service's `call_timeout`.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.get = self.get.total_timeout(timeout);
        self
    }

    /// Cancels a run that takes this long, as a [`Fault::Fatal`](crate::Fault::Fatal), which
    /// leaves time for a retry when a host hangs. By default a run may use all that is left.
    pub fn attempt_timeout(mut self, timeout: Duration) -> Self {
        self.attempt_timeout = Some(timeout);
        self
    }

    /// Sets the most runs of an idempotent operation, hedges included. The default is 3,
    /// and 0 counts as 1.
    pub fn max_attempts(mut self, count: u32) -> Self {
        self.max_attempts = count;
        self
    }

    /// As [`GetOptions::key`].
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.get = self.get.key(key);
        self
    }

    /// As [`GetOptions::long`].
    pub fn long(mut self) -> Self {
        self.get = self.get.long();
        self
    }

    /// As [`GetOptions::avoid`].
    pub fn avoid(mut self, address: Address) -> Self {
        self.get = self.get.avoid(address);
        self
    }
}

impl Default for CallOptions {
    fn default() -> Self {
        Self::new()
    }
}
