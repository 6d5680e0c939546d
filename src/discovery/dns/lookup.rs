//! From records to hosts: the search, the C library's second opinion, and the targets' addresses.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::client::Client;
use super::names::{domain_of, plain};
use super::server::Reply;
use super::system::{agree, ask_c_library};
use super::weights::{Addresses, host_at, weighted_hosts};
use crate::discovery::{Answer, DiscoveryError, DiscoveryErrorKind as Kind};
use crate::values::host::Host;

const QUERIES_AT_ONCE: usize = 32;
/// The longest that one address query may hold up the rest of an answer.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(2);
/// The longest that the C library may hold up an answer, once our own queries have ended.
const C_LIBRARY_PATIENCE: Duration = Duration::from_secs(1);

/// What the last lookup learned, for the parts of the next that fail.
#[derive(Clone, Debug, Default)]
pub(super) struct Memory {
    /// The full name that answered, among those of the search.
    found_at: Option<Name>,
    /// The fingerprint of the system's files under which the C library agreed with us.
    agreed_under: Option<u64>,
    addresses: HashMap<(Name, RecordType), Vec<IpAddr>>,
}

/// One lookup under way.
pub(super) struct Lookup<'a> {
    client: Client,
    families: &'static [RecordType],
    memory: &'a mut Memory,
    ttl: Option<u32>,
    problems: Vec<DiscoveryError>,
}

impl<'a> Lookup<'a> {
    pub(super) fn new(
        client: Client,
        families: &'static [RecordType],
        memory: &'a mut Memory,
    ) -> Self {
        Self {
            client,
            families,
            memory,
            ttl: None,
            problems: Vec::new(),
        }
    }

    pub(super) async fn srv(
        mut self,
        name: &Name,
        optional_port: Option<u16>,
    ) -> Result<Answer, DiscoveryError> {
        let mut failure = None;
        for candidate in self.client.candidates(name) {
            match self
                .client
                .ask(&candidate, RecordType::SRV, self.client.deadline)
                .await
            {
                Ok(reply) if reply.records.is_empty() => self.hold_for(reply.ttl),
                Ok(reply) => {
                    self.memory.found_at = Some(candidate);
                    self.ttl = reply.ttl;
                    return self.targets(name, &reply).await;
                }
                Err(error) => self.note_failure(&candidate, error, &mut failure)?,
            }
        }
        failure.map_or(Ok(()), Err)?;
        let what = format!("{} has no SRV records", plain(name));
        let absence = DiscoveryError::new(Kind::NoRecords, what);
        let Some(port) = optional_port else {
            return Ok(self.without_hosts(absence));
        };
        let mut answer = self.host(&domain_of(name), port).await?;
        answer.absence = Some(match answer.absence {
            Some(no_addresses) => absence.because(no_addresses),
            None => absence,
        });
        Ok(answer)
    }

    pub(super) async fn host(mut self, name: &Name, port: u16) -> Result<Answer, DiscoveryError> {
        let found = self.search_as_the_system_does(name, port).await?;
        if found.is_empty() {
            let what = format!("{} has no address records", plain(name));
            return Ok(self.without_hosts(DiscoveryError::new(Kind::NoRecords, what)));
        }
        Ok(self.with_hosts(found.into_iter().map(|at| host_at(at, name)).collect()))
    }

    /// Our own search, overruled by the C library where they differ. Once they have agreed, the
    /// C library is asked again only if the system's files change or we find nothing.
    async fn search_as_the_system_does(
        &mut self,
        name: &Name,
        port: u16,
    ) -> Result<BTreeSet<SocketAddr>, DiscoveryError> {
        let (fingerprint, families) = (self.client.setup.fingerprint, self.families);
        if fingerprint.is_none() {
            return self.search(name, port).await;
        }
        let has_agreed = self.memory.agreed_under == fingerprint;
        let under_way = (!has_agreed).then(|| ask_c_library(name, port, families));
        let ours = match self.search(name, port).await {
            Ok(ours) if !ours.is_empty() && (has_agreed || self.client.has_own_domains) => {
                self.memory.agreed_under = fingerprint;
                return Ok(ours);
            }
            // The C library would ask the same servers, and then go on to a later search domain.
            Err(error) if has_agreed => return Err(error),
            ours => ours,
        };
        let theirs = under_way.unwrap_or_else(|| ask_c_library(name, port, families));
        let deadline = (Instant::now() + C_LIBRARY_PATIENCE).min(self.client.deadline);
        let theirs = match timeout_at(deadline, theirs).await {
            Ok(Ok(theirs)) if !theirs.is_empty() => theirs,
            _ => return ours,
        };
        if ours.as_ref().is_ok_and(|ours| agree(ours, &theirs)) {
            self.memory.agreed_under = fingerprint;
            return ours;
        }
        self.memory.agreed_under = None;
        self.problems.clear();
        Ok(theirs)
    }

    /// The addresses of the first name of the search that has any.
    async fn search(
        &mut self,
        name: &Name,
        port: u16,
    ) -> Result<BTreeSet<SocketAddr>, DiscoveryError> {
        let candidates = if self.client.pinned(name, self.families).is_empty() {
            self.client.candidates(name)
        } else {
            vec![name.clone()]
        };
        let mut failure = None;
        for candidate in candidates {
            match self.addresses([&candidate], &[]).await {
                Ok(found) if found.is_empty() => {}
                Ok(found) => {
                    self.memory.found_at = Some(candidate);
                    let ips = found.into_values().flatten();
                    return Ok(ips.map(|ip| SocketAddr::new(ip, port)).collect());
                }
                Err(error) => self.note_failure(&candidate, error, &mut failure)?,
            }
        }
        failure.map_or(Ok(BTreeSet::new()), Err)
    }

    /// A search goes on past a failure, but not past the name that last answered: the same
    /// name under a later domain may well be another service.
    fn note_failure(
        &self,
        candidate: &Name,
        error: DiscoveryError,
        first: &mut Option<DiscoveryError>,
    ) -> Result<(), DiscoveryError> {
        if self.memory.found_at.as_ref() == Some(candidate) {
            return Err(error);
        }
        first.get_or_insert(error);
        Ok(())
    }

    async fn targets(mut self, name: &Name, reply: &Reply) -> Result<Answer, DiscoveryError> {
        let records = reply
            .records
            .iter()
            .filter_map(|record| match &record.data {
                RData::SRV(srv) if !srv.target.is_root() => Some(srv),
                _ => None,
            });
        let (mut records, portless): (Vec<&SRV>, Vec<_>) = records.partition(|srv| srv.port != 0);
        if records.is_empty() && portless.is_empty() {
            let what = format!("{} is not offered: its SRV target is \".\"", plain(name));
            return Ok(self.without_hosts(DiscoveryError::new(Kind::NotOffered, what)));
        }
        records.sort_by_key(|srv| (&srv.target, srv.port, srv.priority, srv.weight));
        records.dedup();
        let names: BTreeSet<&Name> = records.iter().map(|srv| &srv.target).collect();
        let found = self
            .addresses(names.iter().copied(), &reply.additionals)
            .await?;

        let unusable = |target: &Name, why: &str| {
            DiscoveryError::new(
                Kind::BadTarget,
                format!("the target {} {why}", plain(target)),
            )
        };
        let unresolved = names.iter().filter(|target| !found.contains_key(target));
        self.problems
            .extend(unresolved.map(|target| unusable(target, "has no address")));
        self.problems.extend(
            portless
                .iter()
                .map(|srv| unusable(&srv.target, "has port 0")),
        );
        match self.problems.first() {
            Some(cause) if found.is_empty() => {
                let what = format!("no target of {} is usable", plain(name));
                let absence = DiscoveryError::new(Kind::BadTarget, what).because(cause.clone());
                Ok(self.without_hosts(absence))
            }
            _ => Ok(self.with_hosts(weighted_hosts(&records, &found))),
        }
    }

    /// The addresses of those `names` that have any: from the hosts file, `additionals` or a
    /// query, in that order. A query that fails keeps its last result, unless nothing at all was found.
    async fn addresses<'n>(
        &mut self,
        names: impl IntoIterator<Item = &'n Name>,
        additionals: &[Record],
    ) -> Result<Addresses, DiscoveryError> {
        let mut offered: HashMap<&Name, Vec<&Record>> = HashMap::new();
        for record in additionals
            .iter()
            .filter(|r| self.families.contains(&r.record_type()))
        {
            offered.entry(&record.name).or_default().push(record);
        }
        let mut known: HashMap<_, Vec<IpAddr>> = HashMap::new();
        let mut questions = Vec::new();
        for name in names {
            let pinned = self.client.pinned(name, self.families);
            let mut records: Vec<&Record> = pinned.iter().collect();
            if records.is_empty() {
                records = offered.remove(name).unwrap_or_default();
                // A server offers only what it has cached and has room for, so a family that
                // is left out may still exist.
                let is_missing = |question: &(Name, RecordType)| {
                    (records.is_empty() || self.memory.addresses.contains_key(question))
                        && !records.iter().any(|r| r.record_type() == question.1)
                };
                let all = self.families.iter().map(|&family| (name.clone(), family));
                questions.extend(all.filter(is_missing));
            }
            for record in records {
                self.hold_for(Some(record.ttl));
                let ips = known
                    .entry((name.clone(), record.record_type()))
                    .or_default();
                ips.extend(record.data.ip_addr());
            }
        }
        let mut failed = Vec::new();
        for (question, outcome) in ask_all(&self.client, questions).await {
            match outcome {
                Ok(reply) if reply.records.is_empty() => {}
                Ok(reply) => {
                    self.hold_for(reply.ttl);
                    let ips = reply
                        .records
                        .iter()
                        .filter_map(|record| record.data.ip_addr());
                    known.insert(question, ips.collect());
                }
                Err(error) => failed.push((question, error)),
            }
        }
        if known.is_empty() {
            return failed
                .into_iter()
                .next()
                .map_or(Ok(Addresses::new()), |(_, error)| Err(error));
        }
        for (question, error) in failed {
            known.extend(self.memory.addresses.remove_entry(&question));
            self.problems.push(error);
        }
        let mut found = Addresses::new();
        for ((name, _), ips) in &known {
            found.entry(name.clone()).or_default().extend(ips);
        }
        self.memory.addresses = known;
        Ok(found)
    }

    fn hold_for(&mut self, ttl: Option<u32>) {
        self.ttl = self.ttl.into_iter().chain(ttl).min();
    }

    fn with_hosts(self, hosts: Vec<Host>) -> Answer {
        Answer {
            ttl: self.ttl.map(|seconds| Duration::from_secs(seconds.into())),
            problems: self.problems,
            ..Answer::new(hosts)
        }
    }

    fn without_hosts(self, absence: DiscoveryError) -> Answer {
        Answer {
            absence: Some(absence),
            ..self.with_hosts(Vec::new())
        }
    }
}

/// Asks several questions at a time, and gives the outcomes sorted by question.
async fn ask_all(
    client: &Client,
    questions: Vec<(Name, RecordType)>,
) -> BTreeMap<(Name, RecordType), Result<Reply, DiscoveryError>> {
    let mut questions = questions.into_iter();
    let (mut asking, mut outcomes) = (JoinSet::new(), BTreeMap::new());
    loop {
        for (name, family) in questions.by_ref().take(QUERIES_AT_ONCE - asking.len()) {
            let client = client.clone();
            asking.spawn(async move {
                let deadline = client.deadline.min(Instant::now() + ADDRESS_TIMEOUT);
                let outcome = client.ask(&name, family, deadline).await;
                ((name, family), outcome)
            });
        }
        match asking.join_next().await {
            Some(Ok((question, outcome))) => drop(outcomes.insert(question, outcome)),
            // A lost query must not pass for a name with no address: let the lookup time out.
            Some(Err(_)) => std::future::pending().await,
            None => return outcomes,
        }
    }
}
