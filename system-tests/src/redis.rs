//! Redis servers.

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Process, free_port};

/// A running server, killed when dropped.
pub struct Redis {
    process: Process,
    port: u16,
    settings: Vec<String>,
    home: TempDir,
}

impl Redis {
    /// Starts a server with these further lines of configuration, in which `PORT` stands
    /// for its port.
    pub fn start(settings: &[&str]) -> Self {
        let (home, port) = (
            TempDir::new().expect("a directory can be made"),
            free_port(),
        );
        let basics = [
            "bind 127.0.0.1",
            "port PORT",
            "save ''",
            "unixsocket redis.sock",
        ];
        let lines = basics
            .iter()
            .chain(&["repl-diskless-sync-delay 0"])
            .chain(settings);
        let settings: Vec<_> = lines
            .map(|line| line.replace("PORT", &port.to_string()))
            .collect();
        Self {
            process: launch(&home, &settings),
            port,
            settings,
            home,
        }
    }

    /// Starts the server again, with the data of its last `SAVE`.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.home, &self.settings);
    }

    /// The server's process, to kill or signal.
    pub fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// `127.0.0.1:port`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// The path of its Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.home.path().join("redis.sock")
    }

    /// Runs a command through redis-cli, and returns what it printed.
    pub fn cli(&self, words: &[&str]) -> String {
        let output = Command::new("redis-cli")
            .arg("-s")
            .arg(self.socket())
            .args(words)
            .output();
        let output = output.expect("redis-cli runs (scripts/test installs it)");
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }
}

fn launch(home: &TempDir, settings: &[String]) -> Process {
    let (config, log) = (home.path().join("redis.conf"), home.path().join("log"));
    std::fs::write(&config, settings.join("\n")).expect("the configuration can be written");
    let mut command = Command::new("redis-server");
    let mut process = Process::start(command.arg(config).current_dir(home.path()), &log);
    process.wait_until(|| {
        std::fs::read_to_string(&log).is_ok_and(|log| log.contains("Ready to accept"))
    });
    process
}
