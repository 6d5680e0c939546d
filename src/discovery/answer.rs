//! What one lookup found.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::choice::roster::MOST_HOSTS;
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::values::host::{Host, ToHost};

/// The most unusable entries of one answer that are reported.
const PROBLEMS_KEPT: usize = 64;

tokio::task_local! {
    /// The `max_hosts` of the lookup under way, which a resolver has no way to pass on.
    pub(super) static MAX_HOSTS: usize;
}

/// The hosts that a [`Resolver`](super::Resolver) found, and how long to trust them.
///
/// ```
/// use std::time::Duration;
/// use banditpool::discovery::Answer;
///
/// let answer = Answer::new(["10.0.0.2:5432", "10.0.0.1:5432"]).with_ttl(Duration::from_secs(10));
/// assert_eq!(answer.hosts().len(), 2);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Answer {
    pub(super) hosts: Vec<Host>,
    pub(super) ttl: Option<Duration>,
    /// What was wrong with parts of the answer.
    pub(super) problems: Vec<DiscoveryError>,
    /// Why nothing is listed. Any `hosts` then only stand in for the missing ones.
    pub(super) absence: Option<DiscoveryError>,
    /// Whether this may be a channel's initial value, which is no answer at all.
    pub(super) is_placeholder: bool,
    /// Why the list was not read to its end.
    pub(super) refusal: Option<DiscoveryError>,
}

impl Answer {
    /// An answer that lists `hosts`, in any order.
    ///
    /// An entry that is not an address is left out and reported; if all are, the lookup
    /// has failed. Of the entries for one address, that of the lowest priority counts.
    ///
    /// In a resolver, reading stops as soon as there are more hosts than the service's
    /// `max_hosts`, and the answer is refused.
    pub fn new(hosts: impl IntoIterator<Item: ToHost>) -> Self {
        let limit = MAX_HOSTS.try_with(|&limit| limit).unwrap_or(MOST_HOSTS);
        let (mut answer, mut best) = (Self::default(), BTreeMap::<Address, Host>::new());
        for entry in hosts {
            match entry.to_host() {
                Ok(host)
                    if (best.get(host.address()))
                        .is_some_and(|kept| order(kept) <= order(&host)) => {}
                Ok(host) => drop(best.insert(host.address().clone(), host)),
                Err(error) if answer.problems.len() < PROBLEMS_KEPT => {
                    let kind = DiscoveryErrorKind::BadTarget;
                    let problem = DiscoveryError::new(kind, "a listed host is unusable");
                    answer.problems.push(problem.because(error));
                }
                Err(_) => {}
            }
            if best.len() > limit {
                answer.refusal = Some(refused(ConfigError::TooManyHosts { limit }));
                return answer;
            }
        }
        answer.hosts = best.into_values().collect();
        answer
    }

    /// Sets the time until the next lookup, which `min_interval` and `max_interval` bound.
    ///
    /// An answer with a TTL may list only some of the hosts, as those of DNS do. So one that
    /// leaves a host out is asked for again, and answers that prove partial are added up.
    #[must_use]
    pub fn with_ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }

    /// The hosts, sorted by address.
    pub fn hosts(&self) -> &[Host] {
        &self.hosts
    }

    /// How long the answer holds, if the resolver said.
    pub fn ttl(&self) -> Option<Duration> {
        self.ttl
    }

    /// The TTL of an answer that may be a sample of the hosts.
    pub(super) fn sample_ttl(&self) -> Option<Duration> {
        (self.ttl).filter(|_| !self.hosts.is_empty() && self.absence.is_none())
    }

    /// Makes sure that an answer with no hosts says why, and fails one that is all mistakes.
    pub(super) fn explained(mut self) -> Result<Self, DiscoveryError> {
        self.refusal.take().map_or(Ok(()), Err)?;
        if self.hosts.is_empty() && self.absence.is_none() {
            let is_mistake = |p: &&DiscoveryError| p.kind() == DiscoveryErrorKind::BadTarget;
            if let Some(mistake) = self.problems.iter().find(is_mistake) {
                return Err(mistake.clone());
            }
            let kind = DiscoveryErrorKind::NoRecords;
            self.absence = Some(DiscoveryError::new(kind, "the resolver lists no hosts"));
        }
        Ok(self)
    }
}

pub(super) fn refused(why: ConfigError) -> DiscoveryError {
    DiscoveryError::new(DiscoveryErrorKind::Config, "the answer was refused").because(why)
}

/// A total order, so that a shuffled answer is the same answer.
pub(super) fn order(host: &Host) -> (&str, u16, Option<&str>, u32) {
    let address = host.address();
    (
        address.as_str(),
        host.priority(),
        address.server_name(),
        host.weight(),
    )
}

impl<T: ToHost> From<Vec<T>> for Answer {
    fn from(hosts: Vec<T>) -> Self {
        Self::new(hosts)
    }
}
