//! The receivers of a service's metrics, as one.

use super::catalog::Metric;
use super::facade::Facade;
use super::point::{HostNames, Point};
use super::statsd::Sender;
use crate::values::address::Address;

pub(super) struct Sinks {
    pub(super) statsd: Option<Sender>,
    pub(super) facade: Facade,
}

impl Sinks {
    pub(super) fn names(&self, address: &Address) -> HostNames {
        let statsd = self.statsd.as_ref().map(|statsd| statsd.host_name(address));
        HostNames {
            statsd: statsd.unwrap_or_default(),
            labels: self.facade.host_labels(address),
        }
    }

    pub(super) fn gauge(&self, metric: &'static Metric, host: Option<&HostNames>, value: f64) {
        self.send(&Point::exact(metric, host, value));
    }

    /// Sends how far a counter has grown from `sent` to `total`.
    pub(super) fn counter(
        &self,
        metric: &'static Metric,
        host: Option<&HostNames>,
        sent: &mut Option<u64>,
        total: u64,
    ) {
        let before = sent.replace(total);
        let growth = total.saturating_sub(before.unwrap_or(0));
        let point = Point::exact(metric, host, growth as f64);
        // Statsd needs a zero only once, to start the series. A recorder may drop a quiet one.
        if growth > 0 || before.is_none() {
            self.send(&point)
        } else {
            self.facade.send(&point)
        }
    }

    pub(super) fn send(&self, point: &Point<'_>) {
        if let Some(statsd) = &self.statsd {
            statsd.send(point);
        }
        self.facade.send(point);
    }
}
