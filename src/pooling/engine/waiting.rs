//! The state behind the waiting lock, and the guard that carries out its effects.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::lease::Lease;
use super::mailbox::Mailbox;
use super::{Engine, HostRef};
use crate::driver::Driver;
use crate::pooling::queue::{TotalCap, WaitQueue};
use crate::support::sync::MutexGuard;

const LOCKED: &str = "a WaitingGuard holds its lock until it is dropped";

pub(super) type WaiterRef<D> = Arc<Mailbox<Lease<D>>>;

pub(super) struct Waiting<D: Driver> {
    pub(super) queue: WaitQueue<HostRef<D>, WaiterRef<D>>,
    pub(super) cap: TotalCap,
}

impl<D: Driver> Waiting<D> {
    pub(super) fn new(max_waiters: usize) -> Self {
        Self {
            queue: WaitQueue::new(max_waiters),
            cap: TotalCap::default(),
        }
    }
}

/// Dropping it publishes what is read without the lock, unlocks, and only then wakes whom the
/// queue asked it to.
pub(super) struct WaitingGuard<'a, D: Driver> {
    engine: &'a Engine<D>,
    state: Option<MutexGuard<'a, Waiting<D>>>,
}

impl<'a, D: Driver> WaitingGuard<'a, D> {
    #[inline]
    pub(super) fn new(engine: &'a Engine<D>, state: MutexGuard<'a, Waiting<D>>) -> Self {
        let state = Some(state);
        Self { engine, state }
    }
}

impl<D: Driver> Deref for WaitingGuard<'_, D> {
    type Target = Waiting<D>;

    #[inline]
    fn deref(&self) -> &Waiting<D> {
        self.state.as_ref().expect(LOCKED)
    }
}

impl<D: Driver> DerefMut for WaitingGuard<'_, D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Waiting<D> {
        self.state.as_mut().expect(LOCKED)
    }
}

impl<D: Driver> Drop for WaitingGuard<'_, D> {
    #[inline]
    fn drop(&mut self) {
        let (spans_hosts, published) = (self.queue.spans_hosts(), &self.engine.waiters_span_hosts);
        if published.load(Relaxed) != spans_hosts {
            published.store(spans_hosts, SeqCst);
        }
        let (until, published) = (self.queue.overloaded_until(), &self.engine.overloaded_until);
        if published.load(Relaxed) != until {
            published.store(until, Relaxed);
        }
        let effects = self.queue.take_effects();
        self.state = None;
        if let Some((notices, is_alarm_earlier)) = effects {
            (notices.into_iter()).for_each(|(mailbox, notice)| mailbox.notify(notice));
            if is_alarm_earlier {
                self.engine.upkeep.notify_one();
            }
        }
    }
}
