//! A recorder for the `metrics` facade that keeps all that it is told.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

#[derive(Clone, Debug, PartialEq)]
pub struct Description {
    pub kind: &'static str,
    pub unit: Option<Unit>,
    pub meaning: String,
}

#[derive(Default)]
pub struct Tape {
    pub descriptions: Mutex<BTreeMap<String, Description>>,
    /// By `name{label=value,...}`.
    pub series: Mutex<BTreeMap<String, Arc<Values>>>,
}

#[derive(Default)]
pub struct Values(Mutex<Vec<f64>>);

impl Tape {
    pub fn values(&self, series: &str) -> Vec<f64> {
        let all = self.series.lock().unwrap();
        all.get(series).expect(series).0.lock().unwrap().clone()
    }

    fn describe(&self, name: KeyName, kind: &'static str, unit: Option<Unit>, meaning: &str) {
        let description = Description {
            kind,
            unit,
            meaning: meaning.to_owned(),
        };
        (self.descriptions.lock().unwrap()).insert(name.as_str().to_owned(), description);
    }

    fn register(&self, key: &Key, kind: &str) -> Arc<Values> {
        if let Some(description) = self.descriptions.lock().unwrap().get(key.name()) {
            assert_eq!(description.kind, kind, "{key}");
        }
        let labels = key.labels().map(|l| format!("{}={}", l.key(), l.value()));
        let series = format!("{}{{{}}}", key.name(), labels.collect::<Vec<_>>().join(","));
        let mut all = self.series.lock().unwrap();
        all.entry(series).or_default().clone()
    }
}

impl Recorder for Tape {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, meaning: SharedString) {
        self.describe(name, "counter", unit, &meaning);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, meaning: SharedString) {
        self.describe(name, "gauge", unit, &meaning);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, meaning: SharedString) {
        self.describe(name, "timer", unit, &meaning);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        self.register(key, "counter").into()
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        self.register(key, "gauge").into()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        self.register(key, "timer").into()
    }
}

impl metrics::HistogramFn for Values {
    fn record(&self, value: f64) {
        self.0.lock().unwrap().push(value);
    }
}

impl metrics::CounterFn for Values {
    fn increment(&self, value: u64) {
        self.0.lock().unwrap().push(value as f64);
    }

    fn absolute(&self, _: u64) {
        unreachable!("a successor with the same name must add to the count");
    }
}

impl metrics::GaugeFn for Values {
    fn set(&self, value: f64) {
        self.0.lock().unwrap().push(value);
    }

    fn increment(&self, _: f64) {
        unreachable!("gauges are set, so that they cannot drift");
    }

    fn decrement(&self, value: f64) {
        self.increment(-value);
    }
}
