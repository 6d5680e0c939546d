//! A connection, with the history that its pool keeps of it.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use crate::support::clock::Nanos;

/// It is boxed when it is dialled, so that only a pointer moves as it changes hands.
pub(crate) struct PooledConn<C> {
    pub(super) inner: C,
    pub(super) expires_at: Nanos,
    pub(super) used_at: Nanos,
    pub(super) tested_at: Nanos,
    /// Rises with each return to the host, so it tells older siblings on a stopped clock too.
    pub(super) order: u64,
    /// The pool's generation when its dial began.
    pub(super) generation: u64,
}

impl<C> PooledConn<C> {
    pub(crate) fn is_expired(&self, now: Nanos) -> bool {
        now >= self.expires_at
    }

    pub(crate) fn idle_time(&self, now: Nanos) -> Duration {
        Duration::from_nanos(now.saturating_sub(self.used_at))
    }

    /// Tells it from the host's other connections, and stays the same during a loan.
    pub(crate) fn order(&self) -> u64 {
        self.order
    }

    pub(crate) fn mark_tested(&mut self, now: Nanos) {
        self.tested_at = now;
    }

    pub(crate) fn into_inner(self) -> C {
        self.inner
    }
}

impl<C> Deref for PooledConn<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.inner
    }
}

impl<C> DerefMut for PooledConn<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.inner
    }
}
