//! Metrics for whatever recorder is installed in the `metrics` facade.
//!
//! No handle is kept between flushes, so a recorder may be installed after the service is built,
//! and may forget series that have gone quiet.

use std::sync::Arc;

use metrics::{Key, Label, Level, Metadata};

use super::catalog::{self, Kind, Unit};
use super::point::Point;
use crate::address::Address;

const METADATA: Metadata<'_> = Metadata::new("banditpool", Level::INFO, Some(module_path!()));

pub(super) struct Facade {
    service: Arc<str>,
    labels: Arc<[Label]>,
}

impl Facade {
    pub(super) fn new(service: &str) -> Self {
        let service = Arc::<str>::from(service);
        let labels = Arc::from([Label::new("service", service.clone())]);
        Self { service, labels }
    }

    pub(super) fn host_labels(&self, address: &Address) -> Arc<[Label]> {
        Arc::from([
            Label::new("service", self.service.clone()),
            Label::new("address", address.to_string()),
        ])
    }

    pub(super) fn send(&self, point: &Point<'_>) {
        let labels = point.host.map_or(&self.labels, |host| &host.labels);
        let key = Key::from_shared_labels(point.metric.facade, labels.clone());
        let value = point.value;
        metrics::with_recorder(|recorder| match point.metric.kind {
            Kind::Counter => (recorder.register_counter(&key, &METADATA)).increment(value as u64),
            Kind::Gauge => recorder.register_gauge(&key, &METADATA).set(value),
            // Once a sample, not once an event: recorders would pay for each repeat.
            Kind::Timer => recorder.register_histogram(&key, &METADATA).record(value),
        });
    }
}

/// Tells the recorder every metric's unit and meaning.
pub(super) fn describe() {
    metrics::with_recorder(|recorder| {
        for metric in catalog::ALL {
            let unit = Some(match metric.unit {
                Unit::Count => metrics::Unit::Count,
                Unit::Time => metrics::Unit::Seconds,
                Unit::Score => metrics::Unit::Percent,
            });
            let (name, meaning) = (metric.facade.into(), metric.meaning.into());
            match metric.kind {
                Kind::Counter => recorder.describe_counter(name, unit, meaning),
                Kind::Gauge => recorder.describe_gauge(name, unit, meaning),
                Kind::Timer => recorder.describe_histogram(name, unit, meaning),
            }
        }
    });
}
