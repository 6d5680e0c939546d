//! Prometheus, scraping loopback targets five times a second.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::SystemTime;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Process, free_port};

/// The values of each series that a query gave, oldest first, by the series' name.
pub type Series = BTreeMap<String, Vec<f64>>;

/// A server, stopped when dropped.
pub struct Prometheus {
    process: Process,
    port: u16,
    started_at: f64,
    _folder: TempDir,
}

impl Prometheus {
    /// Starts a server with the alert rules in `rules`, and blocks until it has scraped every target.
    pub fn start(target_ports: &[u16], rules: &Path) -> Self {
        let folder = tempfile::tempdir().expect("a folder can be made");
        let root = folder.path().display();
        let port = free_port();
        let targets = target_ports.iter().map(|port| format!("127.0.0.1:{port}"));
        let targets = json!([{"targets": targets.collect::<Vec<_>>()}]);
        let config = json!({
            "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
            "rule_files": [rules],
            "scrape_configs": [{"job_name": "test", "static_configs": targets}],
        });
        let written = std::fs::write(folder.path().join("config.yml"), config.to_string());
        written.expect("the config can be written");
        let mut command = Command::new("prometheus");
        command.args([
            format!("--config.file={root}/config.yml"),
            format!("--storage.tsdb.path={root}/data"),
            format!("--web.listen-address=127.0.0.1:{port}"),
        ]);
        let mut server = Self {
            process: Process::start(&mut command, &folder.path().join("log")),
            port,
            started_at: now(),
            _folder: folder,
        };
        server.wait_for(&format!("sum(up) == {}", target_ports.len()));
        server
    }

    /// Blocks until `query` gives a series.
    pub fn wait_for(&mut self, query: &str) {
        let port = self.port;
        self.process.wait_until(|| {
            let reply = try_get_json(port, "/api/v1/query", &[("query", query)]);
            reply.is_ok_and(|reply| reply["data"]["result"][0].is_object())
        });
    }

    /// Evaluates `query` over the server's life. Series are named by their label `label`, or
    /// by nothing if they lack it, and points that are not numbers are left out.
    pub fn range(&self, query: &str, label: &str) -> Series {
        let (start, end) = (self.started_at.to_string(), now().to_string());
        let span = [("start", &*start), ("end", &*end), ("step", "0.2")];
        let query = [&span[..], &[("query", query)]].concat();
        let reply = get_json(self.port, "/api/v1/query_range", &query);
        let read = |series: &Value| {
            let points = series["values"].as_array().into_iter().flatten();
            let values = points.filter_map(|point| point[1].as_str()?.parse::<f64>().ok());
            let name = series["metric"][label].as_str().unwrap_or_default();
            (name.to_owned(), values.filter(|v| v.is_finite()).collect())
        };
        let result = reply["data"]["result"].as_array();
        result.into_iter().flatten().map(read).collect()
    }

    /// The `data` of an endpoint under `/api/v1/`.
    pub fn api(&self, endpoint: &str, query: &[(&str, &str)]) -> Value {
        get_json(self.port, &format!("/api/v1/{endpoint}"), query)["data"].take()
    }
}

fn now() -> f64 {
    (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()).as_secs_f64()
}

/// Asks a loopback server for JSON, and panics on any other reply.
pub fn get_json(port: u16, path: &str, query: &[(&str, &str)]) -> Value {
    try_get_json(port, path, query).unwrap_or_else(|reply| panic!("{path} {query:?}: {reply}"))
}

fn try_get_json(port: u16, path: &str, query: &[(&str, &str)]) -> Result<Value, String> {
    let mut curl = Command::new("curl");
    curl.args(["-qsSG", "--fail-with-body", "--noproxy", "*", "-m", "60"]);
    for (name, value) in query {
        curl.args(["--data-urlencode", &format!("{name}={value}")]);
    }
    let output = curl.arg(format!("http://127.0.0.1:{port}{path}")).output();
    let output = output.expect("curl starts (scripts/test installs it)");
    let reply = serde_json::from_slice(&output.stdout).ok();
    (reply.filter(|_| output.status.success()))
        .ok_or_else(|| String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into())
}
