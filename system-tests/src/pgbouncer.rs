//! PgBouncer in front of one PostgreSQL server.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tempfile::TempDir;

use crate::postgres::{Postgres, give_away, psql};
use crate::process::{Process, free_port};

/// A running pooler, stopped when dropped. It knows the user `postgres`, whose password is `pw`.
pub struct PgBouncer {
    process: Process,
    port: u16,
    _home: TempDir,
}

impl PgBouncer {
    /// Starts one with these lines of settings, and the defaults for all else.
    pub fn start(server: &Postgres, settings: &str) -> Self {
        let (home, port) = (
            TempDir::new().expect("a directory can be made"),
            free_port(),
        );
        give_away(home.path()).expect("root can give it away");
        let config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_file = users\nadmin_users = postgres\n{settings}\n",
            server.port()
        );
        for (name, text) in [("config", &*config), ("users", "\"postgres\" \"pw\"\n")] {
            std::fs::write(home.path().join(name), text).expect("the file can be written");
        }
        let owner = home.path().metadata().expect("the directory is there");
        let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin";
        let mut command = Command::new("pgbouncer");
        command
            .arg("config")
            .env("PATH", path)
            .current_dir(home.path());
        command.uid(owner.uid()).gid(owner.gid());
        let mut process = Process::start(&mut command, &home.path().join("log"));
        process.wait_for_port(port);
        Self {
            process,
            port,
            _home: home,
        }
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// A connection string for the superuser.
    pub fn connection_string(&self) -> String {
        format!(
            "host=127.0.0.1 port={} user=postgres password=pw dbname=postgres",
            self.port
        )
    }

    /// Runs a command on its console, such as `PAUSE`, and returns what it printed.
    pub fn admin(&self, command: &str) -> String {
        let console = format!("{} dbname=pgbouncer", self.connection_string());
        let result = psql(&console, command);
        result.unwrap_or_else(|error| panic!("{command}: {error}\n{}", self.process.output()))
    }

    /// The process, for signals and for its log.
    pub fn process(&self) -> &Process {
        &self.process
    }
}
