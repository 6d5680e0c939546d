//! The name servers and search domains of one lookup, and failover among the servers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hickory_resolver::config::{ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use hickory_resolver::{Hosts, system_conf};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::names;
use super::server::{Reply, Server};
use crate::config::YEAR;
use crate::discovery::{DiscoveryError, DiscoveryErrorKind as Kind};
use crate::health::BoxError;

/// The share of a lookup's time that queries may use. The rest lets it hand in what it has.
const QUERY_SHARE: f64 = 0.9;
/// How long a name server has to itself before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(500);

/// What the system or the user says about where to ask.
struct Setup {
    servers: Vec<SocketAddr>,
    search_domains: Vec<Name>,
    hosts_file: Hosts,
    options: ResolverOpts,
}

impl Setup {
    fn of_system((config, options): (ResolverConfig, ResolverOpts)) -> Self {
        let (domain, search, servers) = config.into_parts();
        let servers = servers.iter().filter_map(|server| {
            Some(SocketAddr::new(server.ip, server.connections.first()?.port))
        });
        Self {
            servers: servers.collect(),
            search_domains: if search.is_empty() {
                Vec::from_iter(domain)
            } else {
                search
            },
            hosts_file: Hosts::from_system().unwrap_or_default(),
            options,
        }
    }

    fn of_servers(servers: &[SocketAddr]) -> Self {
        Self {
            servers: servers.to_vec(),
            search_domains: Vec::new(),
            hosts_file: Hosts::default(),
            options: ResolverOpts::default(),
        }
    }
}

/// It lasts one lookup and caches nothing, so a refresh always asks the servers.
#[derive(Clone)]
pub(super) struct Client {
    servers: Arc<[Server]>,
    /// The index of the server that last answered, which is asked first.
    lead: Arc<AtomicUsize>,
    search_domains: Arc<[Name]>,
    ndots: usize,
    hosts_file: Arc<Hosts>,
    pub(super) deadline: Instant,
}

impl Client {
    /// With no `servers`, it reads the system's configuration.
    pub(super) async fn new(
        servers: &[SocketAddr],
        search_domains: Vec<Name>,
        timeout: Duration,
    ) -> Result<Self, DiscoveryError> {
        let deadline = Instant::now() + timeout.min(YEAR).mul_f64(QUERY_SHARE);
        let client = if servers.is_empty() {
            let from_files = move || {
                let setup = Setup::of_system(system_conf::read_system_conf()?);
                Self::build(setup, search_domains, deadline)
            };
            let read = tokio::task::spawn_blocking(from_files).await;
            read.unwrap_or_else(|error| Err(error.into()))
        } else {
            Self::build(Setup::of_servers(servers), search_domains, deadline)
        };
        let what = "cannot load the DNS configuration";
        client.map_err(|error| DiscoveryError::new(Kind::Lookup, what).because(error))
    }

    fn build(setup: Setup, own_domains: Vec<Name>, deadline: Instant) -> Result<Self, BoxError> {
        let mut options = setup.options;
        // An attempt already resends a lost datagram, and `ask` keeps the time.
        (options.cache_size, options.attempts, options.timeout) = (0, 0, YEAR);
        options.use_hosts_file = ResolveHosts::Never;
        let servers = setup
            .servers
            .iter()
            .map(|&address| Server::new(address, options.clone()));
        Ok(Self {
            servers: servers.collect::<Result<_, _>>()?,
            lead: Arc::default(),
            search_domains: own_domains
                .into_iter()
                .chain(setup.search_domains)
                .collect(),
            ndots: options.ndots,
            hosts_file: Arc::new(setup.hosts_file),
            deadline,
        })
    }

    /// The full names to try for `name`. Hickory's own search is not used, since it lets
    /// "no such name" under one domain hide a failure under another.
    pub(super) fn candidates(&self, name: &Name) -> Vec<Name> {
        names::candidates(name, &self.search_domains, self.ndots)
    }

    /// What the hosts file has for `name`. Hickory would fill in a missing family from DNS,
    /// and so undo what the file is there to override.
    pub(super) fn pinned(&self, name: &Name, families: &[RecordType]) -> Vec<Record> {
        let query = |&family| Query::query(name.clone(), family);
        let found = (families.iter().map(query))
            .filter_map(|query| self.hosts_file.lookup_static_host(&query));
        found.flat_map(|found| found.answers().to_vec()).collect()
    }

    /// Asks for the records of a full name, until `deadline` at the latest. Servers are
    /// asked in order, each when the one before fails or has had its head start.
    pub(super) async fn ask(
        &self,
        name: &Name,
        kind: RecordType,
        deadline: Instant,
    ) -> Result<Reply, DiscoveryError> {
        let (lead, count) = (self.lead.load(Relaxed), self.servers.len());
        let mut order = (lead..count).chain(0..lead);
        let time_left = deadline.saturating_duration_since(Instant::now());
        let head_start = HEAD_START.min(time_left / count.max(1) as u32);
        let (mut asking, mut failure) = (JoinSet::new(), None);
        while Instant::now() < deadline {
            let mut wake_at = deadline;
            if let Some(index) = order.next() {
                let query = self.servers[index].clone().ask(name.clone(), kind);
                asking.spawn(async move { (index, query.await) });
                wake_at = deadline.min(Instant::now() + head_start);
            }
            tokio::select! {
                biased;
                ended = asking.join_next() => match ended {
                    Some(Ok((index, Ok(reply)))) => {
                        self.lead.store(index, Relaxed);
                        return Ok(reply);
                    }
                    Some(Ok((index, Err(error)))) => drop(failure.get_or_insert((index, error))),
                    Some(Err(_)) => {}
                    None => break,
                },
                () = sleep_until(wake_at) => {}
            }
        }
        Err(match failure {
            Some((index, error)) => explain(name, kind, &self.servers[index..=index], error),
            None => explain(name, kind, &self.servers, NetError::Timeout),
        })
    }
}

fn explain(name: &Name, kind: RecordType, servers: &[Server], error: NetError) -> DiscoveryError {
    let servers: Vec<_> = servers
        .iter()
        .map(|server| server.address.to_string())
        .collect();
    let (name, servers) = (names::plain(name), servers.join(", "));
    let what = format!("the {kind} lookup of {name} at {servers} failed");
    let (kind, why) = match error {
        NetError::Timeout => (Kind::Timeout, "no answer in time".to_owned()),
        NetError::Dns(DnsError::ResponseCode(code)) => {
            (Kind::Lookup, format!("it said \"{code}\""))
        }
        NetError::Dns(DnsError::NoRecordsFound(_)) => (Kind::Lookup, "it would not say".to_owned()),
        _ => return DiscoveryError::new(Kind::Lookup, what).because(error),
    };
    DiscoveryError::new(kind, format!("{what}: {why}"))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn resolv_conf_gives_the_servers_the_search_domains_and_ndots() {
        let text = "search prod.test svc.test\nnameserver 127.0.0.2\noptions ndots:5\n";
        let setup = Setup::of_system(system_conf::parse_resolv_conf(text).unwrap());
        let [ours, name] = ["ours.test", "db.eu"].map(|name| names::parse("name", name).unwrap());
        let client = Client::build(setup, vec![ours], Instant::now()).unwrap();
        let tried: Vec<_> = client.candidates(&name).iter().map(names::plain).collect();
        assert_eq!(
            tried,
            [
                "db.eu.ours.test",
                "db.eu.prod.test",
                "db.eu.svc.test",
                "db.eu"
            ]
        );
        assert_eq!(client.servers[0].address.to_string(), "127.0.0.2:53");
    }
}
