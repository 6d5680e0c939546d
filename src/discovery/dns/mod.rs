//! Hosts from SRV, A and AAAA records.

mod client;
mod lookup;
mod names;
mod server;
mod system;
mod weights;

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use hickory_resolver::proto::rr::RecordType;

use self::client::Client;
use self::lookup::{Lookup, Memory};
use super::survey::Extent;
use super::{Answer, Discovery, DiscoveryError, Resolver};
use crate::health::Health;
use crate::values::address::Address;
use crate::values::config::{self, ConfigError};
use crate::values::host::Host;

/// A [`Resolver`] that asks DNS.
///
/// Each IP address found is one host, and keeps the name that it came from for TLS. The
/// name servers, search domains and hosts file are the system's, read anew for each lookup,
/// unless [`name_server`](Self::name_server) is set. A name then has the addresses that the
/// system's C library finds for it.
///
/// ```
/// use banditpool::discovery::Dns;
///
/// let by_srv = Dns::srv("postgresql", "tcp", "example.com").optional(5432);
/// let headless = Dns::host("db.default.svc.cluster.local:5432");
/// let consul = Dns::srv_name("db.service.consul").name_server(([127, 0, 0, 1], 8600));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Dns {
    question: Question,
    name_servers: Vec<SocketAddr>,
    search_domains: Vec<String>,
    families: &'static [RecordType],
    optional_port: Option<u16>,
    memory: Memory,
}

#[derive(Clone)]
enum Question {
    Srv(String),
    Host(String),
}

impl fmt::Debug for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Srv(text) | Self::Host(text)) = self;
        fmt::Debug::fmt(&names::shown(text), f)
    }
}

impl Dns {
    fn new(question: Question) -> Self {
        Self {
            question,
            name_servers: Vec::new(),
            search_domains: Vec::new(),
            families: &[RecordType::A, RecordType::AAAA],
            optional_port: None,
            memory: Memory::default(),
        }
    }

    /// Looks up the SRV records of `_service._proto.name`. The underscores may be left out.
    ///
    /// A target with several addresses shares its weight among them.
    pub fn srv(service: &str, proto: &str, name: &str) -> Self {
        let [service, proto] = [service, proto].map(|label| label.trim().trim_start_matches('_'));
        Self::srv_name(&format!("_{service}._{proto}.{}", name.trim()))
    }

    /// Looks up the SRV records of a full name, such as `_db._tcp.example.com`. A final
    /// dot turns off the search domains.
    pub fn srv_name(name: &str) -> Self {
        Self::new(Question::Srv(name.trim().to_owned()))
    }

    /// Looks up the A and AAAA records of `name:port`, as for a headless Kubernetes service.
    pub fn host(name_and_port: &str) -> Self {
        Self::new(Question::Host(name_and_port.trim().to_owned()))
    }

    /// Asks this name server, and uses none of the system's settings. Each call adds one,
    /// to be asked when those before it fail or are silent for half a second.
    pub fn name_server(mut self, server: impl Into<SocketAddr>) -> Self {
        self.name_servers.push(server.into());
        self
    }

    /// Also tries the name under this domain, ahead of any that the system lists. Each
    /// call adds one.
    pub fn search_domain(mut self, domain: &str) -> Self {
        self.search_domains.push(domain.trim().to_owned());
        self
    }

    /// Makes SRV records optional. While there are none, the hosts are the addresses of
    /// the name itself (`example.com` for `_db._tcp.example.com`), at `port`.
    pub fn optional(mut self, port: u16) -> Self {
        self.optional_port = Some(port);
        self
    }

    /// Uses A records only. By default both A and AAAA are used.
    pub fn ipv4_only(mut self) -> Self {
        self.families = &[RecordType::A];
        self
    }

    /// Uses AAAA records only. Of this and [`ipv4_only`](Self::ipv4_only), the later counts.
    pub fn ipv6_only(mut self) -> Self {
        self.families = &[RecordType::AAAA];
        self
    }

    /// Like [`discover`], with these settings. Dropping the future ends the lookup and
    /// the checks.
    ///
    /// # Errors
    /// When there is no healthy target. The error says why.
    pub async fn discover(self) -> Result<Host, DiscoveryError> {
        let health = self.default_health();
        let survey = Discovery::new(self).survey_to(Extent::UntilChosen, health);
        survey.await?.chosen().cloned()
    }

    /// The check that [`discover`] runs: a TCP connect, or none where the SRV name gives
    /// another protocol, about which a connect would prove nothing.
    pub fn default_health(&self) -> Option<Health> {
        let proto = match &self.question {
            Question::Srv(name) => names::protocol(name),
            Question::Host(_) => None,
        };
        let is_datagram = |proto: &str| {
            let others = ["udp", "sctp", "dccp", "quic"];
            others.iter().any(|other| proto.eq_ignore_ascii_case(other))
        };
        (!proto.is_some_and(is_datagram)).then(Health::tcp)
    }
}

impl Resolver for Dns {
    type Error = DiscoveryError;

    async fn resolve(&mut self, timeout: Duration) -> Result<Answer, DiscoveryError> {
        self.validate()?;
        let domains = self.search_domains.iter();
        let domains = domains.map(|domain| names::parse("search_domain", domain));
        let domains = domains.collect::<Result<_, _>>()?;
        let client = Client::new(&self.name_servers, domains, timeout).await?;
        let lookup = Lookup::new(client, self.families, &mut self.memory);
        match &self.question {
            Question::Srv(name) => {
                lookup
                    .srv(&names::parse("name", name)?, self.optional_port)
                    .await
            }
            Question::Host(text) => {
                let address = text.parse::<Address>().map_err(ConfigError::from)?;
                if address.socket_addr().is_some() {
                    return Ok(Answer::new([address]));
                }
                let (name, port) = names::parse_with_port(text)?;
                lookup.host(&name, port).await
            }
        }
    }

    fn validate(&self) -> Result<(), ConfigError> {
        match &self.question {
            Question::Srv(name) => drop(names::parse("name", name)?),
            Question::Host(text) if text.parse::<Address>()?.socket_addr().is_some() => {}
            Question::Host(text) => drop(names::parse_with_port(text)?),
        }
        for domain in &self.search_domains {
            names::parse("search_domain", domain)?;
        }
        if let Some(server) = self.name_servers.iter().find(|server| server.port() == 0) {
            return Err(ConfigError::setting(
                "name_server",
                "an IP address and a port above 0",
                server,
            ));
        }
        match (self.optional_port, &self.question) {
            (None, _) => Ok(()),
            (Some(port), Question::Srv(_)) => config::within("optional", port, 1..=u16::MAX),
            (Some(port), Question::Host(_)) => Err(ConfigError::setting(
                "optional",
                "left unset without an SRV name",
                port,
            )),
        }
    }
}

/// Finds one healthy host of `_service._proto.name`, with the system's name servers.
///
/// It is the first target, in the order of RFC 2782, that accepts a TCP connection. The
/// targets of a UDP service are not checked. The host's address is an IP address and the
/// target's port, and its `server_name` is the target's name. Dropping the future ends
/// the lookup and the checks. For other name servers, see [`Dns::discover`]; for other
/// checks, [`Discovery::survey`].
///
/// ```no_run
/// # async fn find() -> Result<(), Box<dyn std::error::Error>> {
/// let host = banditpool::discovery::discover("xmpp-client", "tcp", "example.com").await?;
/// let stream = tokio::net::TcpStream::connect(host.address().as_str()).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
/// When there is no healthy target. The error says why.
pub async fn discover(service: &str, proto: &str, name: &str) -> Result<Host, DiscoveryError> {
    Dns::srv(service, proto, name).discover().await
}
