//! Single DNS queries, on hickory.

use std::net::SocketAddr;
use std::time::Duration;

use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::{Name, Record, RecordType};
use hickory_resolver::{TokioResolver, system_conf};
use tokio::time::{Instant, timeout_at};

use super::names;
use crate::config::YEAR;
use crate::discovery::{DiscoveryError, DiscoveryErrorKind as Kind};
use crate::health::BoxError;

/// The share of a lookup's time that queries may use. The rest lets it hand in what it has.
const QUERY_SHARE: f64 = 0.9;

/// What a name server said, when it did not fail.
#[derive(Debug, Default)]
pub(super) struct Reply {
    /// The records of the type asked for; none if the name or the type does not exist.
    pub(super) records: Vec<Record>,
    pub(super) additionals: Vec<Record>,
    /// In seconds: the least among the records and their aliases, or that of their absence.
    pub(super) ttl: Option<u32>,
}

/// The name servers for one lookup. It caches nothing, so a refresh always asks them.
#[derive(Clone)]
pub(super) struct Client {
    resolver: TokioResolver,
    search_domains: Vec<Name>,
    ndots: usize,
    /// The name servers, for messages.
    servers: String,
    pub(super) deadline: Instant,
}

impl Client {
    pub(super) async fn new(
        servers: &[SocketAddr],
        search_domains: Vec<Name>,
        timeout: Duration,
    ) -> Result<Self, DiscoveryError> {
        let timeout = timeout.min(YEAR).mul_f64(QUERY_SHARE);
        let deadline = Instant::now() + timeout;
        let client = if servers.is_empty() {
            let from_files = move || {
                let (config, options) = system_conf::read_system_conf()?;
                Self::build(config, options, search_domains, timeout, deadline)
            };
            let read = tokio::task::spawn_blocking(from_files).await;
            read.unwrap_or_else(|error| Err(error.into()))
        } else {
            let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
            let mut options = ResolverOpts::default();
            options.use_hosts_file = ResolveHosts::Never;
            Self::build(config, options, search_domains, timeout, deadline)
        };
        let what = "cannot load the DNS configuration";
        client.map_err(|error| DiscoveryError::new(Kind::Lookup, what).because(error))
    }

    fn build(
        config: ResolverConfig,
        mut options: ResolverOpts,
        mut search_domains: Vec<Name>,
        timeout: Duration,
        deadline: Instant,
    ) -> Result<Self, BoxError> {
        let (domain, search, servers) = config.into_parts();
        match search.is_empty() {
            true => search_domains.extend(domain),
            false => search_domains.extend(search),
        }
        options.cache_size = 0;
        options.timeout = options.timeout.min(timeout);
        // A client lasts one lookup, so it cannot learn which servers are dead: ask them all.
        options.num_concurrent_reqs = servers.len();
        let shown = servers.iter().filter_map(|server| {
            let port = server.connections.first()?.port;
            Some(SocketAddr::new(server.ip, port).to_string())
        });
        let (shown, ndots) = (shown.collect::<Vec<_>>().join(", "), options.ndots);
        let config = ResolverConfig::from_name_servers(servers);
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        Ok(Self {
            resolver: builder.with_options(options).build()?,
            search_domains,
            ndots,
            servers: shown,
            deadline,
        })
    }

    /// The full names to try for `name`. Hickory's own search is not used, since it lets
    /// "no such name" under one domain hide a failure under another.
    pub(super) fn candidates(&self, name: &Name) -> Vec<Name> {
        names::candidates(name, &self.search_domains, self.ndots)
    }

    /// Asks for the records of a full name, until `deadline` at the latest.
    pub(super) async fn ask(
        &self,
        name: &Name,
        kind: RecordType,
        deadline: Instant,
    ) -> Result<Reply, DiscoveryError> {
        let outcome = match Instant::now() < deadline {
            true => timeout_at(deadline, self.resolver.lookup(name.clone(), kind))
                .await
                .ok(),
            false => None,
        };
        match outcome.unwrap_or(Err(NetError::Timeout)) {
            Ok(found) => {
                let wanted = found.answers().iter().filter(|r| r.record_type() == kind);
                Ok(Reply {
                    records: wanted.cloned().collect(),
                    additionals: found.additionals().to_vec(),
                    ttl: found.answers().iter().map(|record| record.ttl).min(),
                })
            }
            Err(NetError::Dns(DnsError::NoRecordsFound(none)))
                if matches!(
                    none.response_code,
                    ResponseCode::NoError | ResponseCode::NXDomain
                ) =>
            {
                Ok(Reply {
                    ttl: none.negative_ttl,
                    ..Reply::default()
                })
            }
            Err(error) => {
                let (name, servers) = (names::plain(name), &self.servers);
                let what = format!("the {kind} lookup of {name} at {servers} failed");
                Err(match error {
                    NetError::Timeout => {
                        DiscoveryError::new(Kind::Timeout, format!("{what}: no answer in time"))
                    }
                    NetError::Dns(DnsError::ResponseCode(code)) => DiscoveryError::new(
                        Kind::Lookup,
                        format!("{what}: the answer was \"{code}\""),
                    ),
                    _ => DiscoveryError::new(Kind::Lookup, what).because(error),
                })
            }
        }
    }
}

fn server(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}
