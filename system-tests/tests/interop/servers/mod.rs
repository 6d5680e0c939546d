//! Starts the scripts in this folder.

use std::path::{Path, PathBuf};
use std::process::Command;

use banditpool::driver::Tls;
use banditpool::http::{HttpDriver, Protocol};
use system_tests::process::{Process, free_port};
use tempfile::TempDir;

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/servers");
const PYTHON_PACKAGES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/python");
/// Debian's, which the packages are installed for.
const PYTHON: &str = "/usr/bin/python3";

/// A running script, killed when dropped.
pub struct Server {
    pub process: Process,
    pub address: String,
    certificate: Option<String>,
    _folder: TempDir,
}

impl Server {
    pub async fn grpcio() -> Self {
        Self::start(PYTHON, "grpcio_server.py", None, false).await
    }

    pub async fn grpcio_with_tls() -> Self {
        Self::start(PYTHON, "grpcio_server.py", None, true).await
    }

    pub async fn misbehaving(case: &'static str) -> Self {
        Self::start(PYTHON, "http2_server.py", Some(case), false).await
    }

    pub async fn node() -> Self {
        Self::start("node", "node_server.js", None, true).await
    }

    async fn start(program: &str, script: &str, case: Option<&str>, is_secure: bool) -> Self {
        let is_installed = Path::new(PYTHON_PACKAGES).join("grpc").exists();
        assert!(is_installed, "no grpcio; scripts/test installs it");
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        let mut command = Command::new(program);
        command.arg(PathBuf::from(SCRIPTS).join(script));
        command.arg(port.to_string()).args(case);
        command.env("PYTHONPATH", PYTHON_PACKAGES);
        let certificate = is_secure.then(|| {
            let identity = rcgen::generate_simple_self_signed(["api.test".to_owned()]).unwrap();
            let (certificate, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
            for (name, text) in [("certificate.pem", &certificate), ("key.pem", &key)] {
                std::fs::write(folder.path().join(name), text).unwrap();
                command.arg(folder.path().join(name));
            }
            certificate
        });
        let log = folder.path().join("log");
        let mut process = Process::start(&mut command, &log);
        let started = tokio::task::spawn_blocking(move || {
            let output = || std::fs::read_to_string(&log).unwrap_or_default();
            process.wait_until(|| output().lines().any(|line| line == "ready"));
            process
        });
        Self {
            process: started.await.unwrap(),
            address: format!("127.0.0.1:{port}"),
            certificate,
            _folder: folder,
        }
    }

    /// A driver with its defaults, which agrees on HTTP/2 with this server.
    pub fn driver(&self) -> HttpDriver {
        match &self.certificate {
            Some(root) => {
                let driver = HttpDriver::new("https://api.test").unwrap();
                driver.tls(Tls::with_roots(root).unwrap())
            }
            None => (HttpDriver::new("http://api.test").unwrap()).protocol(Protocol::Http2),
        }
    }

    /// The lines that it has printed which start so.
    pub fn printed(&self, start: &str) -> Vec<String> {
        let output = self.process.output();
        let lines = output.lines().filter(|line| line.starts_with(start));
        lines.map(str::to_owned).collect()
    }
}
