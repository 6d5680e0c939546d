//! One value on its way out.

use std::sync::Arc;

use super::catalog::Metric;

/// A key and its value, on the facade.
pub(super) type Label = (&'static str, Arc<str>);

/// How a host is named to each kind of receiver, worked out once.
pub(super) struct HostNames {
    /// Empty when statsd is off.
    pub(super) statsd: String,
    pub(super) labels: Vec<Label>,
}

pub(super) struct Point<'a> {
    pub(super) metric: &'static Metric,
    /// `None` for a metric of the whole service.
    pub(super) host: Option<&'a HostNames>,
    /// For a counter, its growth since the last flush.
    pub(super) value: f64,
    /// For a timer, the events that this sample stands for.
    pub(super) events: u64,
}

impl<'a> Point<'a> {
    pub(super) fn exact(metric: &'static Metric, host: Option<&'a HostNames>, value: f64) -> Self {
        Self {
            metric,
            host,
            value,
            events: 1,
        }
    }
}
