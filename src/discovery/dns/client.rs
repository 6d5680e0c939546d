//! The name servers and search domains of one lookup, and failover among the servers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep_until};

use super::names;
use super::server::{Reply, Server};
use super::system::Setup;
use crate::discovery::{DiscoveryError, DiscoveryErrorKind as Kind};
use crate::support::clock::YEAR;
use crate::values::discovery_error::BoxError;

/// The share of a lookup's time that queries may use. The rest lets it hand in what it has.
const QUERY_SHARE: f64 = 0.9;
/// How long a name server has to itself before the next is asked as well.
const HEAD_START: Duration = Duration::from_millis(500);

/// It lasts one lookup and caches nothing, so a refresh always asks the servers.
#[derive(Clone)]
pub(super) struct Client {
    servers: Arc<[Server]>,
    /// The index of the server that last answered, which is asked first.
    lead: Arc<AtomicUsize>,
    pub(super) setup: Arc<Setup>,
    /// Whether the user added search domains, which the C library knows nothing of.
    pub(super) has_own_domains: bool,
    pub(super) deadline: Instant,
}

impl Client {
    /// With no `servers`, it reads the system's configuration.
    pub(super) async fn new(
        servers: &[SocketAddr],
        own_domains: Vec<Name>,
        timeout: Duration,
    ) -> Result<Self, DiscoveryError> {
        let deadline = Instant::now() + timeout.min(YEAR).mul_f64(QUERY_SHARE);
        let failed = |error: BoxError| {
            DiscoveryError::new(Kind::Lookup, "cannot load the DNS configuration").because(error)
        };
        let mut setup = match servers {
            [] => (spawn_blocking(Setup::of_system).await).map_err(|error| failed(error.into()))?,
            servers => Setup::of_servers(servers),
        };
        let has_own_domains = !own_domains.is_empty();
        setup.search_domains.splice(..0, own_domains);
        let servers =
            (setup.servers.iter()).map(|&address| Server::new(address, setup.is_tcp_only));
        Ok(Self {
            servers: (servers.collect::<Result<_, _>>()).map_err(|error| failed(error.into()))?,
            lead: Arc::default(),
            setup: Arc::new(setup),
            has_own_domains,
            deadline,
        })
    }

    /// The full names to try for `name`. Hickory's own search is not used, since it lets
    /// "no such name" under one domain hide a failure under another.
    pub(super) fn candidates(&self, name: &Name) -> Vec<Name> {
        names::candidates(name, &self.setup.search_domains, self.setup.ndots)
    }

    /// What the hosts file has for `name`. Hickory would fill in a missing family from DNS,
    /// and so undo what the file is there to override.
    pub(super) fn pinned(&self, name: &Name, families: &[RecordType]) -> Vec<Record> {
        let query = |&family| Query::query(name.clone(), family);
        let found = (families.iter().map(query))
            .filter_map(|query| self.setup.hosts_file.lookup_static_host(&query));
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
