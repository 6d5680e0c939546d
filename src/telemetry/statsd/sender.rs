//! Turns one service's points into calls on a cadence client.

use std::sync::Arc;

use cadence::ext::{MetricBackend, MetricValue, ToTimerValue};
use cadence::{Counted, Gauged, MetricBuilder, MetricResult, StatsdClient, Timed};

use super::collector::Collector;
use super::{Route, Statsd, names};
use crate::address::Address;
use crate::config::ConfigError;
use crate::telemetry::catalog::{Kind, Unit};
use crate::telemetry::point::Point;

/// Cadence's own timer values are whole milliseconds.
struct Fraction(f64);

impl ToTimerValue for Fraction {
    fn try_to_value(self) -> MetricResult<MetricValue> {
        Ok(MetricValue::Float(self.0))
    }
}

pub(in crate::telemetry) struct Sender {
    client: Arc<StatsdClient>,
    /// `None` with a client of the user's.
    collector: Option<Collector>,
    /// Ends with `service.<name>.`.
    prefix: String,
    tags: bool,
}

impl Sender {
    pub(in crate::telemetry) fn new(settings: &Statsd, service: &str) -> Result<Self, ConfigError> {
        let (client, collector) = match &settings.route {
            Route::Client(client) => (client.clone(), None),
            Route::Address(text) => {
                let collector = open(text)?;
                let client = StatsdClient::from_sink("", collector.clone());
                (Arc::new(client), Some(collector))
            }
        };
        let service = names::path(service);
        let prefix = match settings.prefix.trim_end_matches('.') {
            "" => format!("service.{service}."),
            prefix => format!("{}.service.{service}.", names::path(prefix)),
        };
        Ok(Self {
            client,
            collector,
            prefix,
            tags: settings.tags,
        })
    }

    /// How `address` appears in this sender's lines.
    pub(in crate::telemetry) fn host_name(&self, address: &Address) -> String {
        match self.tags {
            true => names::tag(address),
            false => names::node(address),
        }
    }

    pub(in crate::telemetry) fn send(&self, point: &Point<'_>) {
        let (prefix, name) = (self.prefix.as_str(), point.metric.statsd);
        let (key, tag) = match point.host.map(|host| host.statsd.as_str()) {
            None => ([prefix, name].concat(), None),
            Some(host) if self.tags => ([prefix, "host.", name].concat(), Some(host)),
            Some(host) => ([prefix, "host.", host, ".", name].concat(), None),
        };
        // Rounded, so that floating-point noise does not fill the packets.
        let value = match point.metric.unit {
            Unit::Count => point.value,
            Unit::Time => (point.value * 1e9).round() / 1e6,
            Unit::Score => (point.value * 1e4).round() / 1e2,
        };
        match point.metric.kind {
            Kind::Counter => send(self.client.count_with_tags(&key, value as u64), tag),
            Kind::Gauge => send(self.client.gauge_with_tags(&key, value), tag),
            Kind::Timer => match self.client.time_with_tags(&key, Fraction(value)) {
                line if point.rate < 1.0 => send(line.with_sampling_rate(point.rate), tag),
                line => send(line, tag),
            },
        }
    }

    pub(in crate::telemetry) fn flush(&self) {
        if let Err(error) = self.client.flush() {
            self.client.consume_error(error);
        }
    }

    /// Gives what has been flushed a moment to leave.
    pub(in crate::telemetry) async fn settle(&self) {
        if let Some(collector) = &self.collector {
            collector.settle().await;
        }
    }
}

fn open(text: &str) -> Result<Collector, ConfigError> {
    let refuse = |why: String| ConfigError::Setting {
        setting: "statsd",
        valid: "a collector's address, such as 127.0.0.1:8125".to_owned(),
        value: format!("this ({why})"),
    };
    let address = text.parse::<Address>();
    let address = address.map_err(|error| refuse(error.to_string()))?;
    Collector::new(address).map_err(|error| refuse(error.to_string()))
}

fn send<'a, T>(line: MetricBuilder<'a, '_, T>, address: Option<&'a str>)
where
    T: cadence::Metric + From<String>,
{
    match address {
        // Not `host`, which DogStatsD takes as the machine that sent the metric.
        Some(address) => line.with_tag("address", address).send(),
        None => line.send(),
    }
}
