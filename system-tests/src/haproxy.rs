//! An HAProxy to compare with.

use std::process::Command;

use tempfile::TempDir;

use crate::process::Process;

/// A running HAProxy, killed when dropped.
pub struct Haproxy {
    _process: Process,
    _directory: TempDir,
}

impl Haproxy {
    /// Starts it with `configuration`, which must listen on the loopback `port`.
    pub fn start(port: u16, configuration: &str) -> Self {
        let directory = tempfile::tempdir().expect("a directory can be made");
        let file = directory.path().join("haproxy.cfg");
        std::fs::write(&file, format!("{configuration}\n")).expect("the file can be written");
        let mut command = Command::new("haproxy");
        command.args(["-db", "-f"]).arg(file);
        let mut process = Process::start(&mut command, &directory.path().join("output"));
        process.wait_for_port(port);
        Self {
            _process: process,
            _directory: directory,
        }
    }
}
