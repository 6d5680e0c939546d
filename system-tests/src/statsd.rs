//! Etsy's statsd daemon, from npm.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Process, free_port};

/// A backend that prints the figures of each flush as one line of JSON.
const BACKEND: &str = r#"
exports.init = (started, config, events) => {
  events.on("flush", (time, { counters, gauges, timer_data }) =>
    console.log("flush " + JSON.stringify({ counters, gauges, timers: timer_data })));
  return true;
};
"#;

/// A daemon that flushes once a second, stopped when dropped.
pub struct Statsd {
    process: Process,
    port: u16,
    folder: TempDir,
}

/// What the daemon has worked out over all its flushes.
#[derive(Debug, Default)]
pub struct Totals {
    pub counters: BTreeMap<String, f64>,
    /// The latest value of each.
    pub gauges: BTreeMap<String, f64>,
    /// The events that each timer's samples stand for.
    pub timer_counts: BTreeMap<String, f64>,
    /// The least value of each timer.
    pub timer_minima: BTreeMap<String, f64>,
}

impl Statsd {
    /// Starts a daemon that also forwards to carbon, if given its loopback port.
    pub fn start(carbon_port: Option<u16>) -> Self {
        let program = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../target/npm/node_modules/statsd/stats.js");
        assert!(program.exists(), "no {program:?}; scripts/test installs it");
        let folder = tempfile::tempdir().expect("a folder can be made");
        let file = |name| folder.path().join(name);
        let (port, admin_port) = (free_port(), free_port());
        let mut backends = vec![json!(file("backend.js"))];
        backends.extend(carbon_port.map(|_| json!("./backends/graphite")));
        let config = json!({
            "address": "127.0.0.1", "port": port,
            "mgmt_address": "127.0.0.1", "mgmt_port": admin_port,
            "graphiteHost": "127.0.0.1", "graphitePort": carbon_port,
            "flushInterval": 1000, "backends": backends,
        });
        std::fs::write(file("backend.js"), BACKEND).expect("the backend can be written");
        std::fs::write(file("config.js"), config.to_string()).expect("the config can be written");
        let mut command = Command::new("node");
        command.arg(program).arg(file("config.js"));
        let mut process = Process::start(&mut command, &file("log"));
        // It binds its UDP port first.
        process.wait_for_port(admin_port);
        Self {
            process,
            port,
            folder,
        }
    }

    /// Where it listens.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn flushes(&self) -> Vec<Value> {
        let output = self.process.output();
        let flushes = output
            .lines()
            .filter_map(|line| line.strip_prefix("flush "));
        // The last line may be half written.
        (flushes.filter_map(|line| serde_json::from_str(line).ok())).collect()
    }

    /// Blocks until all that was sent before the call has been flushed, and adds it up.
    pub fn totals(&mut self) -> Totals {
        // Datagrams on loopback are read in order, so this one comes after all the others.
        let mark = format!("mark.{}", self.flushes().len());
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").expect("a socket can be bound");
        let sent = socket.send_to(format!("{mark}:1|g").as_bytes(), self.address());
        sent.expect("the mark can be sent");
        let log = self.folder.path().join("log");
        let quoted = format!("\"{mark}\"");
        self.process.wait_until(|| {
            let output = std::fs::read_to_string(&log).unwrap_or_default();
            output.contains(&quoted) && output.ends_with('\n')
        });

        let mut totals = Totals::default();
        for flush in self.flushes() {
            let entries = |kind: &str| flush[kind].as_object().cloned().unwrap_or_default();
            let number = |value: &Value| value.as_f64().expect("statsd gives numbers");
            for (name, value) in entries("counters") {
                *totals.counters.entry(name).or_default() += number(&value);
            }
            for (name, value) in entries("gauges") {
                totals.gauges.insert(name, number(&value));
            }
            for (name, timer) in entries("timers") {
                if let Some(lower) = timer["lower"].as_f64() {
                    let least = totals.timer_minima.entry(name.clone()).or_insert(lower);
                    *least = least.min(lower);
                }
                *totals.timer_counts.entry(name).or_default() += number(&timer["count"]);
            }
        }
        totals
    }
}
