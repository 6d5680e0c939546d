//! MariaDB servers: primaries, and read-only replicas that follow them.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::process::{Process, free_port, run};

/// A running server, killed when dropped. `root` needs no password.
pub struct MariaDb {
    process: Option<Process>,
    port: u16,
    home: TempDir,
}

impl MariaDb {
    /// Starts a new, empty primary.
    pub fn start() -> Self {
        let mut server = Self {
            process: None,
            port: free_port(),
            home: TempDir::new().expect("a directory can be made"),
        };
        let flags = [
            "--auth-root-authentication-method=normal",
            "--skip-test-db",
            "--skip-name-resolve",
        ];
        run(server.command("mariadb-install-db").args(flags));
        server.launch();
        server
    }

    /// Starts a replica, which replays all that this server has done.
    pub fn start_replica(&self) -> Self {
        let replica = Self::start();
        replica.sql(&format!(
            "SET GLOBAL read_only = ON; \
             CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root'; \
             START REPLICA",
            self.port
        ));
        replica
    }

    fn command(&self, program: &str) -> Command {
        let home = self.home.path();
        let mut command = Command::new(program);
        command.arg("--no-defaults");
        command.arg(format!("--datadir={}", home.join("data").display()));
        // Servers that share a temporary directory remove each other's files as they start.
        command.arg(format!("--tmpdir={}", home.display()));
        command.args([
            "--innodb-log-file-size=4M",
            "--innodb-buffer-pool-size=16M",
            "--debug-no-sync",
        ]);
        if home.metadata().is_ok_and(|home| home.uid() == 0) {
            command.arg("--user=root");
        }
        command
    }

    /// Starts a server that was stopped or killed, with the data that it had. It is writable.
    pub fn launch(&mut self) {
        let mut command = self.command("mariadbd");
        command.args(["--bind-address=127.0.0.1", "--log-bin=log"]);
        command.arg(format!("--port={}", self.port));
        command.arg(format!("--server-id={}", self.port));
        command.arg(format!("--socket={}", self.socket().display()));
        let log = self.home.path().join("log");
        let mut process = Process::start(&mut command, &log);
        process.wait_until(|| {
            std::fs::read_to_string(&log).is_ok_and(|log| log.contains("ready for connections"))
        });
        self.process = Some(process);
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The path of its Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.home.path().join("socket")
    }

    /// Runs SQL as `root`, and returns what the client printed.
    pub fn sql(&self, sql: &str) -> String {
        let mut client = Command::new("mariadb");
        client.args(["--no-defaults", "-NBu", "root", "-e", sql, "-S"]);
        run(client.arg(self.socket()))
    }

    /// Makes a replica a primary.
    pub fn promote(&self) {
        self.sql("STOP REPLICA; RESET REPLICA ALL; SET GLOBAL read_only = OFF");
    }

    /// Makes this server a replica of what `primary` does from now on.
    pub fn follow(&self, primary: &Self) {
        let position = primary.sql("SELECT @@gtid_binlog_pos");
        self.sql(&format!(
            "SET GLOBAL read_only = ON; STOP REPLICA; RESET MASTER; \
             SET GLOBAL gtid_slave_pos = '{position}'; \
             CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root', \
             MASTER_USE_GTID = slave_pos; START REPLICA",
            primary.port
        ));
    }

    /// Stops the server cleanly.
    pub fn stop(&mut self) {
        let Some(process) = self.process.take() else {
            return;
        };
        process.signal("TERM");
        let started = Instant::now();
        while !process.output().contains("Shutdown complete") {
            assert!(started.elapsed().as_secs() < 60, "the server did not stop");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Stops the server's process. Its sockets stay open, and new ones are accepted.
    pub fn freeze(&self) {
        if let Some(process) = &self.process {
            process.signal("STOP");
        }
    }

    /// Lets a frozen server go on.
    pub fn thaw(&self) {
        if let Some(process) = &self.process {
            process.signal("CONT");
        }
    }

    /// Kills the server with SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }
}
