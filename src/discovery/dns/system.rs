//! The system's resolver settings, and its own answer for a name.
//!
//! The C library has the last word on which addresses a name has, since only it knows every
//! source and option. It gives neither TTLs nor SRV records, so we query as well. Unlike hickory,
//! we never refuse a resolv.conf: a missing file means the defaults, and a word that makes no sense
//! is skipped.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, system_conf};
use resolv_conf::{Config, ScopedIp};
use tokio::task::JoinHandle;

use crate::support::random::stable_hash;

const LOCAL_SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 53);
/// The C library's cap on the option `ndots`.
const MOST_DOTS: usize = 15;
/// The fewest records that a server is known to cut an answer down to: Consul's default.
const SHORTEST_CUT: usize = 3;

/// Where to ask, and for which names.
#[derive(Default)]
pub(super) struct Setup {
    pub(super) servers: Vec<SocketAddr>,
    pub(super) search_domains: Vec<Name>,
    pub(super) ndots: usize,
    pub(super) is_tcp_only: bool,
    pub(super) hosts_file: Hosts,
    /// Changes with the system's files. `None` if the user named the servers.
    pub(super) fingerprint: Option<u64>,
}

impl Setup {
    pub(super) fn of_servers(servers: &[SocketAddr]) -> Self {
        Self {
            servers: servers.to_vec(),
            ndots: 1,
            ..Self::default()
        }
    }

    /// Reads files, so it blocks.
    pub(super) fn of_system() -> Self {
        let read =
            |path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned();
        let [resolv_conf, hosts] = ["/etc/resolv.conf", "/etc/hosts"].map(read);
        let mut setup = Self::of_servers(&[]);
        if cfg!(target_os = "linux") {
            let own_name = read("/proc/sys/kernel/hostname");
            let own_domain = own_name.split_once('.').map_or("", |(_, domain)| domain);
            setup.read_resolv_conf(&resolv_conf, own_domain);
            // It fails only on bytes that are not UTF-8, which have been replaced.
            let _ = setup.hosts_file.read_hosts_conf(hosts.as_bytes());
        } else {
            setup.read_platform();
        }
        if setup.servers.is_empty() {
            setup.servers.push(LOCAL_SERVER);
        }
        setup.fingerprint = Some(stable_hash((resolv_conf + &hosts).as_bytes()));
        setup
    }

    /// For systems that keep their settings elsewhere than in resolv.conf.
    fn read_platform(&mut self) {
        self.hosts_file = Hosts::from_system().unwrap_or_default();
        if let Ok((config, options)) = system_conf::read_system_conf() {
            let (domain, search, servers) = config.into_parts();
            let domain = domain.filter(|_| search.is_empty());
            self.search_domains = search.into_iter().chain(domain).collect();
            self.servers = servers
                .iter()
                .map(|server| name_server(server.ip))
                .collect();
            self.ndots = options.ndots;
        }
    }

    fn read_resolv_conf(&mut self, file: &str, own_domain: &str) {
        // The C library skips a line that is indented, or that has a keyword and nothing more.
        let counts =
            |line: &&str| !line.starts_with([' ', '\t']) && line.split_whitespace().count() > 1;
        let lines: Vec<_> = file.lines().filter(counts).collect();
        let options = std::env::var("RES_OPTIONS").unwrap_or_default();
        let mut text = format!(
            "search {own_domain}\n{}\noptions {options}",
            lines.join("\n")
        );
        if let Ok(domains) = std::env::var("LOCALDOMAIN") {
            text = format!("{text}\nsearch {domains}");
        }
        let (config, _skipped) = Config::parse_with_errors(text.as_bytes());
        let domains = config.get_last_search_or_domain();
        self.search_domains = domains.flat_map(Name::from_str_relaxed).collect();
        let unscoped = config
            .nameservers
            .iter()
            .filter(|ip| !matches!(ip, ScopedIp::V6(_, Some(_))));
        self.servers = unscoped.map(|ip| name_server(ip.into())).collect();
        self.ndots = MOST_DOTS.min(config.ndots as usize);
        self.is_tcp_only = config.use_vc;
    }
}

fn name_server(ip: IpAddr) -> SocketAddr {
    if ip.is_unspecified() {
        return LOCAL_SERVER;
    }
    SocketAddr::new(ip.to_canonical(), LOCAL_SERVER.port())
}

/// Starts the C library's lookup of `name`. It tells no failure from a missing name, so both
/// give no addresses.
pub(super) fn ask_c_library(
    name: &Name,
    port: u16,
    families: &'static [RecordType],
) -> JoinHandle<BTreeSet<SocketAddr>> {
    let name = name.to_ascii();
    let is_wanted = |address: &SocketAddr| match address {
        SocketAddr::V4(_) => families.contains(&RecordType::A),
        SocketAddr::V6(_) => families.contains(&RecordType::AAAA),
    };
    tokio::task::spawn_blocking(move || {
        let found = (name.as_str(), port).to_socket_addrs();
        found.into_iter().flatten().filter(is_wanted).collect()
    })
}

/// Whether both answers come from the same records. The C library may have been given only some.
pub(super) fn agree(ours: &BTreeSet<SocketAddr>, theirs: &BTreeSet<SocketAddr>) -> bool {
    ours == theirs || (theirs.len() >= SHORTEST_CUT && !ours.is_disjoint(theirs))
}
