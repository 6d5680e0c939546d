//! Turns one service's points into calls on a cadence client.

use std::sync::Arc;

use cadence::ext::{MetricBackend, MetricValue, ToTimerValue};
use cadence::{Counted, Gauged, MetricBuilder, MetricResult, StatsdClient, Timed};

use super::collector::Collector;
use super::{Route, Statsd, endpoint, names};
use crate::telemetry::catalog::{Kind, Unit};
use crate::telemetry::point::Point;
use crate::values::address::Address;
use crate::values::config::ConfigError;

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
    constant_tags: Vec<String>,
}

impl Sender {
    pub(in crate::telemetry) fn new(
        settings: &Statsd,
        instance: Option<&str>,
        service: &str,
    ) -> Result<Self, ConfigError> {
        let (client, collector) = match &settings.route {
            Route::Client(client) => (client.clone(), None),
            Route::Address(text) => {
                let collector = open(text)?;
                let client = StatsdClient::from_sink("", collector.clone());
                (Arc::new(client), Some(collector))
            }
        };
        let mut constant_tags = Vec::new();
        for (key, value) in &settings.constant_tags {
            if key.trim().is_empty() {
                return Err(ConfigError::setting("tag", "given a key", key));
            }
            constant_tags.push(names::constant_tag(key, value));
        }
        let mut prefix = match settings.prefix.trim_end_matches('.') {
            "" => String::new(),
            prefix => names::path(prefix) + ".",
        };
        match instance {
            Some(name) if settings.tags => {
                constant_tags.push(names::constant_tag("instance", name))
            }
            Some(name) => prefix += &format!("{}.", names::instance(name)),
            None => {}
        }
        prefix += &format!("service.{}.", names::path(service));
        Ok(Self {
            client,
            collector,
            prefix,
            tags: settings.tags,
            constant_tags,
        })
    }

    /// How `address` appears in this sender's lines.
    pub(in crate::telemetry) fn host_name(&self, address: &Address) -> String {
        if self.tags {
            names::tag(address)
        } else {
            names::node(address)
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
            Kind::Counter => self.send_line(self.client.count_with_tags(&key, value as u64), tag),
            Kind::Gauge => self.send_line(self.client.gauge_with_tags(&key, value), tag),
            Kind::Timer => match self.client.time_with_tags(&key, Fraction(value)) {
                line if point.events > 1 => {
                    self.send_line(line.with_sampling_rate(rate_for(point.events)), tag)
                }
                line => self.send_line(line, tag),
            },
        }
    }

    fn send_line<'a, T>(&'a self, line: MetricBuilder<'a, '_, T>, address: Option<&'a str>)
    where
        T: cadence::Metric + From<String>,
    {
        let line = (self.constant_tags.iter()).fold(line, |line, tag| line.with_tag_value(tag));
        match address {
            // Not `host`, which DogStatsD takes as the machine that sent the metric.
            Some(address) => line.with_tag("address", address).send(),
            None => line.send(),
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
    let address = endpoint::parse(text).map_err(|error| refuse(error.to_string()))?;
    Collector::new(address).map_err(|error| refuse(error.to_string()))
}

/// The sample rate that stands for `events`, even at a receiver that rounds its inverse down.
fn rate_for(events: u64) -> f64 {
    let rate = 1.0 / events as f64;
    if 1.0 / rate < events as f64 {
        rate.next_down()
    } else {
        rate
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_rate_read_back_and_truncated_gives_the_events() {
        for events in 1..200_000 {
            let rate: f64 = super::rate_for(events).to_string().parse().unwrap();
            assert_eq!((1.0 / rate) as u64, events);
        }
    }
}
