//! The lock around [`Blame`], and what is read of it without the lock.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::blame::Blame;
use crate::support::sync::Mutex;

#[derive(Debug, Default)]
pub(in crate::choice::roster) struct SharedBlame {
    /// It may be taken under the table's lock, and none is taken under it.
    blame: Mutex<Blame>,
    is_at_rest: AtomicBool,
    awaits_request: AtomicBool,
}

impl SharedBlame {
    pub(super) fn with<R>(&self, visit: impl FnOnce(&mut Blame) -> R) -> R {
        let mut blame = self.blame.lock();
        let result = visit(&mut blame);
        self.is_at_rest.store(blame.is_at_rest(), Relaxed);
        self.awaits_request.store(blame.awaits_request(), Relaxed);
        result
    }

    #[inline]
    pub(super) fn is_at_rest(&self) -> bool {
        self.is_at_rest.load(Relaxed)
    }

    #[inline]
    pub(super) fn awaits_request(&self) -> bool {
        self.awaits_request.load(Relaxed)
    }
}
