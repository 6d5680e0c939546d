//! Where hosts come from, and how often to ask.

use std::fmt;
use std::time::Duration;

use super::answer::{self, Answer};
use super::resolver::{AnyResolver, Resolver};
use crate::choice::roster::MOST_HOSTS;
use crate::health::guarded;
use crate::values::address::{Address, AddressError};
use crate::values::config::{self, ConfigError};
use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::values::health_status::Unfinished;
use crate::values::host::{Host, ToHost};

/// A [`Resolver`] and the rules for following it, for the `discovery` setting of a
/// service or a chooser.
///
/// ```
/// use std::time::Duration;
/// use banditpool::discovery::Discovery;
///
/// let (sender, receiver) = tokio::sync::watch::channel(vec!["10.0.0.1:5432"]);
/// let discovery = Discovery::new(receiver)
///     .prefer("10.0.0.1:5432")
///     .fallback("10.9.0.1:5432")
///     .empty_grace(Duration::from_secs(5));
/// ```
#[must_use]
pub struct Discovery {
    pub(super) resolver: Box<dyn AnyResolver>,
    pub(super) schedule: Schedule,
    pub(super) lookup_timeout: Duration,
    /// That of the service or chooser.
    pub(super) max_hosts: usize,
    preferred: Vec<Address>,
    pub(super) fallbacks: Vec<Host>,
    pub(super) quick: bool,
    pub(super) seed: Option<u64>,
    bad_address: Option<AddressError>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    pub(super) interval: Option<Duration>,
    pub(super) min_interval: Duration,
    pub(super) max_interval: Duration,
    pub(super) jitter: f64,
    pub(super) empty_grace: Duration,
}

impl Schedule {
    /// The least pause between lookups that nobody asked for.
    pub(super) fn floor(&self) -> Duration {
        self.min_interval
            .min(self.interval.unwrap_or(Duration::MAX))
    }

    /// The span over which clients that lose a host together spread their lookups.
    pub(super) fn loss_spread(&self) -> Duration {
        if self.jitter > 0.0 {
            self.floor().mul_f64(self.jitter.max(0.5))
        } else {
            Duration::ZERO
        }
    }
}

impl Discovery {
    /// Takes hosts from `resolver`.
    pub fn new(resolver: impl Resolver) -> Self {
        Self {
            resolver: Box::new(resolver),
            schedule: Schedule {
                interval: None,
                min_interval: Duration::from_secs(1),
                max_interval: Duration::from_secs(300),
                jitter: 0.1,
                empty_grace: Duration::from_secs(30),
            },
            lookup_timeout: Duration::from_secs(5),
            max_hosts: MOST_HOSTS,
            preferred: Vec::new(),
            fallbacks: Vec::new(),
            quick: false,
            seed: None,
            bad_address: None,
        }
    }

    /// Looks up at this interval, whatever the TTL. By default the TTL decides, and an
    /// answer without one holds for 30 s.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.schedule.interval = Some(interval);
        self
    }

    /// The floor under a TTL, and the least pause before a retry or an early lookup. The
    /// default is 1 s. A shorter [`interval`](Self::interval) lowers it.
    pub fn min_interval(mut self, interval: Duration) -> Self {
        self.schedule.min_interval = interval;
        self
    }

    /// The ceiling over a TTL. The default is 5 minutes.
    pub fn max_interval(mut self, interval: Duration) -> Self {
        self.schedule.max_interval = interval;
        self
    }

    /// The share of each pause, from 0 to 1, that is left to chance so that clients do
    /// not ask in step. The default is 0.1. Unless it is 0, the lookup that follows the loss of
    /// a host also waits for a random part of half of `min_interval`.
    pub fn jitter(mut self, share: f64) -> Self {
        self.schedule.jitter = share;
        self
    }

    /// The longest that a lookup may take. The default is 5 s.
    pub fn lookup_timeout(mut self, timeout: Duration) -> Self {
        self.lookup_timeout = timeout;
        self
    }

    /// How long answers must stay empty before the hosts are removed. The default is 30 s.
    pub fn empty_grace(mut self, grace: Duration) -> Self {
        self.schedule.empty_grace = grace;
        self
    }

    /// Uses this host, whatever its priority, whenever it is listed and healthy. It may
    /// be named by its address or by its DNS name and port. Each call adds one.
    pub fn prefer(mut self, host: impl ToHost) -> Self {
        let host = self.parse(host);
        self.preferred
            .extend(host.map(|host| host.address().clone()));
        self
    }

    /// Uses this host when none is found or all fail. It gets no health checks, unless it
    /// is also listed. Each call adds one.
    pub fn fallback(mut self, host: impl ToHost) -> Self {
        let host = self.parse(host);
        self.fallbacks.extend(host);
        self
    }

    /// Whether to serve from the [`fallback`](Self::fallback) at once, while the first
    /// lookup runs. The default is `false`: callers wait for it.
    pub fn quick(mut self, quick: bool) -> Self {
        self.quick = quick;
        self
    }

    /// Seeds the order of a [`survey`](Self::survey)'s targets, and the jitter. By default
    /// a survey's seed comes from the OS, and a service or a chooser uses its own.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    fn parse(&mut self, host: impl ToHost) -> Option<Host> {
        let keep_first = |error| _ = self.bad_address.get_or_insert(error);
        host.to_host().map_err(keep_first).ok()
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if let Some(error) = &self.bad_address {
            return Err(error.clone().into());
        }
        let schedule = &self.schedule;
        config::timer("min_interval", schedule.min_interval)?;
        match schedule.interval {
            Some(interval) => config::timer("interval", interval)?,
            None => config::at_least("max_interval", schedule.max_interval, schedule.min_interval)?,
        }
        config::within("jitter", schedule.jitter, 0.0..=1.0)?;
        config::at_least("empty_grace", schedule.empty_grace, Duration::ZERO)?;
        config::timer("lookup_timeout", self.lookup_timeout)?;
        if self.quick && self.fallbacks.is_empty() {
            return Err(ConfigError::setting(
                "quick",
                "false unless there is a fallback",
                true,
            ));
        }
        self.resolver.validate_settings()
    }

    pub(super) fn prefers(&self, listed: &Address) -> bool {
        self.preferred.iter().any(|wanted| {
            let is_named = wanted.host().is_some() && wanted.host() == listed.server_name();
            wanted == listed || (is_named && wanted.port() == listed.port())
        })
    }

    pub(super) async fn look_up(&mut self) -> Result<Answer, DiscoveryError> {
        let limit = self.lookup_timeout;
        let lookup = answer::MAX_HOSTS.scope(self.max_hosts, self.resolver.look_up(limit));
        let outcome = guarded(limit, lookup).await;
        outcome.unwrap_or_else(|unfinished| {
            Err(match unfinished {
                Unfinished::Timeout(limit) => {
                    let what = format!("the lookup got no answer in {limit:?}");
                    DiscoveryError::new(DiscoveryErrorKind::Timeout, what)
                }
                Unfinished::Panic => {
                    DiscoveryError::new(DiscoveryErrorKind::Lookup, "the resolver panicked")
                }
            })
        })
    }

    /// Like [`look_up`](Self::look_up), but gives a channel time to send its first list.
    pub(super) async fn look_up_first(&mut self) -> Result<Answer, DiscoveryError> {
        let answer = self.look_up().await?;
        if !answer.is_placeholder {
            return Ok(answer);
        }
        match guarded(self.lookup_timeout, self.resolver.next_change()).await {
            Ok(()) => self.look_up().await,
            Err(_) => Ok(answer),
        }
    }
}

impl fmt::Debug for Discovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Discovery")
            .field("schedule", &self.schedule)
            .field("lookup_timeout", &self.lookup_timeout)
            .field("preferred", &self.preferred)
            .field("fallbacks", &self.fallbacks)
            .field("quick", &self.quick)
            .finish_non_exhaustive()
    }
}
