//! An nginx, a proxy in front of it, and a certificate for both.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use banditpool::proxy::Proxy;
use system_tests::nginx::Nginx;
use system_tests::process::free_port;
use tempfile::NamedTempFile;
use tokio::runtime::Runtime;

pub struct Site {
    pub http: String,
    pub https: String,
    pub port: u16,
    pub cert_file: NamedTempFile,
    cert: String,
    key: String,
    runtime: Runtime,
    _nginx: Nginx,
}

impl Site {
    /// `/` tells the source address, protocol, `Via` and credentials that nginx saw.
    pub fn start() -> Self {
        let made =
            rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap();
        let (cert, key) = (made.cert.pem(), made.signing_key.serialize_pem());
        let (port, tls_port) = (free_port(), free_port());
        let server = format!(
            r#"server {{
                listen 127.0.0.1:{port};
                listen 127.0.0.1:{tls_port} ssl http2;
                ssl_certificate cert.pem;
                ssl_certificate_key key.pem;
                location / {{ return 200 "$remote_addr $server_protocol [$http_via] [$http_proxy_authorization]"; }}
                location /count {{ return 200 "$connection_requests "; }}
                location /page {{
                    default_type text/html;
                    return 200 "<body><script src=/script></script>";
                }}
                location /script {{
                    default_type text/javascript;
                    return 200 "document.body.append('$remote_addr [$http_via]')";
                }}
            }}"#
        );
        let cert_file = NamedTempFile::new().unwrap();
        std::fs::write(&cert_file, &cert).unwrap();
        Self {
            _nginx: Nginx::start(port, &server, &[("cert.pem", &cert), ("key.pem", &key)]),
            http: format!("http://localhost:{port}"),
            https: format!("https://localhost:{tls_port}"),
            runtime: Runtime::new().unwrap(),
            port,
            cert_file,
            cert,
            key,
        }
    }

    /// Serves a proxy that knows no name but `localhost`.
    pub fn proxy(&self, directives: &str, is_tls: bool) -> (Proxy, SocketAddr) {
        let file = format!("forwardproxy {{\nallow 127.0.0.1\n{directives}\n}}");
        let mut builder = Proxy::builder()
            .caddyfile(file)
            .unwrap()
            .lookup(|name| async move {
                Ok(Vec::from_iter(
                    (name == "localhost").then_some(Ipv4Addr::LOCALHOST.into()),
                ))
            });
        if is_tls {
            builder = builder.tls(&self.cert, &self.key);
        }
        let proxy = builder.build().unwrap();
        let listener = self
            .runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let (address, server) = (listener.local_addr().unwrap(), proxy.clone());
        self.runtime
            .spawn(async move { server.serve(listener, std::future::pending()).await });
        (proxy, address)
    }

    /// What curl prints, or its error. It reads no proxy setting from the environment.
    pub fn curl(&self, arguments: &str) -> Result<String, String> {
        let output = Command::new("curl")
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| name == "PATH"))
            .args([
                "--disable",
                "--silent",
                "--show-error",
                "--fail",
                "--max-time",
                "30",
            ])
            .args(["--cacert".as_ref(), self.cert_file.path()])
            .args(["--proxy-cacert".as_ref(), self.cert_file.path()])
            .args(arguments.split_whitespace())
            .output()
            .expect("curl starts (scripts/test installs it)");
        match output.status.success() {
            true => Ok(String::from_utf8(output.stdout).unwrap()),
            false => Err(String::from_utf8(output.stderr).unwrap()),
        }
    }
}
