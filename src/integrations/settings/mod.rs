//! A service's settings, read through serde.
//!
//! Nothing is derived. The input is first taken in as plain [`value`]s, which are then read key by
//! key from a [`table`] as the [`types`] that the builder's methods take. That gives every format
//! the same spellings and the same errors, which name the key and never quote a URL.

#[macro_use]
mod table;

mod sections;
mod strategy;
mod types;
mod value;

use std::fmt;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error};

use crate::discovery::Discovery;
use crate::health::Health;
use crate::telemetry::Statsd;
use crate::{Driver, Ejection, Host, RetryBudget, ServiceBuilder};
use sections::Subset;
use strategy::Strategy;
use table::{Entry, FromEntry, Invalid};
use types::{OrOff, PerService};
use value::Value;

/// Defines [`Settings`] with one field for each key. A `plain` key's value is the argument of the
/// builder's method of that name. [`Settings::apply`] sets the `special` ones itself.
macro_rules! settings {
    (
        plain { $($plain:ident: $plain_type:ty,)* }
        special { $($special:ident: $special_type:ty,)* }
    ) => {
        /// A service's settings, from a file or the environment. Needs the feature `serde`.
        ///
        /// Each key is named as the [`ServiceBuilder`] method that it stands for, and may be
        /// left out. An unknown key, or a value that cannot be read, is an error that names the
        /// key. `docs/settings.md` lists the keys and the ways to write their values.
        ///
        /// ```
        /// use banditpool::{NetDriver, Service, Settings};
        /// use config::{Config, File, FileFormat};
        ///
        /// let text = "hosts = ['db1:5432', 'db2:5432']\nwait_timeout = '1m30s'";
        /// let source = File::from_str(text, FileFormat::Toml);
        /// let settings: Settings = Config::builder().add_source(source).build()?.try_deserialize()?;
        /// let builder = settings.apply(Service::builder("db", NetDriver::tcp()));
        /// # Ok::<(), config::ConfigError>(())
        /// ```
        #[derive(Clone, Default)]
        pub struct Settings {
            $($plain: Option<$plain_type>,)*
            $($special: Option<$special_type>,)*
        }

        fn set_plain<D: Driver>(from: &Settings, mut to: ServiceBuilder<D>) -> ServiceBuilder<D> {
            $(if let Some(value) = from.$plain.clone() {
                to = to.$plain(value);
            })*
            to
        }

        impl FromEntry for Settings {
            fn from_entry(entry: Entry) -> Result<Self, Invalid> {
                let mut table = entry.into_table()?;
                table.rename(&["selector", "strategy"], "selecter");
                let settings = Self {
                    $($plain: table.take(stringify!($plain))?,)*
                    $($special: table.take(stringify!($special))?,)*
                };
                table.finish(settings)
            }
        }

        impl fmt::Debug for Settings {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut given = f.debug_struct("Settings");
                $(self.$plain.as_ref().map(|value| given.field(stringify!($plain), value));)*
                $(self.$special.as_ref().map(|value| given.field(stringify!($special), value));)*
                given.finish_non_exhaustive()
            }
        }
    };
}

settings! {
    plain {
        hosts: Vec<Host>,
        max_conns: usize,
        prespawn_conns: usize,
        max_total_conns: usize,
        max_dials: usize,
        max_waiters: usize,
        max_hosts: usize,
        conn_retries: u32,
        get_attempts: u32,
        max_reported_hosts: usize,
        seed: u64,

        wait_timeout: Duration,
        dial_timeout: Duration,
        test_timeout: Duration,
        retry_delay: Duration,
        max_backoff: Duration,
        close_deadline: Duration,
        slow_start: Duration,
        decay_duration: Duration,
        memoize_score_duration: Duration,
        idle_timeout: Option<Duration>,
        max_lifetime: Option<Duration>,
        test_interval: Option<Duration>,
        hold_warning: Option<Duration>,

        test_on_borrow: bool,
        keep_on_drop: bool,
        wait_for_hosts: bool,
        fail_fast: bool,
        spill_when_full: bool,
        opentelemetry_metrics: bool,
        lifetime_jitter: f64,
        spill_below: f64,
        hedge_percentile: f64,
        hedge_budget: f64,
        sample_rate: f64,
        instance: String,
        ejection: Ejection,
    }
    special {
        call_timeout: Option<Duration>,
        selecter: PerService<Strategy>,
        retry_budget: PerService<RetryBudget>,
        subset: Subset,
        discovery: OrOff<PerService<Discovery>>,
        health: OrOff<Health>,
        statsd: OrOff<Statsd>,
    }
}

impl Settings {
    /// Sets on `builder` each setting that was given, and leaves its others as they are. Its
    /// `build` then checks that the values make sense.
    pub fn apply<D: Driver>(&self, builder: ServiceBuilder<D>) -> ServiceBuilder<D> {
        let mut builder = set_plain(self, builder);
        if let Some(strategy) = &self.selecter {
            builder.choice.selecter = strategy.make().selecter;
        }
        if let Some(budget) = &self.retry_budget {
            builder = builder.retry_budget(budget.make());
        }
        if let Some(Subset { size, client }) = &self.subset {
            builder = builder.subset(*size, client);
        }
        // These may be "off", which the builder's methods cannot say.
        if let Some(timeout) = self.call_timeout {
            builder.limits.call_timeout = timeout;
        }
        if let Some(OrOff(discovery)) = &self.discovery {
            builder.background.discovery = discovery.as_ref().map(PerService::make);
        }
        if let Some(OrOff(health)) = &self.health {
            builder.background.health.clone_from(health);
        }
        if let Some(OrOff(statsd)) = &self.statsd {
            builder.metrics.statsd.clone_from(statsd);
        }
        builder
    }
}

fn deserialize<'de, T: FromEntry, D: Deserializer<'de>>(source: D) -> Result<T, D::Error> {
    let (path, value) = (String::new(), Value::read(source)?);
    T::from_entry(Entry { path, value }).map_err(D::Error::custom)
}

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        deserialize(source)
    }
}

/// From text as [`FromStr`](std::str::FromStr) takes it, or from a table with `address`,
/// `priority` and `weight`. Needs the feature `serde`.
impl<'de> Deserialize<'de> for Host {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        deserialize(source)
    }
}
