//! All the hosts at one moment, as an error tells of them.

use std::sync::Arc;

use crate::error::{Cause, Counts, MOST_FAILURES};
use crate::pooling::pool::PoolState;
use crate::support::clock::{MILLISECOND, Nanos};
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// An overview serves one more error for every so many of its hosts, so that an error costs about
/// the same at any size. In a small fleet each error has its own.
const HOSTS_PER_REUSE: usize = 16;
const LIFETIME: Nanos = 100 * MILLISECOND;
/// Enough to fill an error's list, even if its caller has ruled out some.
const MOST_KEPT: usize = 2 * MOST_FAILURES;

pub(super) struct Overview<E> {
    pub(super) counts: Counts,
    /// The first few hosts whose dials fail, and the first few whose dials have no answer yet.
    pub(super) failed: Vec<(Address, Cause<E>)>,
    pub(super) unanswered: Vec<Address>,
    /// How many more there are of both kinds.
    pub(super) unlisted: usize,
}

impl<E> Overview<E> {
    pub(super) fn new() -> Self {
        Self {
            counts: Counts::default(),
            failed: Vec::new(),
            unanswered: Vec::new(),
            unlisted: 0,
        }
    }

    pub(super) fn add(&mut self, address: &Address, state: &PoolState, cause: Option<&Cause<E>>) {
        self.counts.hosts += 1;
        self.counts.idle += state.idle;
        self.counts.lent += state.busy;
        self.counts.dialling += state.dialling;
        match cause {
            Some(cause) if self.failed.len() < MOST_KEPT => {
                self.failed.push((address.clone(), cause.clone()));
            }
            None if state.dialling == 0 => {}
            None if self.unanswered.len() < MOST_KEPT => self.unanswered.push(address.clone()),
            _ => self.unlisted += 1,
        }
    }
}

pub(super) struct OverviewCache<E>(Mutex<Option<Cached<E>>>);

struct Cached<E> {
    overview: Arc<Overview<E>>,
    expires_at: Nanos,
    reuses_left: usize,
}

impl<E> OverviewCache<E> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn get(&self, now: Nanos, take: impl FnOnce() -> Overview<E>) -> Arc<Overview<E>> {
        if let Some(cached) = &mut *self.0.lock()
            && cached.reuses_left > 0
            && now < cached.expires_at
        {
            cached.reuses_left -= 1;
            return cached.overview.clone();
        }
        let overview = Arc::new(take());
        let cached = Cached {
            overview: overview.clone(),
            expires_at: now + LIFETIME,
            reuses_left: overview.counts.hosts / HOSTS_PER_REUSE,
        };
        // It holds the driver's errors, so it is dropped after the lock.
        let former = self.0.lock().replace(cached);
        drop(former);
        overview
    }
}
