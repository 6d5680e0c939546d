//! The balancers. Each keeps connections to the backends alive and shares them, adds
//! `X-Forwarded-For`, logs no requests and retries nothing.

use std::any::Any;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::json;
use system_tests::haproxy::Haproxy;
use system_tests::nginx::Nginx;
use system_tests::process::{Process, free_port};

use crate::BE_THE_EXAMPLE;
use crate::backends::HEALTH_PATH;

pub struct Balancer {
    pub name: &'static str,
    pub port: u16,
    _running: Box<dyn Any>,
}

impl Balancer {
    fn new(name: &'static str, port: u16, running: impl Any) -> Self {
        let _running = Box::new(running);
        Self {
            name,
            port,
            _running,
        }
    }

    pub fn example(backends: &[String], threads: usize) -> Self {
        let port = free_port();
        let log = tempfile::NamedTempFile::new().expect("a file can be made");
        let mut command = Command::new(std::env::current_exe().expect("this program has a path"));
        command.env(BE_THE_EXAMPLE, "1");
        command.args(["--listen", &format!("127.0.0.1:{port}"), "--retries", "0"]);
        command
            .args(["--threads", &threads.to_string()])
            .args(backends);
        let mut process = Process::start(&mut command, log.path());
        process.wait_for_port(port);
        Self::new("http_balancer", port, (process, log))
    }

    pub fn haproxy(backends: &[String], threads: usize) -> Self {
        let port = free_port();
        let server = |(index, address)| format!("server s{index} {address} check observe layer7");
        let servers: Vec<_> = backends.iter().enumerate().map(server).collect();
        let servers = servers.join("\n");
        let configuration = format!(
            "global
                 nbthread {threads}
                 maxconn 400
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
        );
        Self::new("HAProxy", port, Haproxy::start(port, &configuration))
    }

    /// Least request, with Envoy's default outlier detection.
    pub fn envoy(backends: &[String], threads: usize) -> Self {
        let port = free_port();
        let at =
            |port: u16| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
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
        let configuration = json!({"static_resources": {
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
        }});
        let log = tempfile::NamedTempFile::new().expect("a file can be made");
        let mut command = Command::new("envoy");
        command.args([
            "--disable-hot-restart",
            "--concurrency",
            &threads.to_string(),
        ]);
        command.args(["--config-yaml", &configuration.to_string()]);
        let mut process = Process::start(&mut command, log.path());
        process.wait_for_port(port);
        Self::new("Envoy", port, (process, log))
    }

    pub fn nginx(backends: &[String], threads: usize) -> Self {
        let port = free_port();
        let servers = backends.join("; server ");
        let http = format!(
            "upstream backends {{
                 zone backends 1m; least_conn; server {servers};
                 keepalive 256; keepalive_requests 100000000;
             }}
             server {{
                 listen 127.0.0.1:{port} reuseport;
                 keepalive_requests 100000000;
                 location / {{
                     proxy_pass http://backends;
                     proxy_http_version 1.1;
                     proxy_set_header Connection '';
                     proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
                     proxy_next_upstream off;
                 }}
             }}"
        );
        Self::new(
            "nginx",
            port,
            Nginx::with_workers(threads, port, &http, &[]),
        )
    }
}
