//! What a selecter is shown.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::address::Address;
use crate::clock::Nanos;
use crate::random::Dice;
use crate::record::{HostId, Member};
use crate::score::Score;

/// Hosts in the order that they were added, ready for weighted draws.
#[derive(Default)]
pub(crate) struct Lineup {
    pub(crate) members: Vec<Arc<Member>>,
    /// Running sums of the weights; empty when all are equal.
    pub(crate) running_weights: Vec<f64>,
    /// Whether hosts in rotation are left out for one request, as full or avoided.
    pub(crate) is_shortened: bool,
}

impl Lineup {
    pub(crate) fn new(members: Vec<Arc<Member>>) -> Self {
        let mut running_weights = Vec::new();
        if members
            .windows(2)
            .any(|pair| pair[0].weight() != pair[1].weight())
        {
            running_weights.extend(members.iter().scan(0.0, |sum, member| {
                *sum += member.effective_weight();
                Some(*sum)
            }));
        }
        Self {
            members,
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
    pub(crate) lineup: &'a Lineup,
    pub(crate) now: Nanos,
    pub(crate) dice: Dice,
    key: Option<u64>,
    pub(crate) used_key: bool,
    /// A host that would have won with a connection ready, and so should be dialled.
    pub(crate) warm: Option<usize>,
}

impl<'a> Choice<'a> {
    #[inline]
    pub(crate) fn new(lineup: &'a Lineup, key: Option<u64>, now: Nanos, dice: Dice) -> Self {
        Self {
            lineup,
            now,
            dice,
            key,
            used_key: false,
            warm: None,
        }
    }

    /// How many hosts there are; at least 1.
    #[inline]
    pub fn count(&self) -> usize {
        self.lineup.members.len()
    }

    /// The host at `index`, which wraps around.
    #[inline]
    pub fn host(&self, index: usize) -> Candidate<'a> {
        let members = &self.lineup.members;
        let member = members
            .get(index)
            .unwrap_or_else(|| &members[index % members.len()]);
        Candidate::new(member, self.now)
    }

    /// All the hosts.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = Candidate<'a>> + Clone + use<'a> {
        let now = self.now;
        self.lineup
            .members
            .iter()
            .map(move |member| Candidate::new(member, now))
    }

    /// The index of the host with this id, or else of the next one, which may be
    /// [`count`](Self::count), as from a binary search.
    ///
    /// # Errors
    /// When the host is not on offer.
    pub fn position(&self, id: HostId) -> Result<usize, usize> {
        self.lineup
            .members
            .binary_search_by_key(&id, |member| member.id)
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
    #[inline]
    pub fn random(&mut self) -> f64 {
        self.dice.unit()
    }

    /// The index of a random host, drawn in proportion to weight.
    #[inline]
    pub fn draw(&mut self) -> usize {
        let sums = &self.lineup.running_weights;
        let Some(total) = sums.last() else {
            return self.dice.below(self.count());
        };
        let point = self.dice.unit() * total;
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
    pub(crate) member: &'a Member,
    now: Nanos,
}

impl<'a> Candidate<'a> {
    #[inline]
    pub(crate) fn new(member: &'a Member, now: Nanos) -> Self {
        Self { member, now }
    }

    /// The host's id, under which a selecter can keep state of its own.
    pub fn id(&self) -> HostId {
        self.member.id
    }

    /// Where the host is.
    pub fn address(&self) -> &'a Address {
        &self.member.address
    }

    /// The host's tier.
    pub fn priority(&self) -> u16 {
        self.member.priority()
    }

    /// The host's weight. It is never 0: a weight of 0 reads as 0.01.
    pub fn weight(&self) -> f64 {
        self.member.effective_weight()
    }

    /// The decaying average of its scores; `None` with no feedback in the decay window.
    pub fn score(&self) -> Option<Score> {
        self.member.score(self.now)
    }

    /// Its typical latency; `None` until one is known.
    pub fn latency(&self) -> Option<Duration> {
        self.member.latency()
    }

    /// How many uses of it are under way.
    pub fn in_flight(&self) -> usize {
        self.member.in_flight()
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
