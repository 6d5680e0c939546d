//! What a caller asks of one request.

use std::time::Duration;

use crate::GetOptions;

/// A deadline, a key and the rules for repeating, for one request.
///
/// Put it in the request's extensions. With tonic, that is `request.extensions_mut()`. What it
/// leaves unset comes from the client's
/// [`request_options`](super::HttpClientBuilder::request_options).
///
/// ```
/// use std::time::Duration;
/// use banditpool::http::RequestOptions;
///
/// let options = RequestOptions::new()
///     .timeout(Duration::from_secs(2))
///     .key("user 7")
///     .idempotent(true);
/// let request = http::Request::post("/search")
///     .extension(options)
///     .body(String::from("name=ann"))?;
/// # Ok::<(), http::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RequestOptions {
    pub(super) timeout: Option<Duration>,
    /// Options that hold only the key.
    pub(super) keyed: Option<GetOptions>,
    pub(super) is_idempotent: Option<bool>,
    pub(super) retries_unavailable: Option<bool>,
    pub(super) is_hedged: Option<bool>,
}

impl RequestOptions {
    /// Options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the deadline, which covers the wait for a connection, every try, and the whole
    /// response. It replaces the service's `wait_timeout`, and the default `response_timeout`
    /// and `body_timeout`. If a gRPC request has a `grpc-timeout` too, the shorter holds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Gives a key to selecters that place requests by one, in place of the client's
    /// [`hash_key`](super::HttpClientBuilder::hash_key).
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.keyed = Some(GetOptions::new().key(key));
        self
    }

    /// Says whether sending the request twice does no harm. By default its method tells, so a
    /// POST or a gRPC call is never repeated once it may have arrived.
    pub fn idempotent(mut self, is_idempotent: bool) -> Self {
        self.is_idempotent = Some(is_idempotent);
        self
    }

    /// Says whether an idempotent request is sent again after a 503, a 429 or gRPC's
    /// `UNAVAILABLE`. By default only one that is marked [`idempotent`](Self::idempotent) is.
    ///
    /// The retry waits for as long as `Retry-After` or `grpc-retry-pushback-ms` asks. The caller
    /// gets the response instead if that is past the deadline, or over 10 s when there is none.
    pub fn retry_unavailable(mut self, retry: bool) -> Self {
        self.retries_unavailable = Some(retry);
        self
    }

    /// Says whether an idempotent request is sent to a second host too, once the first is slower
    /// than the service's [`hedge_percentile`](crate::ServiceBuilder::hedge_percentile). The
    /// first good response wins, and the other request is cancelled. The default is `false`.
    pub fn hedged(mut self, is_hedged: bool) -> Self {
        self.is_hedged = Some(is_hedged);
        self
    }
}
