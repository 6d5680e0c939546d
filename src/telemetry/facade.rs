//! Metrics for whatever recorder is installed in the `metrics` facade, in version 0.25 or 0.24.
//!
//! No handle is kept between flushes, so a recorder may be installed after the service is built,
//! and may forget series that have gone quiet.

use std::sync::Arc;

use super::catalog::{self, Kind, Metric, Unit};
use super::opentelemetry;
use super::point::{Label, Point};
use super::settings::MetricSettings;
use crate::values::address::Address;

/// The calls into one version of the facade. The versions' types are alike, but distinct.
macro_rules! version {
    ($module:ident, $metrics:ident) => {
        mod $module {
            use $metrics::{Key, Level, Metadata, with_recorder};

            use super::{Kind, Label, Metric, Unit};

            const METADATA: Metadata<'_> =
                Metadata::new("banditpool", Level::INFO, Some(module_path!()));

            pub(super) fn record(name: &'static str, labels: &[Label], kind: Kind, value: f64) {
                let label = |(key, value): &Label| $metrics::Label::new(*key, value.clone());
                let key = Key::from_parts(name, labels.iter().map(label).collect::<Vec<_>>());
                with_recorder(|recorder| match kind {
                    Kind::Counter => {
                        (recorder.register_counter(&key, &METADATA)).increment(value as u64)
                    }
                    Kind::Gauge => recorder.register_gauge(&key, &METADATA).set(value),
                    // Once a sample, not once an event: recorders would pay for each repeat.
                    Kind::Timer => recorder.register_histogram(&key, &METADATA).record(value),
                });
            }

            pub(super) fn describe(name: &'static str, meaning: &'static str, like: &Metric) {
                let unit = Some(match like.unit {
                    Unit::Count => $metrics::Unit::Count,
                    Unit::Time => $metrics::Unit::Seconds,
                    Unit::Score => $metrics::Unit::Percent,
                });
                let (name, meaning) = (name.into(), meaning.into());
                with_recorder(|recorder| match like.kind {
                    Kind::Counter => recorder.describe_counter(name, unit, meaning),
                    Kind::Gauge => recorder.describe_gauge(name, unit, meaning),
                    Kind::Timer => recorder.describe_histogram(name, unit, meaning),
                });
            }
        }
    };
}

version!(current, metrics);
version!(previous, metrics_024);

pub(super) struct Facade {
    labels: Vec<Label>,
    /// `None` unless OpenTelemetry's names are sent as well.
    pool_labels: Option<Vec<Label>>,
}

impl Facade {
    pub(super) fn new(settings: &MetricSettings, service: &str) -> Self {
        let instance = (settings.instance.as_deref()).map(|name| ("instance", Arc::from(name)));
        let named = |key| {
            [(key, Arc::from(service))]
                .into_iter()
                .chain(instance.clone())
                .collect()
        };
        Self {
            labels: named("service"),
            pool_labels: (settings.opentelemetry).then(|| named(opentelemetry::POOL_NAME)),
        }
    }

    pub(super) fn host_labels(&self, address: &Address) -> Vec<Label> {
        [&self.labels[..], &[("address", address.as_str().into())]].concat()
    }

    pub(super) fn send(&self, point: &Point<'_>) {
        let record = |name, labels: &[Label]| {
            current::record(name, labels, point.metric.kind, point.value);
            previous::record(name, labels, point.metric.kind, point.value);
        };
        record(
            point.metric.facade,
            point.host.map_or(&self.labels, |host| &host.labels),
        );
        if let Some(labels) = &self.pool_labels {
            for alias in opentelemetry::aliases_of(point.metric) {
                let state = alias
                    .state
                    .map(|state| (opentelemetry::STATE, state.into()));
                record(alias.name, &[labels, state.as_slice()].concat());
            }
        }
    }

    /// Tells the recorder every metric's unit and meaning.
    pub(super) fn describe(&self) {
        let describe = |name, meaning, like| {
            current::describe(name, meaning, like);
            previous::describe(name, meaning, like);
        };
        for metric in catalog::ALL {
            describe(metric.facade, metric.meaning, metric);
            for alias in opentelemetry::aliases_of(metric).filter(|_| self.pool_labels.is_some()) {
                describe(alias.name, alias.meaning, metric);
            }
        }
    }
}
