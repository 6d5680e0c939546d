//! Reads a dashboard's queries as Grafana would send them, and judges what they show.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;
use system_tests::prometheus::Series;

use crate::incident::{HEDGES, Incident, RETRIES, SLOW_REPLY, Tally};

pub fn path(file: &str) -> PathBuf {
    (Path::new(env!("CARGO_MANIFEST_DIR")).join("../dashboards")).join(file)
}

/// A JSON file of dashboards/, with its variables filled in.
pub fn read(file: &str, variables: &[(&str, &str)]) -> Value {
    let text = std::fs::read_to_string(path(file)).unwrap();
    let fill = |text: String, (name, value): &(&str, &str)| text.replace(name, value);
    serde_json::from_str(&variables.iter().fold(text, fill)).unwrap()
}

pub fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub fn variable<'a>(dashboard: &'a Value, name: &str, field: &str) -> &'a str {
    let found = list(&dashboard["templating"]["list"]).find(|item| item["name"] == name);
    found.unwrap()[field].as_str().unwrap()
}

/// What each query of each panel gave, by the panel's title.
pub struct Panels(pub BTreeMap<String, Vec<Series>>);

impl Panels {
    /// Runs every query, and checks that each gives data.
    pub fn query(dashboard: &Value, run: impl Fn(&Value) -> Series) -> Self {
        let panels = list(&dashboard["panels"]).filter(|panel| panel["type"] != "row");
        let results = panels.map(|panel| {
            let results: Vec<_> = list(&panel["targets"]).map(&run).collect();
            let has_data = |series: &Series| series.values().any(|values| !values.is_empty());
            let is_full = !results.is_empty() && results.iter().all(has_data);
            assert!(is_full, "{}: {results:?}", panel["title"]);
            (panel["title"].as_str().unwrap().to_owned(), results)
        });
        Self(results.collect())
    }

    /// The only series of a panel's query.
    pub fn single(&self, title: &str, query: usize) -> &[f64] {
        let series = &self.0[title][query];
        assert_eq!(series.len(), 1, "{title}: {series:?}");
        series.values().next().unwrap()
    }

    /// Checks the panels against what happened.
    pub fn judge(&self, incident: &Incident, tally: &Tally, reading: &Reading) {
        let by_host = |title: &str, address: &str| {
            let series = &self.0[title][0];
            (series.get((reading.host_name)(address).as_str()))
                .unwrap_or_else(|| panic!("{title} lacks {address}: {series:?}"))
        };
        let last = |values: &[f64]| *values.last().unwrap();
        let most = |values: &[f64]| values.iter().copied().fold(0.0, f64::max);
        let adds_up = |title: &str, rates: &[f64], expected: f64| {
            let total = (reading.total)(rates);
            let is_near = (total - expected).abs() <= expected * reading.tolerance;
            assert!(is_near, "{title} adds up to {total}, not {expected}");
        };

        let requests = tally.requests.values().sum();
        for (title, query, expected) in [
            ("Requests", 0, requests),
            ("Failures", 0, tally.failures.values().sum()),
            ("Gets and releases", 0, requests),
            ("Gets and releases", 1, requests),
            ("Failed gets and connections", 0, 0.0),
            ("Goodput", 0, requests),
            (
                "Goodput",
                1,
                requests - tally.failures.values().sum::<f64>() - HEDGES,
            ),
            ("Shedding and timeouts", 3, 0.0),
            ("Failed calls", 2, HEDGES),
            ("Retries and hedges", 0, RETRIES),
            ("Retries and hedges", 1, HEDGES),
        ] {
            adds_up(title, self.single(title, query), expected);
        }
        for (title, counts) in [
            ("Requests by host", &tally.requests),
            ("Failures by host", &tally.failures),
        ] {
            for (address, &expected) in counts {
                adds_up(title, by_host(title, address), expected);
            }
        }
        let title = "Ejections by host";
        adds_up(title, by_host(title, &incident.failing), 1.0);

        for (address, state) in [
            (&incident.well, 1.0),
            (&incident.failing, 3.0),
            (&incident.refusing, 4.0),
            (&incident.unhealthy, 5.0),
        ] {
            assert_eq!(last(by_host("State", address)), state, "{address}");
        }
        assert_eq!(last(self.single("Hosts up", 0)), 3.0);
        assert_eq!(last(self.single("Hosts out", 0)), 3.0);
        assert_eq!(last(by_host("Score", &incident.failing)), 0.0);
        assert!((50.0..=100.0).contains(&last(by_host("Score", &incident.well))));
        let slowest = most(by_host("Latency", &incident.slow)) * reading.seconds_per_unit;
        assert!((SLOW_REPLY.as_secs_f64() / 4.0..30.0).contains(&slowest));
        let share = |address| most(by_host("Share of traffic", address));
        assert!((10.0..=100.0).contains(&share(&incident.well)));
        assert_eq!(share(&incident.refusing), 0.0);
        assert!((1.0..=24.0).contains(&most(self.single("Waiting now", 0))));
        assert!(most(self.single("Discovery errors", 0)) > 0.0);
        for title in ["State", "Latency", "Score", "In flight by host"] {
            let (gone, kept) = (
                by_host(title, &incident.leaving),
                by_host(title, &incident.well),
            );
            assert!(
                gone.len() < kept.len(),
                "{title} still shows a removed host"
            );
        }
    }
}

/// How one store's answers are to be read.
pub struct Reading {
    pub host_name: fn(&str) -> String,
    /// The number of events that a series of rates stands for.
    pub total: fn(&[f64]) -> f64,
    /// As a share of the expected total.
    pub tolerance: f64,
    pub seconds_per_unit: f64,
}
