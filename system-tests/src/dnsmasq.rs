//! A real dnsmasq on a loopback port. It has no upstream, and answers for `.test` alone.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use tempfile::TempDir;

use crate::namespace::Namespace;
use crate::process::{Process, free_port};

/// A running dnsmasq, killed when dropped.
pub struct Dnsmasq {
    process: Process,
    port: u16,
    folder: TempDir,
}

impl Dnsmasq {
    /// Starts it with `records`, which are lines of its configuration, such as
    /// `srv-host=_db._tcp.example.test,a.example.test,5432,0,10`.
    pub fn start(records: &str) -> Self {
        Self::start_at(free_port(), records)
    }

    /// Starts it on the port of DNS, which is free only in a namespace.
    pub fn start_as_the_systems(_: &Namespace, records: &str) -> Self {
        Self::start_at(53, records)
    }

    fn start_at(port: u16, records: &str) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let process = launch(&folder, port, records);
        Self {
            process,
            port,
            folder,
        }
    }

    /// Where it listens, by UDP and TCP.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// Starts it anew on the same port: it reads SRV records only as it starts.
    pub fn restart(&mut self, records: &str) {
        self.kill();
        self.process = launch(&self.folder, self.port, records);
    }

    /// Stops it.
    pub fn kill(&mut self) {
        self.process.kill();
    }
}

fn launch(folder: &TempDir, port: u16, records: &str) -> Process {
    let settings = format!(
        "port={port}\nlisten-address=127.0.0.1\nbind-interfaces\n\
         no-resolv\nno-poll\nno-hosts\nlocal=/test/\n{records}\n"
    );
    let file = folder.path().join("dnsmasq.conf");
    std::fs::write(&file, settings).expect("the configuration can be written");
    // Debian installs it outside an ordinary user's PATH.
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new("dnsmasq");
    // With --no-daemon it stays one process, even for TCP, and writes no pid file.
    command
        .env("PATH", path)
        .args(["--no-daemon", "--log-facility=-"]);
    command.arg(format!("--conf-file={}", file.display()));
    let mut process = Process::start(&mut command, &folder.path().join("log"));
    process.wait_for_port(port);
    process
}
