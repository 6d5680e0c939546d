//! A network namespace for one test, in which packets can be dropped.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;

/// Tells the test that it runs in the namespace made for it, by naming the one outside.
const OUTER: &str = "BANDITPOOL_OUTER_NAMESPACE";
const PASSED: &str = "passed inside the namespace";

/// Proof of being in a namespace that nothing else uses.
pub struct Namespace(());

fn output_of(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{text}");
    text
}

/// Runs a program that Debian keeps off an ordinary user's path.
fn administer(program: &str, args: &[&str]) {
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    output_of(Command::new(program).env("PATH", path).args(args));
}

/// Runs the calling test again, in a new process and namespace, where it does `test`.
pub fn isolate(test: impl AsyncFnOnce(Namespace)) {
    let namespace = std::fs::read_link("/proc/self/ns/net").unwrap();
    let Some(outer) = std::env::var_os(OUTER) else {
        let thread = std::thread::current();
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--net"]);
        command.arg(std::env::current_exe().unwrap());
        command.args(["--exact", "--nocapture", thread.name().unwrap()]);
        let output = output_of(command.env(OUTER, namespace));
        assert!(output.contains(PASSED), "{output}");
        return print!("{output}");
    };
    assert_ne!(namespace.as_os_str(), outer);
    administer("ip", &["link", "set", "lo", "up"]);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.unwrap().block_on(test(Namespace(())));
    println!("{PASSED}");
}

impl Namespace {
    /// Drops every packet to or from `host` on arrival, so that neither end is told.
    pub fn cut_off(&self, host: Ipv4Addr) {
        let rules = format!(
            "add table ip partition; \
             add chain ip partition input {{ type filter hook input priority 0; }}; \
             add rule ip partition input ip daddr {host} drop; \
             add rule ip partition input ip saddr {host} drop"
        );
        administer("nft", &[&rules]);
    }

    pub fn heal(&self) {
        administer("nft", &["delete table ip partition"]);
    }
}

/// This process's open descriptors, each named as `socket:[inode]` if it is a socket.
pub fn descriptors() -> Vec<String> {
    let entries = std::fs::read_dir("/proc/self/fd").unwrap();
    let targets = entries.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
    targets.map(|path| path.display().to_string()).collect()
}

/// The established connections to `server`, named as by [`descriptors`].
pub fn sockets_to(server: SocketAddrV4) -> Vec<String> {
    const ESTABLISHED: &str = "01";
    let ip = u32::from_ne_bytes(server.ip().octets());
    let remote = format!("{ip:08X}:{:04X}", server.port());
    let table = std::fs::read_to_string("/proc/self/net/tcp").unwrap();
    let rows = table.lines().map(|row| row.split_whitespace().collect());
    rows.filter(|row: &Vec<_>| row[2] == remote && row[3] == ESTABLISHED)
        .map(|row| format!("socket:[{}]", row[9]))
        .collect()
}
