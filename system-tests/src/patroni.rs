//! A PostgreSQL cluster that Patroni runs, with etcd as its store.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::postgres::{give_away, kill_server, locate, psql};
use crate::process::{Process, free_port};
use crate::wait::until_blocking;

/// Each poll starts a program, which takes the processor from the servers.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// A store of one member, killed when dropped.
pub struct Etcd {
    _process: Process,
    port: u16,
    _home: TempDir,
}

impl Etcd {
    /// Starts an empty store.
    pub fn start() -> Self {
        let (home, port) = (
            TempDir::new().expect("a directory can be made"),
            free_port(),
        );
        let clients = format!("http://127.0.0.1:{port}");
        let peers = format!("http://127.0.0.1:{}", free_port());
        let mut command = Command::new("etcd");
        command.arg("--data-dir").arg(home.path().join("data"));
        command.args([
            "--listen-client-urls",
            &clients,
            "--advertise-client-urls",
            &clients,
        ]);
        command.args([
            "--listen-peer-urls",
            &peers,
            "--initial-advertise-peer-urls",
            &peers,
        ]);
        command.arg(format!("--initial-cluster=default={peers}"));
        let mut process = Process::start(&mut command, &home.path().join("log"));
        process.wait_for_port(port);
        Self {
            _process: process,
            port,
            _home: home,
        }
    }
}

/// One member: a Patroni and its server, both killed when dropped. No user needs a password.
pub struct Patroni {
    process: Option<Process>,
    port: u16,
    api_port: u16,
    home: TempDir,
}

impl Patroni {
    /// Starts a member, and does not wait for its server. The first member creates the cluster.
    pub fn start(etcd: &Etcd) -> Self {
        let home = TempDir::new().expect("a directory can be made");
        give_away(home.path()).expect("the directory can be given to an ordinary user");
        let (port, api_port) = (free_port(), free_port());
        let settings = serde_json::json!({
            "scope": "drill",
            "name": format!("member{port}"),
            "etcd3": { "host": format!("127.0.0.1:{}", etcd.port) },
            "restapi": {
                "listen": format!("127.0.0.1:{api_port}"),
                "connect_address": format!("127.0.0.1:{api_port}"),
            },
            "bootstrap": {
                // A third of the usual time for which a dead leader keeps its lock.
                "dcs": { "ttl": 10, "loop_wait": 1, "retry_timeout": 4 },
                "initdb": ["no-sync", "no-locale", { "auth": "trust" }],
            },
            "postgresql": {
                "listen": format!("127.0.0.1:{port}"),
                "connect_address": format!("127.0.0.1:{port}"),
                "data_dir": home.path().join("data"),
                "bin_dir": locate("postgres").parent(),
                "pgpass": home.path().join("pgpass"),
                "authentication": {
                    "superuser": { "username": "postgres" },
                    "replication": { "username": "replicator" },
                },
                "basebackup": ["no-sync", { "checkpoint": "fast" }],
                "parameters": {
                    "unix_socket_directories": home.path(),
                    "fsync": "off",
                    "shared_buffers": "16MB",
                },
            },
        });
        // JSON is YAML too.
        let file = home.path().join("patroni.yml");
        fs::write(&file, settings.to_string()).expect("the file can be written");
        let owner = home.path().metadata().expect("the directory is there");
        let mut command = Command::new("patroni");
        command.arg(file).uid(owner.uid()).gid(owner.gid());
        command.current_dir(home.path()).env("HOME", home.path());
        let process = Some(Process::start(&mut command, &home.path().join("log")));
        Self {
            process,
            port,
            api_port,
            home,
        }
    }

    /// The loopback port that its server listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Runs SQL as the superuser, and returns what it printed or why it failed.
    pub fn sql(&self, sql: &str) -> Result<String, String> {
        psql(
            &format!("host=127.0.0.1 port={} user=postgres", self.port),
            sql,
        )
    }

    /// Blocks until Patroni's health check for `role` passes: `primary` or `replica`.
    pub fn wait_for_role(&mut self, role: &str) {
        let mut request = self.request(role);
        let process = self.process.as_mut().expect("the member is running");
        process.wait_until(|| {
            std::thread::sleep(POLL_INTERVAL);
            request.output().is_ok_and(|it| it.status.success())
        });
    }

    /// Blocks until `count` standbys have caught up with this member. One passes its health check
    /// before it streams, and Patroni promotes none that is over a megabyte behind.
    pub fn wait_for_standbys(&self, count: usize) {
        let streaming = "SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'";
        until_blocking("the standbys have caught up", || {
            std::thread::sleep(POLL_INTERVAL);
            self.sql(streaming) == Ok(count.to_string())
        });
    }

    /// Has this member, the leader, hand over to `successor`, and returns when that is done.
    pub fn switch_over(&self, successor: &Self) {
        let order = serde_json::json!({
            "leader": format!("member{}", self.port),
            "candidate": format!("member{}", successor.port),
        });
        let mut request = self.request("switchover");
        let answer = request.arg("--data").arg(order.to_string()).output();
        // Only its log says why Patroni refused.
        let leader = self.process.as_ref().expect("the member is running");
        assert!(
            answer.is_ok_and(|it| it.status.success()),
            "the switchover failed:\n{}",
            leader.output()
        );
    }

    fn request(&self, path: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--show-error", "--fail", "--noproxy", "*"]);
        curl.arg(format!("http://127.0.0.1:{}/{path}", self.api_port));
        curl
    }

    /// Ends Patroni and its server at once, as the loss of their machine would.
    pub fn kill(&mut self) {
        if let Some(mut patroni) = self.process.take() {
            patroni.kill();
            kill_server(&self.home.path().join("data"));
        }
    }
}

impl Drop for Patroni {
    fn drop(&mut self) {
        self.kill();
    }
}
