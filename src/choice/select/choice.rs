//! What a selecter is shown.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::choice::record::{HostId, HostRecord};
use crate::support::clock::Nanos;
use crate::support::random::Rng;
use crate::values::address::Address;
use crate::values::score::Score;

/// Hosts in the order that they were added, ready for weighted draws.
#[derive(Default)]
pub(crate) struct HostList {
    pub(crate) records: Vec<Arc<HostRecord>>,
    /// Running sums of the weights; empty when all are equal.
    pub(crate) running_weights: Vec<f64>,
    /// Whether hosts in rotation are left out for one request, as full or avoided.
    pub(crate) is_shortened: bool,
}

impl HostList {
    pub(crate) fn new(records: Vec<Arc<HostRecord>>) -> Self {
        let mut running_weights = Vec::new();
        if records
            .windows(2)
            .any(|pair| pair[0].weight() != pair[1].weight())
        {
            running_weights.extend(records.iter().scan(0.0, |sum, record| {
                *sum += record.effective_weight();
                Some(*sum)
            }));
        }
        Self {
            records,
            running_weights,
            is_shortened: false,
        }
    }
}

/// One decision: the hosts to pick from, the caller's key, the time and a source of chance.
///
/// There is always at least one host. All are of one priority tier, in the order that
/// they were added.
pub struct Choice<'a> {
    pub(crate) list: &'a HostList,
    pub(crate) now: Nanos,
    pub(crate) rng: Rng,
    key: Option<u64>,
    pub(crate) used_key: bool,
    /// A host that would have won with a connection ready, and so should be dialled.
    pub(crate) warm: Option<usize>,
}

impl<'a> Choice<'a> {
    pub(crate) fn new(list: &'a HostList, key: Option<u64>, now: Nanos, rng: Rng) -> Self {
        Self {
            list,
            now,
            rng,
            key,
            used_key: false,
            warm: None,
        }
    }

    /// How many hosts there are; at least 1.
    pub fn count(&self) -> usize {
        self.list.records.len()
    }

    /// The host at `index`, which wraps around.
    pub fn host(&self, index: usize) -> Candidate<'a> {
        let records = &self.list.records;
        let record = records
            .get(index)
            .unwrap_or_else(|| &records[index % records.len()]);
        Candidate::new(record, self.now)
    }

    /// All the hosts.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = Candidate<'a>> + Clone + use<'a> {
        let now = self.now;
        self.list
            .records
            .iter()
            .map(move |record| Candidate::new(record, now))
    }

    /// The index of the host with this id, or else of the next one, which may be
    /// [`count`](Self::count), as from a binary search.
    ///
    /// # Errors
    /// When the host is not on offer.
    pub fn position(&self, id: HostId) -> Result<usize, usize> {
        self.list
            .records
            .binary_search_by_key(&id, |record| record.id)
    }

    /// A hash of the caller's key, the same in every process and release.
    ///
    /// Reading a key binds the caller to the host picked: it waits if that host is full.
    pub fn key(&mut self) -> Option<u64> {
        self.used_key = self.key.is_some();
        self.key
    }

    /// The time since the service was built, on tokio's clock.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now)
    }

    /// A number from 0 up to but not including 1, from the service's seeded generator.
    pub fn random(&mut self) -> f64 {
        self.rng.unit()
    }

    /// The index of a random host, drawn in proportion to weight.
    pub fn draw(&mut self) -> usize {
        let sums = &self.list.running_weights;
        let Some(total) = sums.last() else {
            return self.rng.below(self.count());
        };
        let point = self.rng.unit() * total;
        sums.partition_point(|&sum| sum <= point)
            .min(sums.len() - 1)
    }
}

impl fmt::Debug for Choice<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.hosts()).finish()
    }
}

/// A host as a selecter sees it.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub(crate) record: &'a HostRecord,
    now: Nanos,
}

impl<'a> Candidate<'a> {
    pub(crate) fn new(record: &'a HostRecord, now: Nanos) -> Self {
        Self { record, now }
    }

    /// The host's id, under which a selecter can keep state of its own.
    pub fn id(&self) -> HostId {
        self.record.id
    }

    /// Where the host is.
    pub fn address(&self) -> &'a Address {
        &self.record.address
    }

    /// The host's tier.
    pub fn priority(&self) -> u16 {
        self.record.priority()
    }

    /// The host's weight. It is never 0: a weight of 0 reads as 0.01.
    pub fn weight(&self) -> f64 {
        self.record.effective_weight()
    }

    /// The decaying average of its scores; `None` with no feedback in the decay window.
    pub fn score(&self) -> Option<Score> {
        self.record.score(self.now)
    }

    /// Its recent mean latency; `None` until one is known.
    pub fn latency(&self) -> Option<Duration> {
        self.record.latency()
    }

    /// How many uses of it are under way.
    pub fn in_flight(&self) -> usize {
        self.record.in_flight()
    }
}

impl fmt::Debug for Candidate<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Candidate")
            .field("address", self.address())
            .field("in_flight", &self.in_flight())
            .finish_non_exhaustive()
    }
}
