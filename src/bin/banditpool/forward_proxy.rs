//! `banditpool forward-proxy`.

use std::error::Error;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use banditpool::Events;
use banditpool::proxy::Proxy;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::notes::{note, show_warnings};

/// More than any configuration or certificate; it stops a wrong path from filling memory.
const READ_LIMIT: u64 = 2 << 20;
const BACKLOG: u32 = 1024;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where to accept clients; port 0 takes a free one [default: the address of the Caddyfile's site]
    #[arg(long, value_name = "IP:PORT", required_unless_present_any = ["check", "config"], value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// A Caddyfile with a forwardproxy block
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Check the configuration and print the settings, without serving
    #[arg(long)]
    check: bool,
    /// Speak TLS to clients, with this PEM certificate chain [default: the Caddyfile's]
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Listen beyond loopback even with no basicauth: anyone who can connect may use the proxy
    #[arg(long)]
    allow_anyone: bool,
    /// Close a tunnel that passes no byte for this long [default: 600]
    #[arg(long, value_name = "SECONDS")]
    idle_timeout: Option<u64>,
    /// How long open requests and tunnels get after SIGTERM [default: 30]
    #[arg(long, value_name = "SECONDS")]
    close_deadline: Option<u64>,
    /// The most client connections, and the most requests under way [default: 4096]
    #[arg(long, value_name = "COUNT")]
    max_conns: Option<usize>,
}

fn listen_address(text: &str) -> Result<SocketAddr, &'static str> {
    let usage = "write an IP address and a port, as in 127.0.0.1:3128 or [::1]:3128";
    text.trim().parse().map_err(|_| usage)
}

pub(crate) async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    show_warnings()?;
    let proxy = configure(&args)?;
    let addresses = match &args.listen {
        Some(address) => std::slice::from_ref(address),
        None => proxy.listen_addresses(),
    };
    // This finds what no --listen could mend.
    proxy.check_listen((Ipv4Addr::LOCALHOST, 0).into())?;
    let checked = addresses.iter().try_for_each(|&a| proxy.check_listen(a));
    match checked {
        Err(error) if args.check && args.listen.is_none() => {
            note(format_args!("without --listen, it will not start: {error}"));
        }
        checked => checked?,
    }
    if args.check {
        return Ok(write!(io::stdout(), "{proxy}")?);
    }
    if addresses.is_empty() {
        return Err("the configuration gives no IP address to listen on; pass --listen".into());
    }
    serve(&proxy, addresses).await
}

async fn serve(proxy: &Proxy, addresses: &[SocketAddr]) -> Result<(), Box<dyn Error>> {
    let mut signals = Signals::new()?;
    let listeners = bind_all(addresses)?;
    if let Some(events) = proxy.subscribe() {
        tokio::spawn(report(events));
    }
    let scheme = if proxy.has_tls() { "https" } else { "http" };
    let drain = watch::Sender::new(());
    let mut servers = JoinSet::new();
    for listener in listeners {
        let address = listener.local_addr()?;
        // A closed stdout is no reason not to serve.
        let _ = writeln!(io::stdout(), "listening on {scheme}://{address}");
        let (proxy, mut draining) = (proxy.clone(), drain.subscribe());
        servers.spawn(async move {
            let shutdown = async { draining.changed().await.unwrap_or_default() };
            proxy.serve(listener, shutdown).await
        });
    }

    let second_signal = async {
        signals.next().await;
        note("draining; a second signal stops at once");
        drop(drain);
        signals.next().await;
    };
    tokio::select! {
        served = servers.join_all() => Ok(served.into_iter().collect::<io::Result<()>>()?),
        () = second_signal => Err("stopped before the drain had finished".into()),
    }
}

fn configure(args: &Args) -> Result<Proxy, Box<dyn Error>> {
    let mut builder = Proxy::builder().allow_anyone(args.allow_anyone);
    if let Some(path) = &args.config {
        let name = path.display();
        builder = builder
            .caddyfile_dir(path.parent().unwrap_or(path))
            .caddyfile(read(path)?)
            .map_err(|error| format!("{name}: {error}"))?;
        for sentence in builder.caddyfile_notes() {
            note(format_args!("{name}: {sentence}"));
        }
    }
    if let (Some(cert), Some(key)) = (&args.tls_cert, &args.tls_key) {
        builder = builder.tls(read(cert)?, read(key)?);
    }
    if let Some(seconds) = args.idle_timeout {
        builder = builder.idle_timeout(Duration::from_secs(seconds));
    }
    if let Some(seconds) = args.close_deadline {
        builder = builder.close_deadline(Duration::from_secs(seconds));
    }
    if let Some(count) = args.max_conns {
        builder = builder.max_conns(count);
    }
    Ok(builder.build()?)
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(READ_LIMIT).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Ok(bytes)
}

/// Listens on all of `addresses`, but for IPv6's wildcard on a machine without IPv6.
fn bind_all(addresses: &[SocketAddr]) -> Result<Vec<TcpListener>, String> {
    let mut listeners = Vec::new();
    for &address in addresses {
        let is_beside_ipv4 = |other: &SocketAddr| other.is_ipv4() && other.port() == address.port();
        let only_ipv6 = address.is_ipv6() && addresses.iter().any(is_beside_ipv4);
        let is_optional = only_ipv6 && address.ip().is_unspecified();
        match bind(address, only_ipv6) {
            Ok(listener) => listeners.push(listener),
            Err(error) if is_optional && error.kind() != io::ErrorKind::AddrInUse => {
                note(format_args!("not listening on {address}: {error}"));
            }
            Err(error) => return Err(format!("cannot listen on {address}: {error}")),
        }
    }
    Ok(listeners)
}

fn bind(address: SocketAddr, only_ipv6: bool) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4(),
        SocketAddr::V6(_) => TcpSocket::new_v6(),
    }?;
    if only_ipv6 {
        SockRef::from(&socket).set_only_v6(true)?;
    }
    // On Windows the option would let another program take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn report(mut events: Events) {
    while let Some(event) = events.next().await {
        let ip = event.address.host().unwrap_or_default();
        let reason = event
            .reason
            .map(|why| format!(": {why}"))
            .unwrap_or_default();
        note(format_args!("source address {ip} {}{reason}", event.kind));
    }
}

#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ]))
    }

    async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
