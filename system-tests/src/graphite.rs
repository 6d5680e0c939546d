//! Carbon and graphite-web, keeping one point a second.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::process::{Process, free_port};
use crate::prometheus::{Series, get_json};

/// Both servers, stopped when dropped.
pub struct Graphite {
    _carbon: Process,
    _web: Process,
    carbon_port: u16,
    web_port: u16,
    _folder: TempDir,
}

impl Graphite {
    pub fn start() -> Self {
        let folder = tempfile::tempdir().expect("a folder can be made");
        let file = |name| folder.path().join(name);
        let write = |name, text: &str| std::fs::write(file(name), text).expect("a file is written");
        let root = folder.path().display();
        let (carbon_port, cache_port, web_port) = (free_port(), free_port(), free_port());
        std::fs::create_dir(file("whisper")).expect("a folder can be made");
        write(
            "storage-schemas.conf",
            "[all]\npattern = .*\nretentions = 1s:20m\n",
        );
        let carbon_config = format!(
            "[cache]\nSTORAGE_DIR = {root}\nENABLE_TAGS = False\nCARBON_METRIC_INTERVAL = 0\n\
             LINE_RECEIVER_INTERFACE = 127.0.0.1\nLINE_RECEIVER_PORT = {carbon_port}\n\
             CACHE_QUERY_INTERFACE = 127.0.0.1\nCACHE_QUERY_PORT = {cache_port}\n\
             PICKLE_RECEIVER_PORT = 0\nMAX_UPDATES_PER_SECOND = inf\nLOG_UPDATES = False\n"
        );
        write("carbon.conf", &carbon_config);
        let web_config = format!(
            "SECRET_KEY = 'test'\nTIME_ZONE = 'UTC'\nLOG_ROTATION = False\n\
             CONF_DIR = STORAGE_DIR = LOG_DIR = '{root}'\n\
             CARBONLINK_HOSTS = ['127.0.0.1:{cache_port}']\n\
             CARBONLINK_TIMEOUT = FIND_TIMEOUT = FETCH_TIMEOUT = 30\n"
        );
        write("test_settings.py", &web_config);

        let mut carbon = Command::new("carbon-cache");
        carbon.arg(format!("--config={root}/carbon.conf"));
        let mut carbon = Process::start(carbon.args(["--nodaemon", "start"]), &file("carbon.log"));
        let manage = |arguments: &[&str]| {
            let mut command = Command::new("graphite-manage");
            command.args(arguments).env("PYTHONPATH", folder.path());
            command.env("GRAPHITE_SETTINGS_MODULE", "test_settings");
            command
        };
        let migrated = manage(&["migrate"]).output();
        let migrated = migrated.expect("graphite-manage starts (scripts/test installs it)");
        assert!(migrated.status.success(), "{migrated:?}");
        let mut web = manage(&["runserver", "--noreload", &format!("127.0.0.1:{web_port}")]);
        let mut web = Process::start(&mut web, &file("web.log"));
        carbon.wait_for_port(carbon_port);
        web.wait_for_port(web_port);
        Self {
            _carbon: carbon,
            _web: web,
            carbon_port,
            web_port,
            _folder: folder,
        }
    }

    /// Where carbon takes lines, on loopback.
    pub fn carbon_port(&self) -> u16 {
        self.carbon_port
    }

    /// Evaluates a target over the last five minutes. Points with no value are left out.
    pub fn render(&self, target: &str) -> Series {
        let query = [("target", target), ("from", "-5min"), ("format", "json")];
        let reply = get_json(self.web_port, "/render", &query);
        let read = |series: &Value| {
            let points = series["datapoints"].as_array().into_iter().flatten();
            let name = series["target"].as_str().unwrap_or_default().to_owned();
            (name, points.filter_map(|point| point[0].as_f64()).collect())
        };
        reply.as_array().into_iter().flatten().map(read).collect()
    }

    /// The last parts of the paths that match `pattern`, as a Grafana variable lists them.
    pub fn find(&self, pattern: &str) -> Vec<String> {
        let reply = get_json(self.web_port, "/metrics/find", &[("query", pattern)]);
        let nodes = reply.as_array().into_iter().flatten();
        (nodes.filter_map(|node| node["text"].as_str().map(str::to_owned))).collect()
    }
}
