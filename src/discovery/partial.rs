//! Adds up the answers of a name server that lists only some of its hosts each time, as Route 53
//! and Consul do. No I/O: `now` is passed in.
//!
//! Answers are believed as they stand until there is evidence that they are samples:
//!
//! - An answer that leaves a host out is asked for again at once. If a repeat swaps hosts with
//!   it, they are samples.
//! - A cache repeats one sample until its TTL ends. Behind one, the evidence is that dropped
//!   hosts come back in place of others, twice running.
//!
//! From then on, a sample of `k` among `n` hosts misses a given one with chance `1 - k/n`. Each
//! host keeps the product of those chances since it was last listed, and is dropped once that is
//! too small to be luck. A repeat within the TTL is no new sample. Answers are believed again as
//! soon as one lists every known host.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::values::address::Address;
use crate::values::host::Host;

/// A host that luck would miss this seldom is worth asking about again. If it is out of rotation
/// as well, it has left.
const SUSPECT_CHANCE: f64 = 0.05;
/// A host that luck would miss this seldom has left.
const GONE_CHANCE: f64 = 1e-4;
/// The repeats that must agree with a changed answer. Samples of a small set often agree once.
const CONFIRMATIONS: usize = 2;
/// The repeats that show a cache, which it is no use asking again. One may be chance.
const CACHE_HITS_NEEDED: u32 = 2;
/// One return may be a deployment that was rolled back.
const RETURNS_NEEDED: u32 = 2;
/// The most dropped hosts that are remembered, to notice their return.
const DROPPED_KEPT: usize = 1_024;
/// A TTL is rounded down to whole seconds, so a cache may repeat itself for this much longer.
const TTL_ROUNDING: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Known {
    host: Host,
    listed_at: Instant,
    /// The chance that the samples since then would all miss it, were it still there.
    miss_chance: f64,
}

/// The hosts that a source's answers add up to.
#[derive(Debug, Default)]
pub(super) struct Merger {
    known: BTreeMap<Address, Known>,
    /// The latest answer, sorted.
    latest: Vec<Address>,
    /// Until when the same answer may come from a cache.
    cached_until: Option<Instant>,
    /// The answers in a row that told nothing new for that reason.
    cache_hits: u32,
    /// `Some` while answers are taken as samples.
    sampling: Option<Sampling>,
    dropped: HashSet<Address>,
    /// Changes in a row that brought dropped hosts back in place of others.
    returns: u32,
}

#[derive(Debug)]
struct Sampling {
    largest: usize,
    /// The `miss_chance` of a host that has never been listed.
    unknown_chance: f64,
}

/// Why an answer was asked for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asked {
    OnSchedule,
    Again,
}

impl Merger {
    /// Takes in an answer, whose `hosts` are sorted by address and not empty.
    pub(super) fn observe(&mut self, hosts: &[Host], ttl: Duration, asked: Asked, now: Instant) {
        let listed: Vec<_> = hosts.iter().map(|host| host.address().clone()).collect();
        let is_same = listed == self.latest;
        let is_cached = is_same && self.cached_until.is_some_and(|until| now < until);
        self.cache_hits = if is_cached {
            self.cache_hits.saturating_add(1)
        } else {
            0
        };
        let mut has_newcomer = false;
        for host in hosts {
            let known = Known {
                host: host.clone(),
                listed_at: now,
                miss_chance: 1.0,
            };
            has_newcomer |= self.known.insert(host.address().clone(), known).is_none();
        }
        if is_cached {
            return;
        }
        // A TTL of 0 forbids caching, unless it is a cached answer's last second.
        let may_be_cached = !ttl.is_zero() || (is_same && self.cached_until.is_some());
        let until = now.checked_add(ttl.saturating_add(TTL_ROUNDING));
        self.cached_until = until.filter(|_| may_be_cached);
        if self.shows_sampling(&listed, ttl, asked) {
            self.sampling.get_or_insert(Sampling {
                largest: 0,
                unknown_chance: 1.0,
            });
        }
        let miss_chance = 1.0 - listed.len() as f64 / self.known.len() as f64;
        for (address, known) in &mut self.known {
            if listed.binary_search(address).is_err() {
                known.miss_chance *= miss_chance;
            }
        }
        if let Some(sampling) = &mut self.sampling {
            sampling.largest = sampling.largest.max(listed.len());
            sampling.unknown_chance = if has_newcomer {
                1.0
            } else {
                sampling.unknown_chance * miss_chance
            };
            // A server that had room for more, and twice gave the same, has no more.
            if listed.len() == self.known.len() || (is_same && listed.len() < sampling.largest) {
                self.sampling = None;
            }
        }
        self.latest = listed;
    }

    fn shows_sampling(&mut self, listed: &[Address], ttl: Duration, asked: Asked) -> bool {
        let lacks = |list: &[Address], other: &[Address]| {
            other.iter().any(|host| list.binary_search(host).is_err())
        };
        let is_swap = lacks(listed, &self.latest) && lacks(&self.latest, listed);
        // A lone address that changes is a failover, about which caches may disagree for a TTL.
        let is_lone = listed.len() == 1;
        if asked == Asked::Again {
            return is_swap && (!is_lone || ttl.is_zero());
        }
        if !is_swap || is_lone {
            self.returns = 0;
            self.dropped.clear();
        } else if listed.iter().any(|host| self.dropped.contains(host)) {
            self.returns = self.returns.saturating_add(1);
        }
        self.returns >= RETURNS_NEEDED
    }

    /// Whether another answer, asked for at once, could settle if a missing host has left.
    pub(super) fn is_in_doubt(&self, repeats: usize) -> bool {
        let is_open = |known: &Known| (GONE_CHANCE..SUSPECT_CHANCE).contains(&known.miss_chance);
        match self.sampling {
            Some(_) => self.cache_hits < CACHE_HITS_NEEDED && self.known.values().any(is_open),
            None => repeats < CONFIRMATIONS && self.known.len() > self.latest.len(),
        }
    }

    /// Drops the hosts that have left, and gives the rest, sorted by address. `is_out` tells
    /// whether a host is out of rotation.
    pub(super) fn conclude(&mut self, is_out: impl Fn(&Address) -> bool) -> Vec<Host> {
        self.known.retain(|address, known| {
            let stays = match self.sampling {
                None => self.latest.binary_search(address).is_ok(),
                Some(_) if is_out(address) => known.miss_chance >= SUSPECT_CHANCE,
                Some(_) => known.miss_chance >= GONE_CHANCE,
            };
            if !stays && self.dropped.len() < DROPPED_KEPT {
                self.dropped.insert(address.clone());
            }
            stays
        });
        (self.known.values().map(|known| known.host.clone())).collect()
    }

    /// Whether more samples are needed before the next lookup can wait for `ttl`.
    pub(super) fn is_incomplete(&self, ttl: Duration, now: Instant) -> bool {
        let is_overdue = |known: &Known| now - known.listed_at > ttl / 2;
        let sampling = self
            .sampling
            .as_ref()
            .filter(|_| self.cache_hits < CACHE_HITS_NEEDED);
        sampling.is_some_and(|sampling| {
            sampling.unknown_chance > SUSPECT_CHANCE || self.known.values().any(is_overdue)
        })
    }
}
