//! PostgreSQL servers: primaries, and standbys that stream from them.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Process, free_port, run, signal_with_children};

/// PostgreSQL will not run as root.
const NOBODY: u32 = 65_534;

/// `postgres` needs no password, `certified` a client certificate, `secure` TLS and a
/// password, and all others a password. `plain` sends it in the clear, and `hashed` under MD5.
const ADMISSION: &str = "\
local all all trust
host replication postgres 127.0.0.1/32 trust
host all postgres 127.0.0.1/32 trust
hostssl all certified 127.0.0.1/32 cert
hostnossl all secure 127.0.0.1/32 reject
host all plain 127.0.0.1/32 password
host all hashed 127.0.0.1/32 md5
host all all 127.0.0.1/32 scram-sha-256
";

/// A running server, stopped when dropped.
pub struct Postgres {
    process: Option<Process>,
    port: u16,
    home: TempDir,
    /// We are root in a user namespace that has no other user.
    is_only_root: bool,
}

impl Postgres {
    /// Starts a new, empty primary.
    pub fn start() -> Self {
        let mut server = Self::unstarted();
        let flags = [
            "--username=postgres",
            "--auth=trust",
            "--no-sync",
            "--no-locale",
            "-EUTF8",
        ];
        run(server.command("initdb").args(flags));
        server.write("pg_hba.conf", ADMISSION);
        server.launch();
        server
    }

    /// Starts a standby that streams from this server.
    pub fn start_standby(&self) -> Self {
        let mut standby = Self::unstarted();
        standby.follow(self);
        standby
    }

    /// Throws this server's data away, and starts it again as a standby of `primary`.
    pub fn follow(&mut self, primary: &Self) {
        self.kill();
        // A new server has no data.
        let _ = fs::remove_dir_all(self.data());
        let flags = [
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "--no-manifest",
        ];
        let mut copy = self.command("pg_basebackup");
        run(copy
            .args(flags)
            .arg("-d")
            .arg(primary.connection_string())
            .arg("-D")
            .arg(self.data()));
        self.launch();
    }

    fn unstarted() -> Self {
        let home = TempDir::new().expect("a directory can be made");
        let is_only_root = give_away(home.path()).is_err();
        Self {
            process: None,
            port: free_port(),
            home,
            is_only_root,
        }
    }

    fn data(&self) -> PathBuf {
        self.home.path().join("data")
    }

    fn owner(&self) -> (u32, u32) {
        let home = self.home.path().metadata().expect("the directory is there");
        (home.uid(), home.gid())
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(locate(program));
        if self.is_only_root {
            command = Command::new("unshare");
            command
                .arg(format!("--map-user={NOBODY}"))
                .arg(locate(program));
        }
        let (user, group) = self.owner();
        command.uid(user).gid(group).current_dir(self.home.path());
        command
            .env("PGDATA", self.data())
            .env("HOME", self.home.path());
        command
    }

    /// Writes a file in the data directory, for the server's eyes only.
    pub fn write(&self, name: &str, text: &str) {
        let (path, (user, group)) = (self.data().join(name), self.owner());
        let mut options = OpenOptions::new();
        let file = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&path);
        file.and_then(|mut file| file.write_all(text.as_bytes()))
            .and_then(|()| chown(&path, Some(user), Some(group)))
            .expect("the file can be written");
    }

    /// Starts a server that was stopped or killed, with the data that it had.
    pub fn launch(&mut self) {
        let mut command = self.command("postgres");
        command
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-k"])
            .arg(self.home.path());
        command.args([
            "--fsync=off",
            "--shared_buffers=16MB",
            "--dynamic_shared_memory_type=mmap",
        ]);
        let log = self.home.path().join("log");
        let mut process = Process::start(&mut command, &log);
        process.wait_until(|| {
            fs::read_to_string(&log).is_ok_and(|log| log.contains("ready to accept"))
        });
        self.process = Some(process);
    }

    /// Stops the server cleanly and starts it again.
    pub fn restart(&mut self) {
        self.stop();
        self.launch();
    }

    /// Stops the server cleanly, if it is running.
    pub fn stop(&mut self) {
        if self.process.is_some() {
            run(self.command("pg_ctl").args(["stop", "--mode=fast"]));
        }
        self.process = None;
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The directory of its Unix socket.
    pub fn socket_directory(&self) -> &Path {
        self.home.path()
    }

    /// A connection string for the superuser.
    pub fn connection_string(&self) -> String {
        format!(
            "host=127.0.0.1 port={} user=postgres dbname=postgres",
            self.port
        )
    }

    /// Runs SQL through psql, and returns what it printed.
    pub fn sql(&self, sql: &str) -> String {
        run(self
            .command("psql")
            .args(["-XAtq", "-c", sql, &self.connection_string()]))
    }

    /// Changes a setting and has the server reload. Open sessions follow a moment later.
    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
    }

    /// Tells a standby to become a primary, and does not wait for that.
    pub fn promote(&self) {
        run(self.command("pg_ctl").args(["promote", "--no-wait"]));
    }

    /// Stops all the server's processes. Its sockets stay open, and new ones are accepted.
    pub fn freeze(&self) {
        self.signal_all("STOP");
    }

    /// Lets a frozen server go on.
    pub fn thaw(&self) {
        self.signal_all("CONT");
    }

    fn signal_all(&self, name: &str) {
        if let Some(process) = &self.process {
            signal_with_children(process.id(), name);
        }
    }

    /// Kills all the server's processes with SIGKILL.
    pub fn kill(&mut self) {
        if let Some(_reaped_afterwards) = self.process.take() {
            kill_server(&self.data());
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if self.process.is_some() {
            self.thaw();
            // Unlike a kill, this waits for the server's children, who write in its directory.
            let _ = self
                .command("pg_ctl")
                .args(["stop", "--mode=immediate"])
                .output();
        }
    }
}

/// Kills the server that runs in the directory `data`, if any. Once this returns, no session of
/// that server answers.
pub(crate) fn kill_server(data: &Path) {
    let lock_file = fs::read_to_string(data.join("postmaster.pid")).unwrap_or_default();
    if let Some(id) = lock_file.lines().next().and_then(|id| id.parse().ok()) {
        signal_with_children(id, "KILL");
    }
    // The seventh line names a System V segment that only a clean exit removes.
    let segment = lock_file.lines().nth(6);
    if let Some(id) = segment.and_then(|line| line.split_whitespace().nth(1)) {
        let _ = Command::new("ipcrm").args(["-m", id]).output();
    }
}

/// Gives a directory to an ordinary user, if it is root's.
pub(crate) fn give_away(directory: &Path) -> std::io::Result<()> {
    match directory.metadata()?.uid() {
        0 => chown(directory, Some(NOBODY), Some(NOBODY)),
        _ => Ok(()),
    }
}

pub(crate) fn locate(program: &str) -> PathBuf {
    // Debian keeps the server's programs off the PATH.
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let paths = versions.map(|version| version.path().join("bin").join(program));
    paths
        .filter(|path| path.exists())
        .max()
        .unwrap_or(program.into())
}

/// Runs SQL through psql as the present user, and returns what it printed or why it failed.
pub fn psql(connection_string: &str, sql: &str) -> Result<String, String> {
    let mut command = Command::new(locate("psql"));
    let output = command
        .args(["-XAtqw", "-c", sql, connection_string])
        .output();
    let output = output.expect("psql runs (scripts/test installs it)");
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(text(&output.stderr)),
    }
}
