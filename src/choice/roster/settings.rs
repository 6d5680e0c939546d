//! The settings of host choice, which `ServiceBuilder` and `ChooserBuilder` share.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::subset::Subset;
use super::table::Table;
use super::{Ejection, Roster};
use crate::choice::record::ScoreRules;
use crate::choice::select::{Adaptive, Selecter};
use crate::support::clock::{Clock, Nanos, nanos};
use crate::support::random::{RngSource, seed_from_os};
use crate::support::sync::Mutex;
use crate::values::config::{ConfigError, at_least, timer, within};
use crate::values::host::{Host, ToHost};
use crate::values::score::Computer;

pub(crate) struct ChoiceSettings {
    pub(crate) name: String,
    pub(crate) hosts: Result<Vec<Host>, ConfigError>,
    pub(crate) selecter: Box<dyn Selecter>,
    pub(crate) computer: Option<Box<dyn Computer>>,
    pub(crate) seed: Option<u64>,
    pub(crate) decay_duration: Duration,
    pub(crate) memoize_score_duration: Duration,
    pub(crate) max_hosts: usize,
    pub(crate) max_backoff: Duration,
    pub(crate) ejection: Ejection,
    pub(crate) fail_fast: bool,
    pub(crate) slow_start: Duration,
    pub(crate) spill_below: f64,
    pub(crate) spill_when_full: bool,
    pub(crate) subset: Option<(usize, u64)>,
    /// The hosts' priorities come from their order in a database's URL.
    pub(crate) is_in_url_order: bool,
}

/// The checked settings that a roster consults as it runs.
pub(super) struct Policy {
    pub(super) max_hosts: usize,
    pub(super) max_backoff: Nanos,
    pub(super) ejection: Ejection,
    pub(super) fail_fast: bool,
    pub(super) slow_start: Nanos,
    pub(super) spill_below: f64,
    pub(super) spill_when_full: bool,
    pub(super) is_in_url_order: bool,
}

/// The most that `max_hosts` may be.
pub(crate) const MOST_HOSTS: usize = 10_000_000;

/// The first of each address among `hosts`. It stops reading as soon as they exceed `limit`.
pub(crate) fn parse_hosts(
    hosts: impl IntoIterator<Item = impl ToHost>,
    limit: usize,
) -> Result<Vec<Host>, ConfigError> {
    let (mut parsed, mut seen) = (Vec::new(), std::collections::HashSet::new());
    for host in hosts {
        let host = host.to_host()?;
        parsed.extend(seen.insert(host.address().clone()).then_some(host));
        if parsed.len() > limit {
            return Err(ConfigError::TooManyHosts { limit });
        }
    }
    Ok(parsed)
}

impl ChoiceSettings {
    pub(crate) fn new(name: String) -> Self {
        Self {
            name,
            hosts: Ok(Vec::new()),
            selecter: Box::new(Adaptive::new()),
            computer: None,
            seed: None,
            decay_duration: Duration::from_secs(60),
            memoize_score_duration: Duration::from_millis(100),
            max_hosts: 100_000,
            max_backoff: Duration::from_secs(30),
            ejection: Ejection::new(),
            fail_fast: false,
            slow_start: Duration::ZERO,
            spill_below: 0.0,
            spill_when_full: false,
            subset: None,
            is_in_url_order: false,
        }
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if self.name.trim().is_empty() {
            return Err(ConfigError::setting("name", "some text", &self.name));
        }
        timer("decay_duration", self.decay_duration)?;
        let memo = self.memoize_score_duration;
        at_least("memoize_score_duration", memo, Duration::ZERO)?;
        within("max_hosts", self.max_hosts, 1..=MOST_HOSTS)?;
        timer("max_backoff", self.max_backoff)?;
        at_least("slow_start", self.slow_start, Duration::ZERO)?;
        within("spill_below", self.spill_below, 0.0..=1.0)?;
        if let Some((size, _)) = self.subset {
            within("subset", size, 1..=10_000_000)?;
        }
        self.ejection.validate()?;
        self.selecter.validate()
    }

    /// An empty roster, and the hosts to put on it.
    pub(crate) fn build<T>(self) -> Result<(Roster<T>, Vec<Host>), ConfigError> {
        self.validate()?;
        let (window, memo) = (self.decay_duration, self.memoize_score_duration);
        let subset = self.subset.map(|(size, client)| Subset::new(size, client));
        let roster = Roster {
            name: self.name.into(),
            clock: Clock::start(),
            rng_source: RngSource::new(self.seed.unwrap_or_else(seed_from_os)),
            exhausted: Default::default(),
            is_strict: self.selecter.is_strict(),
            selecter: self.selecter,
            rules: Arc::new(ScoreRules::new(nanos(window), nanos(memo), self.computer)),
            table: Mutex::new(Table::new(subset)),
            view: ArcSwap::default(),
            changes: Default::default(),
            next_due: Default::default(),
            ramps_until: Default::default(),
            ramp_picks: Default::default(),
            awaiting_hosts: Default::default(),
            holds_back_unchecked: Default::default(),
            norms: Mutex::default(),
            blame: Default::default(),
            events: Default::default(),
            policy: Policy {
                max_hosts: self.max_hosts,
                max_backoff: nanos(self.max_backoff),
                ejection: self.ejection,
                fail_fast: self.fail_fast,
                slow_start: nanos(self.slow_start),
                spill_below: self.spill_below,
                spill_when_full: self.spill_when_full,
                is_in_url_order: self.is_in_url_order,
            },
        };
        Ok((roster, self.hosts?))
    }
}

/// The setters of a builder with a `choice: ChoiceSettings` field.
macro_rules! choice_setters {
    () => {
        /// Sets the first hosts. Equal addresses count once. There may be none.
        ///
        /// Each entry is one host, so split a list first: `.hosts(list.split(','))`.
        ///
        /// A name is one host however many addresses it has, and each connection goes to the
        /// first of them that answers. To spread over all of them, use the feature `dns` and
        /// `.discovery(Discovery::new(Dns::host("db.example.com:5432")))` instead.
        pub fn hosts(mut self, hosts: impl IntoIterator<Item = impl $crate::ToHost>) -> Self {
            // `max_hosts` may yet be set.
            self.choice.hosts =
                $crate::choice::roster::parse_hosts(hosts, $crate::choice::roster::MOST_HOSTS);
            self
        }

        /// Sets the strategy. The default is [`Adaptive`](crate::select::Adaptive).
        pub fn selecter(mut self, selecter: impl $crate::Selecter) -> Self {
            self.choice.selecter = Box::new(selecter);
            self
        }

        /// Reshapes each host's average score. There is none by default.
        pub fn computer(mut self, computer: impl $crate::Computer) -> Self {
            self.choice.computer = Some(Box::new(computer));
            self
        }

        /// Seeds every random choice and jitter. By default the seed comes from the OS.
        pub fn seed(mut self, seed: u64) -> Self {
            self.choice.seed = Some(seed);
            self
        }

        /// Sets how long feedback counts. The default is 60 s.
        pub fn decay_duration(mut self, duration: std::time::Duration) -> Self {
            self.choice.decay_duration = duration;
            self
        }

        /// Sets how long a computed score is reused. The default is 100 ms.
        pub fn memoize_score_duration(mut self, duration: std::time::Duration) -> Self {
            self.choice.memoize_score_duration = duration;
            self
        }

        /// Sets the most hosts that may be listed. The default is 100,000.
        pub fn max_hosts(mut self, count: usize) -> Self {
            self.choice.max_hosts = count;
            self
        }

        /// Sets the longest ejection, and the longest pause between dials to a host that
        /// is unreachable. The default is 30 s.
        pub fn max_backoff(mut self, duration: std::time::Duration) -> Self {
            self.choice.max_backoff = duration;
            self
        }

        /// Sets when failing hosts are taken out of rotation.
        pub fn ejection(mut self, ejection: $crate::Ejection) -> Self {
            self.choice.ejection = ejection;
            self
        }

        /// When every host is ejected or down, gives an error instead of trying one
        /// anyway. The default is `false`.
        pub fn fail_fast(mut self, fail_fast: bool) -> Self {
            self.choice.fail_fast = fail_fast;
            self
        }

        /// Raises a new or revived host from a tenth of its fair share to all of it over
        /// this time. Requests placed by key are exempt. The default is zero: off.
        pub fn slow_start(mut self, duration: std::time::Duration) -> Self {
            self.choice.slow_start = duration;
            self
        }

        /// Sends part of a tier's traffic to the next once less than this share of its
        /// weight is in rotation: with 0.8, a tier at 0.4 keeps half. The default is 0,
        /// which uses a backup tier only while no host before it can serve.
        pub fn spill_below(mut self, share: f64) -> Self {
            self.choice.spill_below = share;
            self
        }

        /// Uses only `size` hosts of each tier, picked by rendezvous hashing of `client`,
        /// a name that is this client's alone and that lasts across restarts. Another host
        /// stands in for each that is out. By default all hosts are used.
        pub fn subset(mut self, size: usize, client: impl AsRef<[u8]>) -> Self {
            self.choice.subset =
                Some((size, $crate::support::random::stable_hash(client.as_ref())));
            self
        }
    };
}
pub(crate) use choice_setters;
