//! Metrics as statsd lines, through cadence.

mod collector;
mod endpoint;
mod names;
mod sender;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use cadence::StatsdClient;

pub(super) use sender::Sender;

/// Where and how a service sends statsd metrics. A plain address converts into one.
///
/// ```
/// use banditpool::telemetry::Statsd;
/// use banditpool::{NetDriver, Service};
///
/// let statsd = Statsd::new("127.0.0.1:8125").prefix("shop").tag("env", "prod");
/// let builder = Service::builder("cache", NetDriver::tcp()).statsd(statsd);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Statsd {
    route: Route,
    prefix: String,
    tags: bool,
    constant_tags: Vec<(String, String)>,
}

#[derive(Clone)]
enum Route {
    Address(String),
    Client(Arc<StatsdClient>),
}

impl fmt::Debug for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            // Parsed first, because text that is not an address may be a URL with a password.
            Self::Address(text) => endpoint::parse(text).fmt(f),
            Self::Client(_) => f.write_str("Client"),
        }
    }
}

impl Statsd {
    /// Sends to `collector`: a `host:port` over UDP, or the path of a Unix datagram socket.
    /// The port may be left out, for 8125. Datadog's forms `udp://host:port`, `unix:///path` and
    /// `unixgram:///path` work too.
    ///
    /// A name is looked up in the background, and again every 10 seconds. Sending never blocks,
    /// and what cannot be sent is dropped. `build` refuses text that is not an address.
    pub fn new(collector: impl Into<String>) -> Self {
        Self::by(Route::Address(collector.into()))
    }

    /// Sends to a Datadog agent, as its usual environment variables say, with [`tags`](Self::tags) on.
    ///
    /// The address is `DD_DOGSTATSD_URL`, or else `DD_DOGSTATSD_SOCKET`, or else `DD_AGENT_HOST`
    /// and `DD_DOGSTATSD_PORT`, which default to `127.0.0.1` and 8125. The constant tags come
    /// from `DD_TAGS`, `DD_ENV`, `DD_SERVICE`, `DD_VERSION` and `DD_ENTITY_ID`.
    pub fn from_datadog_env() -> Self {
        endpoint::from_datadog(|name| Some(std::env::var_os(name)?.to_string_lossy().into_owned()))
    }

    /// Sends through a cadence client of your own, with its prefix, tags and error handler.
    ///
    /// The client is called and flushed once a second on the service's runtime, so its sink
    /// must not block: give it a non-blocking socket. [`cadence::QueuingMetricSink`] is not
    /// enough for a buffered sink, since it flushes on the caller's thread.
    pub fn client(client: impl Into<Arc<StatsdClient>>) -> Self {
        Self::by(Route::Client(client.into()))
    }

    fn by(route: Route) -> Self {
        Self {
            route,
            prefix: String::new(),
            tags: false,
            constant_tags: Vec::new(),
        }
    }

    /// Puts `prefix` and a dot before `service.<name>.`. Default: none.
    ///
    /// To tell the replicas of one program apart, use the builder's
    /// [`instance`](crate::ServiceBuilder::instance).
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.prefix = prefix.into();
        self
    }

    /// Whether a host's address goes in the DogStatsD tag `address` instead of in the metric's
    /// name. Default: `false`.
    pub fn tags(mut self, tags: bool) -> Self {
        self.tags = tags;
        self
    }

    /// Puts the DogStatsD tag `key:value` on every metric, in place of any with that key. An
    /// empty value gives the key alone. Characters that a tag cannot hold become `_`.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        let key = key.into();
        self.constant_tags.retain(|(known, _)| *known != key);
        self.constant_tags.push((key, value.into()));
        self
    }
}

impl From<&str> for Statsd {
    fn from(collector: &str) -> Self {
        Self::new(collector)
    }
}

impl From<String> for Statsd {
    fn from(collector: String) -> Self {
        Self::new(collector)
    }
}

impl From<&String> for Statsd {
    fn from(collector: &String) -> Self {
        Self::new(collector)
    }
}

impl From<SocketAddr> for Statsd {
    fn from(collector: SocketAddr) -> Self {
        Self::new(collector.to_string())
    }
}
