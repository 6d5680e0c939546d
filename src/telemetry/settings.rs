//! A service's settings for metrics.

use super::Statsd;

#[derive(Debug)]
pub(crate) struct MetricSettings {
    pub(crate) statsd: Option<Statsd>,
    pub(crate) sample_rate: f64,
    pub(crate) max_reported_hosts: usize,
}

impl Default for MetricSettings {
    fn default() -> Self {
        Self {
            statsd: None,
            sample_rate: 1.0,
            max_reported_hosts: 100,
        }
    }
}
