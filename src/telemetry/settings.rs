//! The settings for metrics, which a service and a chooser share.

use super::Statsd;

#[derive(Debug)]
pub(crate) struct MetricSettings {
    pub(crate) statsd: Option<Statsd>,
    pub(crate) instance: Option<String>,
    pub(crate) opentelemetry: bool,
    pub(crate) sample_rate: f64,
    pub(crate) max_reported_hosts: usize,
}

impl Default for MetricSettings {
    fn default() -> Self {
        Self {
            statsd: None,
            instance: None,
            opentelemetry: false,
            sample_rate: 1.0,
            max_reported_hosts: 100,
        }
    }
}

/// The setters of a builder with a `metrics: MetricSettings` field.
macro_rules! metric_setters {
    () => {
        /// Sends metrics to a statsd collector, given as an address such as `"127.0.0.1:8125"`
        /// or as a [`Statsd`](crate::telemetry::Statsd). Off by default.
        ///
        /// They go out once a second and at the end, under `service.<name>.`. A collector that
        /// is missing or slow blocks nothing.
        pub fn statsd(mut self, collector: impl Into<$crate::telemetry::Statsd>) -> Self {
            self.metrics.statsd = Some(collector.into());
            self
        }

        /// Names this process in its metrics, so that replicas which share a collector do not
        /// overwrite each other's gauges. There is no name by default.
        ///
        /// Statsd gets it just before `service.<name>.`, or with tags as the tag `instance`. The
        /// `metrics` facade gets it as the label `instance`.
        pub fn instance(mut self, name: impl Into<String>) -> Self {
            self.metrics.instance = Some(name.into());
            self
        }

        /// Keeps at most this share of timings, from 0 to 1. The default is 1.
        ///
        /// Under load fewer are kept anyway: 128 a second for each timer. Counters and gauges are
        /// exact at any rate.
        pub fn sample_rate(mut self, rate: f64) -> Self {
            self.metrics.sample_rate = rate;
            self
        }

        /// Gives at most this many hosts metrics of their own, from 0 to 10,000. The default is
        /// 100.
        ///
        /// Hosts that are out of rotation or ailing come first. A service's own metrics cover all
        /// its hosts.
        pub fn max_reported_hosts(mut self, count: usize) -> Self {
            self.metrics.max_reported_hosts = count;
            self
        }
    };
}

pub(crate) use metric_setters;
