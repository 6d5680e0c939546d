//! The waiting lock, what is read of the queue without it, and the guard that wakes waiters.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use tokio::sync::Notify;

use super::mailbox::Mailbox;
use crate::pooling::queue::{Acceptable, QueueHost, TotalCap, WaitQueue};
use crate::support::clock::Nanos;
use crate::support::lock_order::{Held, Lock};
use crate::support::sync::{self, Apart, Mutex, MutexGuard};

const LOCKED: &str = "a WaitingGuard holds its lock until it is dropped";

/// `H` is a handle to a host, and `T` is what a waiter is granted.
pub(super) struct Waiting<H, T> {
    state: Apart<Mutex<WaitingState<H, T>>>,
    /// A copy of `WaitQueue::spans_hosts`, which every borrow and return reads.
    pub(super) spans_hosts: sync::AtomicBool,
    /// A copy of `WaitQueue::overloaded_until`, which every return reads.
    overloaded_until: AtomicU64,
    replan_epoch: sync::AtomicU64,
    /// Wakes the upkeep task when something falls due sooner than it planned.
    pub(super) alarm: Notify,
}

pub(super) struct WaitingState<H, T> {
    pub(super) queue: WaitQueue<H, Arc<Mailbox<T>>>,
    pub(super) cap: TotalCap,
}

impl<H: QueueHost, T> Waiting<H, T> {
    pub(super) fn new(max_waiters: usize) -> Self {
        let state = WaitingState {
            queue: WaitQueue::new(max_waiters),
            cap: TotalCap::default(),
        };
        Self {
            state: Apart(Mutex::new(state)),
            spans_hosts: sync::AtomicBool::new(false),
            overloaded_until: AtomicU64::new(0),
            replan_epoch: sync::AtomicU64::new(0),
            alarm: Notify::new(),
        }
    }

    pub(super) fn lock(&self) -> WaitingGuard<'_, H, T> {
        let held = Held::new(Lock::Waiting);
        WaitingGuard {
            waiting: self,
            locked: Some((self.state.lock(), held)),
        }
    }

    /// Whether callers have lately missed their deadlines for lack of capacity.
    pub(super) fn is_overloaded(&self, now: Nanos) -> bool {
        now < self.overloaded_until.load(Relaxed)
    }

    /// Moves on whenever a plan may have gone out of date.
    pub(super) fn replan_epoch(&self) -> u64 {
        self.replan_epoch.load(SeqCst)
    }

    /// Has the waiters that `is_affected` picks plan again, and any caller who is planning now.
    pub(super) fn replan(&self, is_affected: impl Fn(&Acceptable<H>) -> bool) {
        self.replan_epoch.fetch_add(1, SeqCst);
        self.lock().queue.replan(is_affected);
    }

    /// The same for the waiters whom `max_total_conns` holds up.
    pub(super) fn replan_capped(&self) {
        self.replan_epoch.fetch_add(1, SeqCst);
        self.lock().queue.replan_capped();
    }
}

/// Dropping it publishes what is read without the lock, unlocks, and only then wakes whom the
/// queue asked it to.
pub(super) struct WaitingGuard<'a, H: QueueHost, T> {
    waiting: &'a Waiting<H, T>,
    locked: Option<(MutexGuard<'a, WaitingState<H, T>>, Held)>,
}

impl<H: QueueHost, T> Deref for WaitingGuard<'_, H, T> {
    type Target = WaitingState<H, T>;

    fn deref(&self) -> &Self::Target {
        &self.locked.as_ref().expect(LOCKED).0
    }
}

impl<H: QueueHost, T> DerefMut for WaitingGuard<'_, H, T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.locked.as_mut().expect(LOCKED).0
    }
}

impl<H: QueueHost, T> Drop for WaitingGuard<'_, H, T> {
    fn drop(&mut self) {
        // Each is written only when it changes, to spare its readers' caches.
        let spans_hosts = self.queue.spans_hosts();
        if self.waiting.spans_hosts.load(Relaxed) != spans_hosts {
            self.waiting.spans_hosts.store(spans_hosts, SeqCst);
        }
        let until = self.queue.overloaded_until();
        if self.waiting.overloaded_until.load(Relaxed) != until {
            self.waiting.overloaded_until.store(until, Relaxed);
        }
        let Some((notices, is_alarm_earlier)) = self.queue.take_effects() else {
            return;
        };
        self.locked = None;
        for (mailbox, notice) in notices {
            mailbox.notify(notice);
        }
        if is_alarm_earlier {
            self.waiting.alarm.notify_one();
        }
    }
}
