//! The balancers. Each keeps connections to the backends alive and shares them, adds
//! `X-Forwarded-For`, logs no requests and retries nothing.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use serde_json::json;
use system_tests::process::{Process, free_port};
use tempfile::TempDir;

use crate::backends::HEALTH_PATH;
use crate::{BE_THE_EXAMPLE, Options};

const ENVOY: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../target/envoy/envoy/_bin/envoy"
);

#[derive(Clone, Copy)]
pub enum Program<'a> {
    Example,
    /// The path of another build of the example.
    OtherBuild(&'a str),
    Haproxy,
    Envoy,
}

impl<'a> Program<'a> {
    /// Every build of the example.
    pub fn ours(options: &'a Options) -> impl Iterator<Item = Self> {
        let others = options.other_builds.iter();
        [Self::Example]
            .into_iter()
            .chain(others.map(|path| Self::OtherBuild(path)))
    }

    pub fn name(self) -> &'a str {
        match self {
            Self::Example => "http_balancer",
            Self::OtherBuild(path) => path,
            Self::Haproxy => "HAProxy",
            Self::Envoy => "Envoy",
        }
    }
}

/// A running balancer, killed when dropped.
pub struct Balancer<'a> {
    pub program: Program<'a>,
    pub port: u16,
    _process: Process,
    _directory: TempDir,
}

impl<'a> Balancer<'a> {
    pub fn start(program: Program<'a>, backends: &[String], threads: usize) -> Self {
        let port = free_port();
        let directory = tempfile::tempdir().expect("a directory can be made");
        let example = |path: &Path| {
            let mut command = Command::new(path);
            command.env(BE_THE_EXAMPLE, "1");
            command.args(["--listen", &format!("127.0.0.1:{port}"), "--retries", "0"]);
            command.args(["--threads", &threads.to_string()]);
            command.args(backends);
            command
        };
        let mut command = match program {
            Program::Example => example(&std::env::current_exe().expect("it has a path")),
            Program::OtherBuild(path) => example(path.as_ref()),
            Program::Haproxy => {
                let file = directory.path().join("haproxy.cfg");
                let text = haproxy_configuration(port, backends, threads) + "\n";
                std::fs::write(&file, text).expect("the file can be written");
                let mut command = Command::new("haproxy");
                command.args(["-db", "-f"]).arg(file);
                command
            }
            Program::Envoy => {
                let is_installed = Path::new(ENVOY).exists();
                assert!(is_installed, "run `scripts/install-servers --peers`");
                let mut command = Command::new(ENVOY);
                command.arg("--disable-hot-restart");
                command.args(["--concurrency", &threads.to_string()]);
                command.args(["--config-yaml", &envoy_configuration(port, backends)]);
                command
            }
        };
        let mut process = Process::start(&mut command, &directory.path().join("output"));
        process.wait_for_port(port);
        Self {
            program,
            port,
            _process: process,
            _directory: directory,
        }
    }
}

/// Least connections, with health checks that also watch the responses.
fn haproxy_configuration(port: u16, backends: &[String], threads: usize) -> String {
    let server = |(index, address)| format!("server s{index} {address} check observe layer7");
    let servers: Vec<_> = backends.iter().enumerate().map(server).collect();
    let servers = servers.join("\n");
    format!(
        "global
             nbthread {threads}
             maxconn 2000
         listen balancer
             bind 127.0.0.1:{port}
             mode http
             timeout connect 5s
             timeout client 30s
             timeout server 60s
             retries 0
             balance leastconn
             http-reuse always
             option forwardfor
             option httpchk GET {HEALTH_PATH}
             {servers}"
    )
}

/// Least request, with Envoy's default outlier detection.
fn envoy_configuration(port: u16, backends: &[String]) -> String {
    let at = |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
    let endpoint = |backend: &String| {
        let address: SocketAddr = backend.parse().expect("a backend has an address");
        json!({"endpoint": {"address": at(address.port())}})
    };
    let filter = |name: &str| format!("type.googleapis.com/envoy.extensions.filters.{name}");
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "backends"}});
    let manager = json!({
        "@type": filter("network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "balancer",
        "use_remote_address": true,
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [{"name": "router", "typed_config": {"@type": filter("http.router.v3.Router")}}],
    });
    let endpoints: Vec<_> = backends.iter().map(endpoint).collect();
    json!({"static_resources": {
        "listeners": [{
            "address": at(port),
            "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
        }],
        "clusters": [{
            "name": "backends",
            "lb_policy": "LEAST_REQUEST",
            "outlier_detection": {},
            "load_assignment": {"cluster_name": "backends", "endpoints": [{"lb_endpoints": endpoints}]},
        }],
    }})
    .to_string()
}
