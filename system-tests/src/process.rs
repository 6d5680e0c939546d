//! A child process that a test owns.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

const START_LIMIT: Duration = Duration::from_secs(60);

/// A loopback port that is free for both TCP and UDP.
///
/// It lies below the kernel's ephemeral range, so no outgoing connection can take it
/// before the server binds it, or while a killed server waits to be restarted.
pub fn free_port() -> u16 {
    const FIRST: u32 = 10_000;
    const COUNT: u32 = 22_000;
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let start = std::process::id().wrapping_mul(211) % COUNT;
    (0..COUNT)
        .map(|_| (FIRST + (start + NEXT.fetch_add(1, Ordering::Relaxed)) % COUNT) as u16)
        .find(|&port| {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
                && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        })
        .expect("no loopback port is free")
}

/// A running program, killed when dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command`, with its output written to `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let output = File::create(log).expect("the log file can be created");
        let child = command
            .stdin(Stdio::null())
            .stdout(output.try_clone().expect("the log file can be shared"))
            .stderr(output)
            .spawn()
            .unwrap_or_else(|error| {
                let program = command.get_program();
                panic!("cannot start {program:?} (scripts/test installs it): {error}")
            });
        let log = log.to_owned();
        Self { child, log }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that the program has printed.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Blocks until `ready` holds. Panics, with the program's output, if it exits or takes too long.
    pub fn wait_until(&mut self, mut ready: impl FnMut() -> bool) {
        let started = Instant::now();
        while !ready() {
            if let Ok(Some(status)) = self.child.try_wait() {
                panic!("the server ended with {status}:\n{}", self.output());
            }
            let late = started.elapsed() > START_LIMIT;
            assert!(!late, "the server did not start:\n{}", self.output());
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Blocks until the program accepts TCP connections on a loopback `port`.
    pub fn wait_for_port(&mut self, port: u16) {
        self.wait_until(|| TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok());
    }

    /// Sends a signal by name, such as `STOP`, `CONT`, `HUP` or `TERM`.
    pub fn signal(&self, name: &str) {
        assert!(signal(&[self.id()], name), "cannot send SIG{name}");
    }

    /// Kills the program and waits for it to go.
    pub fn kill(&mut self) {
        // Both fail only when it has already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Sends a signal by name, and tells whether all the processes were there to take it.
///
/// After `STOP` or `KILL` it waits until none of them runs. A signal takes effect some time after
/// it is sent, thread by thread, and a thread that still runs could answer a request.
fn signal(ids: &[u32], name: &str) -> bool {
    let mut kill = Command::new("kill");
    kill.args(["-s", name]).args(ids.iter().map(u32::to_string));
    let is_sent = kill.output().is_ok_and(|it| it.status.success());
    let started = Instant::now();
    while matches!(name, "STOP" | "KILL") && ids.iter().any(|&id| has_running_thread(id)) {
        assert!(started.elapsed() < START_LIMIT, "SIG{name} had no effect");
        std::thread::sleep(Duration::from_millis(1));
    }
    is_sent
}

/// Signals a process and its children, passing over any that has ended.
pub(crate) fn signal_with_children(id: u32, name: &str) {
    // While it is stopped, it starts no more of them.
    signal(&[id], "STOP");
    let children = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
    let is_gone = !Path::new(&format!("/proc/{id}")).exists();
    assert!(children.is_ok() || is_gone, "Linux lists no children");
    let children = children.unwrap_or_default();
    let mut ids: Vec<u32> = children.split_whitespace().flat_map(str::parse).collect();
    ids.push(id);
    signal(&ids, name);
}

fn has_running_thread(id: u32) -> bool {
    let threads = std::fs::read_dir(format!("/proc/{id}/task"));
    threads.into_iter().flatten().flatten().any(|thread| {
        let stat = std::fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        // The state follows the name, which is in brackets.
        let state = stat.rsplit_once(") ").map(|(_, rest)| rest);
        state.is_some_and(|state| state.starts_with(['R', 'S', 'D']))
    })
}

/// Runs a program to its end, and returns what it printed. Panics if it fails.
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output();
    let output =
        output.unwrap_or_else(|error| panic!("{command:?} (scripts/test installs it): {error}"));
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

/// The command that runs an example. A run of all the tests builds the examples; before a run of
/// only some, use `cargo build --all-features -p banditpool -p system-tests --examples`.
pub fn example(name: &str) -> Command {
    let this_test = std::env::current_exe().expect("this test has a path");
    let path = this_test.with_file_name("../examples").join(name);
    assert!(path.exists(), "{name} is not built; see {}", file!());
    Command::new(path)
}
