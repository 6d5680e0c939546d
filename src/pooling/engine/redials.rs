//! When each host that is backing off may dial again.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use crate::choice::record::HostId;
use crate::pooling::pool::Redial;
use crate::support::clock::Nanos;
use crate::support::sync::Mutex;

/// A host is in it at most once. It does not keep a removed host alive.
pub(super) struct Redials<H>(Mutex<BTreeMap<(Nanos, HostId), Weak<H>>>);

impl<H> Redials<H> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn schedule(&self, id: HostId, host: &Arc<H>, redial: Redial) {
        let mut redials = self.0.lock();
        if let Some(former) = redial.former {
            redials.remove(&(former, id));
        }
        redials.insert((redial.at, id), Arc::downgrade(host));
    }

    pub(super) fn take_due(&self, now: Nanos) -> Option<Weak<H>> {
        let mut redials = self.0.lock();
        let first = redials.first_entry().filter(|first| first.key().0 <= now)?;
        Some(first.remove())
    }

    pub(super) fn next_at(&self) -> Nanos {
        self.0.lock().keys().next().map_or(Nanos::MAX, |key| key.0)
    }
}
