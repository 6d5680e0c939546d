//! Redis and Valkey servers, Sentinels, and twemproxy.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Process, free_port};

/// Which server program to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// Redis 6, from conda-forge.
    Redis6,
    /// The system's Redis, which is 7 on Debian 12.
    System,
    /// Valkey, from conda-forge.
    Valkey,
}

impl Version {
    /// All of them.
    pub const ALL: [Self; 3] = [Self::Redis6, Self::System, Self::Valkey];

    fn program(self) -> PathBuf {
        let conda = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/conda");
        match self {
            Self::Redis6 => conda.join("redis6/bin/redis-server"),
            Self::System => "redis-server".into(),
            Self::Valkey => conda.join("valkey/bin/valkey-server"),
        }
    }
}

/// A running server or Sentinel, killed when dropped.
pub struct Redis {
    process: Process,
    version: Version,
    port: u16,
    settings: Vec<String>,
    home: TempDir,
}

impl Redis {
    /// Starts a server with these further lines of configuration, in which `PORT` stands
    /// for its port.
    pub fn start(settings: &[&str]) -> Self {
        Self::start_version(Version::System, settings)
    }

    /// Starts a Sentinel that knows `primary` as `main`, and finds it down after 2 s.
    pub fn sentinel(version: Version, primary: &Self, quorum: u8, settings: &[&str]) -> Self {
        let monitor = format!("sentinel monitor main 127.0.0.1 {} {quorum}", primary.port);
        let basics = [
            &monitor,
            "sentinel down-after-milliseconds main 2000",
            "sentinel failover-timeout main 10000",
        ];
        Self::start_version(version, &[&basics, settings].concat())
    }

    /// Like [`start`](Self::start), with another program.
    pub fn start_version(version: Version, settings: &[&str]) -> Self {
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
            process: launch(version, &home, &settings),
            version,
            port,
            settings,
            home,
        }
    }

    /// Starts the server again, with the data of its last `SAVE`.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(self.version, &self.home, &self.settings);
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

    /// Whether it is a replica whose link to its primary is up.
    pub fn has_synced(&self) -> bool {
        // Sentinel ends every client's connection as it makes a server a replica.
        let info = self.try_cli(&["INFO", "replication"]);
        info.is_ok_and(|info| info.contains("link_status:up"))
    }

    /// Runs a command through redis-cli, and returns what it printed.
    pub fn cli(&self, words: &[&str]) -> String {
        self.try_cli(words)
            .unwrap_or_else(|error| panic!("{error}"))
    }

    fn try_cli(&self, words: &[&str]) -> Result<String, String> {
        let output = Command::new("redis-cli")
            .arg("-s")
            .arg(self.socket())
            .args(words)
            .output();
        let output = output.expect("redis-cli runs (scripts/test installs it)");
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into_owned());
        }
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }
}

fn launch(version: Version, home: &TempDir, settings: &[String]) -> Process {
    let (config, log) = (home.path().join("redis.conf"), home.path().join("log"));
    std::fs::write(&config, settings.join("\n")).expect("the configuration can be written");
    let is_sentinel = settings.iter().any(|line| line.starts_with("sentinel "));
    let mut command = Command::new(version.program());
    command.arg(config).current_dir(home.path());
    command.args(is_sentinel.then_some("--sentinel"));
    let mut process = Process::start(&mut command, &log);
    let sign = match is_sentinel {
        true => "+monitor",
        false => "eady to accept",
    };
    process.wait_until(|| std::fs::read_to_string(&log).is_ok_and(|log| log.contains(sign)));
    process
}

/// twemproxy in front of one server, killed when dropped.
pub struct Twemproxy {
    _process: Process,
    port: u16,
    _home: TempDir,
}

impl Twemproxy {
    /// Starts it, with a password for its clients and the server if one is given.
    pub fn start(server: &Redis, password: Option<&str>) -> Self {
        let home = TempDir::new().expect("a directory can be made");
        let (config, port) = (home.path().join("nutcracker.yml"), free_port());
        let auth = password.map_or(String::new(), |it| format!("  redis_auth: {it}\n"));
        let server = server.address();
        let text = format!(
            "main:\n  listen: 127.0.0.1:{port}\n  redis: true\n{auth}  servers:\n   - {server}:1\n"
        );
        std::fs::write(&config, text).expect("the configuration can be written");
        let mut command = Command::new("nutcracker");
        command.arg("-c").arg(config);
        command.args(["-a", "127.0.0.1", "-s", &free_port().to_string()]);
        let mut process = Process::start(&mut command, &home.path().join("log"));
        process.wait_for_port(port);
        Self {
            _process: process,
            port,
            _home: home,
        }
    }

    /// `127.0.0.1:port`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }
}
