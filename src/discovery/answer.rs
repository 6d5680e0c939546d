//! What one lookup found.

use std::time::Duration;

use crate::discovery_error::{DiscoveryError, DiscoveryErrorKind};
use crate::host::{Host, ToHost};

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
}

impl Answer {
    /// An answer that lists `hosts`, in any order.
    ///
    /// An entry that is not an address is left out and reported; if all are, the lookup
    /// has failed. Of the entries for one address, that of the lowest priority counts.
    pub fn new(hosts: impl IntoIterator<Item: ToHost>) -> Self {
        let mut answer = Self::default();
        for entry in hosts {
            match entry.to_host() {
                Ok(host) => answer.hosts.push(host),
                Err(error) => {
                    let kind = DiscoveryErrorKind::BadTarget;
                    let problem = DiscoveryError::new(kind, "a listed host is unusable");
                    answer.problems.push(problem.because(error));
                }
            }
        }
        answer.hosts.sort_by(|a, b| order(a).cmp(&order(b)));
        answer.hosts.dedup_by(|a, b| a.address() == b.address());
        answer
    }

    /// Sets the time until the next lookup, which `min_interval` and `max_interval` bound.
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

    /// Makes sure that an answer with no hosts says why, and fails one that is all mistakes.
    pub(super) fn explained(mut self) -> Result<Self, DiscoveryError> {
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
