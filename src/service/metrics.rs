//! A service's settings for metrics, and what its reporter reads.

use std::sync::Arc;

use super::{ServiceBuilder, Shared};
use crate::driver::Driver;
use crate::record::{HostId, Member};
use crate::status::Status;
use crate::telemetry::{Census, Meter, Reported, Reporter, Statsd};

impl<D: Driver> ServiceBuilder<D> {
    /// Sends metrics to a statsd collector, given as an address such as `"127.0.0.1:8125"` or
    /// as a [`Statsd`]. Off by default.
    ///
    /// They go out once a second and on close, under `service.<name>.`. A collector that is
    /// missing or slow blocks nothing.
    pub fn statsd(mut self, collector: impl Into<Statsd>) -> Self {
        self.metrics.statsd = Some(collector.into());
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

    /// Gives at most this many hosts metrics of their own, from 0 to 10,000. The default is 100.
    ///
    /// Hosts that are out of rotation come first. A service's own metrics cover all its hosts.
    pub fn max_reported_hosts(mut self, count: usize) -> Self {
        self.metrics.max_reported_hosts = count;
        self
    }
}

impl<D: Driver> Reported for Shared<D> {
    fn instruments(&self) -> (&Reporter, &Meter) {
        (&self.reporter, &self.meter)
    }

    fn census(&self) -> Census {
        self.take_census()
    }

    fn status_with(&self, hosts: &[HostId]) -> Status {
        self.status_of(Some(hosts))
    }

    fn members(&self) -> Vec<Arc<Member>> {
        self.roster.members()
    }
}
