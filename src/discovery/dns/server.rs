//! One query to one name server: over UDP by hickory, and over TCP if that may be incomplete.
//!
//! The TCP exchange is ours because hickory drops a whole reply for a fault in its
//! additional section. A name's pointer has 14 bits, and dnsmasq 2.90 lets it wrap in a
//! reply longer than that reaches, so that addresses come under broken or wrong names.

use std::collections::HashSet;
use std::iter::successors;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError, NoRecords};
use hickory_resolver::proto::op::{DnsResponse, Message, Query, ResponseCode};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::support::clock::YEAR;

/// The most names in a chain of aliases, which may be a loop.
const LONGEST_CHAIN: usize = 32;
const POINTER_REACH: usize = 1 << 14;
/// Where a message's header counts its additional records.
const ADDITIONAL_COUNT: std::ops::Range<usize> = 10..12;

/// The bytes of a reply that left plenty of room in the 1,232 that we offer with EDNS.
const SURELY_WHOLE: usize = 512;
/// How long TCP gets to improve on an answer that came by UDP.
const TCP_PATIENCE: Duration = Duration::from_secs(1);
/// The silence after which a server may be one that drops queries with EDNS.
const EDNS_PATIENCE: Duration = Duration::from_secs(1);
/// What a server from before EDNS says to it.
const REJECTIONS: [ResponseCode; 2] = [ResponseCode::FormErr, ResponseCode::NotImp];

/// What a name server said, when it did not fail.
#[derive(Debug, Default)]
pub(super) struct Reply {
    /// The records asked for; none if the name or the type does not exist.
    pub(super) records: Vec<Record>,
    pub(super) additionals: Vec<Record>,
    /// In seconds: the least among the records and their aliases, or that of their absence.
    pub(super) ttl: Option<u32>,
}

impl Reply {
    /// Hickory passes on records of other names, which RFC 2782 leaves out.
    fn of(message: &Message, name: &Name, kind: RecordType) -> Self {
        let owners = chain(message, name);
        let wanted = (message.answers.iter())
            .filter(|record| record.record_type() == kind && owners.contains(&&record.name));
        Self {
            records: wanted.cloned().collect(),
            additionals: message.additionals.clone(),
            ttl: message.answers.iter().map(|record| record.ttl).min(),
        }
    }
}

/// `name`, and then each name that the message's aliases lead to from it.
fn chain<'a>(message: &'a Message, name: &'a Name) -> Vec<&'a Name> {
    let alias_of = |name: &&Name| {
        message
            .answers
            .iter()
            .find_map(|record| match &record.data {
                RData::CNAME(alias) if record.name == **name => Some(&alias.0),
                _ => None,
            })
    };
    successors(Some(name), alias_of)
        .take(LONGEST_CHAIN)
        .collect()
}

#[derive(Clone)]
pub(super) struct Server {
    pub(super) address: SocketAddr,
    is_tcp_only: bool,
    with_edns: TokioResolver,
    without_edns: TokioResolver,
    /// Set once only a query without EDNS has been answered.
    is_old: Arc<AtomicBool>,
}

impl Server {
    pub(super) fn new(address: SocketAddr, is_tcp_only: bool) -> Result<Self, NetError> {
        let resolver = |edns| {
            let mut server = NameServerConfig::udp(address.ip());
            for connection in &mut server.connections {
                connection.port = address.port();
            }
            let config = ResolverConfig::from_name_servers(vec![server]);
            let mut builder =
                TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
            let options = builder.options_mut();
            // An attempt already resends a lost datagram, and the caller keeps the time.
            options.cache_size = 0;
            options.attempts = 0;
            options.timeout = YEAR;
            (options.use_hosts_file, options.edns0) = (ResolveHosts::Never, edns);
            builder.build()
        };
        Ok(Self {
            address,
            is_tcp_only,
            with_edns: resolver(true)?,
            without_edns: resolver(false)?,
            is_old: Arc::default(),
        })
    }

    /// The caller bounds the wait.
    pub(super) async fn ask(self, name: Name, kind: RecordType) -> Result<Reply, NetError> {
        let over_tcp = self.ask_over_tcp(name.clone(), kind);
        let outcome = match self.ask_over_udp(&name, kind).await {
            Ok(found) if may_be_cut(found.message()) => match timeout(TCP_PATIENCE, over_tcp).await
            {
                Ok(Ok(whole)) => Ok(whole),
                _ => Ok(Reply::of(found.message(), &name, kind)),
            },
            Ok(found) => Ok(Reply::of(found.message(), &name, kind)),
            Err(NetError::Truncated) => over_tcp.await,
            Err(error) => Err(error),
        };
        match outcome {
            Err(NetError::Dns(DnsError::NoRecordsFound(none))) if is_denial(&none) => Ok(Reply {
                ttl: none.negative_ttl,
                ..Reply::default()
            }),
            outcome => outcome,
        }
    }

    /// Asks with EDNS, and without it too if the server rejects or ignores that (RFC 6891,
    /// section 6.2.2). `Truncated` sends the caller to TCP.
    async fn ask_over_udp(&self, name: &Name, kind: RecordType) -> Result<Lookup, NetError> {
        if self.is_tcp_only {
            return Err(NetError::Truncated);
        }
        let plain = || self.without_edns.lookup(name.clone(), kind);
        if self.is_old.load(Relaxed) {
            return plain().await;
        }
        let after_silence = async {
            sleep(EDNS_PATIENCE).await;
            plain().await
        };
        let outcome = tokio::select! {
            biased;
            outcome = self.with_edns.lookup(name.clone(), kind) => match outcome {
                Err(NetError::Dns(DnsError::ResponseCode(code))) if REJECTIONS.contains(&code) => plain().await,
                outcome => return outcome,
            },
            outcome = after_silence => outcome,
        };
        self.is_old.store(true, Relaxed);
        outcome
    }

    /// Follows aliases that the server leaves unresolved, as hickory does over UDP.
    async fn ask_over_tcp(&self, mut name: Name, kind: RecordType) -> Result<Reply, NetError> {
        let (mut asked, mut ttl) = (HashSet::new(), None);
        loop {
            let response = self.exchange(&name, kind).await?;
            let reply = Reply::of(&response, &name, kind);
            ttl = ttl.into_iter().chain(reply.ttl).min();
            asked.insert(name.clone());
            match chain(&response, &name).pop() {
                Some(last)
                    if reply.records.is_empty()
                        && !asked.contains(last)
                        && asked.len() < LONGEST_CHAIN =>
                {
                    name = last.clone();
                }
                _ => return Ok(Reply { ttl, ..reply }),
            }
        }
    }

    async fn exchange(&self, name: &Name, kind: RecordType) -> Result<DnsResponse, NetError> {
        let mut query = Message::query();
        query.metadata.recursion_desired = true;
        query.add_query(Query::query(name.clone(), kind));
        let request = query.to_vec()?;
        let length = (request.len() as u16).to_be_bytes();
        let mut stream = TcpStream::connect(self.address).await?;
        stream.write_all(&[&length[..], &request].concat()).await?;
        let mut bytes = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut bytes).await?;

        if bytes.len() > POINTER_REACH && !Message::from_vec(&bytes).is_ok_and(covers_all_targets) {
            bytes[ADDITIONAL_COUNT].fill(0);
        }
        let response = DnsError::from_response(DnsResponse::from_buffer(bytes)?)?;
        if response.truncation {
            return Err(NetError::Truncated);
        }
        if (response.id, &response.queries) != (query.id, &query.queries) {
            return Err("the reply was to another query".into());
        }
        Ok(response)
    }
}

/// Consul cuts an answer to fit the datagram, and by default does not set the truncation flag.
fn may_be_cut(message: &Message) -> bool {
    message
        .to_vec()
        .is_ok_and(|bytes| bytes.len() > SURELY_WHOLE)
}

/// Whether every SRV target has an additional record, which it would not if pointers wrapped.
fn covers_all_targets(message: Message) -> bool {
    let covered: HashSet<&Name> = message
        .additionals
        .iter()
        .map(|record| &record.name)
        .collect();
    message.answers.iter().all(|record| match &record.data {
        RData::SRV(srv) => covered.contains(&srv.target),
        _ => true,
    })
}

/// Whether a reply says that there are no records. One that only refers to other servers
/// does not (RFC 2308, section 2.2).
fn is_denial(reply: &NoRecords) -> bool {
    match reply.response_code {
        ResponseCode::NXDomain => true,
        ResponseCode::NoError => reply.soa.is_some() || reply.ns.is_none(),
        _ => false,
    }
}
