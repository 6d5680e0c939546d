//! The proxies, each a process of its own, with no log, cache or credentials.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::Command;

use banditpool::proxy::Proxy;
use system_tests::process::{Process, free_port};
use tempfile::TempDir;

pub struct Contender {
    pub name: &'static str,
    pub address: SocketAddr,
    process: Process,
    _directory: TempDir,
}

impl Contender {
    fn start(name: &'static str, command: impl FnOnce(u16, &Path) -> Command) -> Self {
        let (port, directory) = (
            free_port(),
            tempfile::tempdir().expect("a directory can be made"),
        );
        let mut command = command(port, &directory.path().join("config"));
        let mut process = Process::start(&mut command, &directory.path().join("output"));
        process.wait_for_port(port);
        Self {
            name,
            address: (Ipv4Addr::LOCALHOST, port).into(),
            process,
            _directory: directory,
        }
    }
}

impl Drop for Contender {
    fn drop(&mut self) {
        // Killed outright, squid would leave its shared memory behind.
        if self.name == "squid" {
            self.process.signal("TERM");
            std::thread::sleep(std::time::Duration::from_secs(3));
        }
    }
}

pub fn start_all() -> [Contender; 4] {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    [
        Contender::start("banditpool", |port, _| ours(port, cores)),
        Contender::start("banditpool, 1 thread", |port, _| ours(port, 1)),
        Contender::start("squid", squid),
        Contender::start("tinyproxy", tinyproxy),
    ]
}

fn ours(port: u16, threads: usize) -> Command {
    let mut command = Command::new(std::env::current_exe().expect("this program has a path"));
    command.args(["serve", &port.to_string(), &threads.to_string()]);
    command
}

/// What `banditpool forward-proxy` runs.
pub fn serve(port: u16, threads: usize) {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(threads).enable_all().build();
    let proxy = Proxy::builder()
        .allow("127.0.0.1")
        .build()
        .expect("the settings are valid");
    let served = runtime.expect("a runtime starts").block_on(async {
        let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        tokio::spawn(async move { proxy.serve(listener, std::future::pending()).await }).await?
    });
    served.expect("the proxy serves");
}

fn squid(port: u16, file: &Path) -> Command {
    let config = format!(
        "http_port 127.0.0.1:{port}
         http_access allow to_localhost
         http_access deny all
         cache deny all
         cache_mem 0
         access_log none
         cache_log /dev/null
         pid_filename none
         netdb_filename none
         pinger_enable off
         client_db off
         digest_generation off
         visible_hostname localhost
         dns_nameservers 127.0.0.1
         udp_incoming_address 127.0.0.1
         read_ahead_gap 256 KB
         shutdown_lifetime 0 seconds\n"
    );
    std::fs::write(file, config).expect("the file can be written");
    let mut command = Command::new("squid");
    command
        .args(["-N", "-d", "1", "-n", &format!("peer{port}"), "-f"])
        .arg(file);
    command
}

fn tinyproxy(port: u16, file: &Path) -> Command {
    let config =
        format!("Port {port}\nListen 127.0.0.1\nMaxClients 1000\nTimeout 600\nLogLevel Critical\n");
    std::fs::write(file, config).expect("the file can be written");
    let mut command = Command::new("tinyproxy");
    command.args(["-d", "-c"]).arg(file);
    command
}
