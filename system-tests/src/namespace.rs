//! Network and mount namespaces for one test, in which packets can be dropped and files hidden.

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;

/// Tells the test that it runs in the namespaces made for it, by naming those outside.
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
    isolate_blocking(|namespace| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(test(namespace));
    });
}

/// As [`isolate`], for a test that has its own runtime.
pub fn isolate_blocking(test: impl FnOnce(Namespace)) {
    let namespaces = ["net", "mnt"].map(|kind| {
        let link = std::fs::read_link(format!("/proc/self/ns/{kind}"));
        link.unwrap().display().to_string()
    });
    let Ok(outer) = std::env::var(OUTER) else {
        let thread = std::thread::current();
        let mut command = Command::new("unshare");
        command.args([
            "--map-root-user",
            "--net",
            "--mount",
            "--propagation=private",
        ]);
        command.arg(std::env::current_exe().unwrap());
        command.args(["--exact", "--nocapture", thread.name().unwrap()]);
        let output = output_of(command.env(OUTER, namespaces.concat()));
        assert!(output.contains(PASSED), "{output}");
        return print!("{output}");
    };
    assert!(!namespaces.iter().any(|ours| outer.contains(ours)));
    administer("ip", &["link", "set", "lo", "up"]);
    test(Namespace(()));
    println!("{PASSED}");
}

impl Namespace {
    /// Gives the loopback interface an address, such as `127.0.0.2/32`.
    pub fn add_address(&self, address: &str) {
        administer("ip", &["address", "add", address, "dev", "lo"]);
    }

    /// Takes an address off the loopback interface.
    pub fn remove_address(&self, address: &str) {
        administer("ip", &["address", "del", address, "dev", "lo"]);
    }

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

    /// Drops every packet to or from a TCP port on arrival, until [`heal_port`](Self::heal_port).
    pub fn cut_off_port(&self, port: u16) {
        let rules = format!(
            "add table ip port{port}; \
             add chain ip port{port} input {{ type filter hook input priority 0; }}; \
             add rule ip port{port} input tcp dport {port} drop; \
             add rule ip port{port} input tcp sport {port} drop"
        );
        administer("nft", &[&rules]);
    }

    /// Lets a port's packets through again.
    pub fn heal_port(&self, port: u16) {
        administer("nft", &[&format!("delete table ip port{port}")]);
    }

    /// Drops every UDP datagram on arrival.
    pub fn drop_udp(&self) {
        let rules = "add table ip partition; \
            add chain ip partition input { type filter hook input priority 0; }; \
            add rule ip partition input meta l4proto udp drop";
        administer("nft", &[rules]);
    }

    /// Lets packets through again.
    pub fn heal(&self) {
        administer("nft", &["delete table ip partition"]);
    }

    /// Shows `stand_in` in place of the file or folder `path`, to this test alone.
    pub fn cover(&self, path: &str, stand_in: &Path) {
        administer(
            "mount",
            &["--no-mtab", "--bind", stand_in.to_str().unwrap(), path],
        );
    }
}
