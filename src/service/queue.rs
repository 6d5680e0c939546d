//! The callers who wait for a connection, and what each would accept.
//!
//! Connections are handed to waiters directly, so none is idle while a waiter would take
//! it, and a newcomer cannot jump the queue. A waiter whose plan may be out of date is
//! nudged: it keeps its place, and plans again in its own task.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use super::hunt::Hunt;
use super::line::Line;
use super::seat::{Lease, Seat};
use super::shared::Shared;
use crate::address::Address;
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::error::GetErrorKind;
use crate::record::Standing;
use crate::sync::{AtomicU64, AtomicUsize, Mutex};

/// How `max_total_conns` stands in a waiter's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Squeeze {
    None,
    /// It could use the place of a connection that nobody wants.
    Crowded,
    /// Its host has no connection at all, so one in demand must make way.
    Starved,
}

/// Where a connection on offer comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offer {
    /// A borrower, whom it served well.
    Returned,
    /// A dial, or the idle store.
    Spare,
    /// A borrower, whom its host failed. A waiter with better prospects passes it up.
    Doubtful,
}

pub(super) struct Wants<D: Driver> {
    /// The host that dials for it. With none it roams, and is demand on all that it accepts.
    pub(super) target: Option<Arc<Seat<D>>>,
    pub(super) is_pinned: bool,
    pub(super) is_strict: bool,
    /// The worst tier that it accepts.
    pub(super) rank: u32,
    pub(super) anyway: bool,
    pub(super) avoid: Vec<Address>,
    pub(super) squeeze: Squeeze,
    /// Nothing but full hosts holds it up, so a newcomer can queue behind it unexamined.
    pub(super) is_typical: bool,
    pub(super) wake_at: Nanos,
}

impl<D: Driver> Wants<D> {
    pub(super) fn roaming(rank: u32, anyway: bool, wake_at: Nanos) -> Self {
        Self {
            target: None,
            is_pinned: false,
            is_strict: false,
            rank,
            anyway,
            avoid: Vec::new(),
            squeeze: Squeeze::None,
            is_typical: false,
            wake_at,
        }
    }

    pub(super) fn targets(&self, seat: &Seat<D>) -> bool {
        self.target
            .as_deref()
            .is_some_and(|target| std::ptr::eq(target, seat))
    }

    pub(super) fn accepts(&self, seat: &Seat<D>, offer: Offer) -> bool {
        let member = &seat.member;
        let barred = if self.anyway {
            Standing::UNLISTED
        } else {
            Standing::OUT
        };
        if member.rank() > self.rank || member.standing().has(barred) {
            return false;
        }
        let may_stray = match offer {
            _ if self.target.is_none() => true,
            Offer::Returned => !self.is_pinned,
            Offer::Spare => !self.is_pinned && !self.is_strict,
            Offer::Doubtful => false,
        };
        self.targets(seat) || may_stray && !self.avoid.contains(&member.address)
    }
}

pub(super) struct Waiter<D: Driver> {
    pub(super) wants: Wants<D>,
    pub(super) waker: Waker,
    is_nudged: bool,
}

pub(super) struct Queued<D: Driver> {
    pub(super) line: Line<Waiter<D>, Lease<D>>,
    /// How many waiters have no target.
    pub(super) roaming: usize,
    /// No waiter needs waking before this.
    alarm: Nanos,
    /// Hosts that are owed the next places freed under `max_total_conns`.
    pub(super) favoured: VecDeque<Weak<Seat<D>>>,
    /// A host whose redial found no idle connection to replace, and takes the next returned.
    pub(super) overdue: Option<Weak<Seat<D>>>,
}

#[repr(align(128))]
pub(super) struct Queue<D: Driver> {
    pub(super) state: Mutex<Queued<D>>,
    /// How many waiters care about more hosts than their target.
    pub(super) watchers: AtomicUsize,
    /// Counts nudges, so that a caller who is still planning misses none.
    nudges: AtomicU64,
}

impl<D: Driver> Queue<D> {
    pub(super) fn new() -> Self {
        Self {
            state: Mutex::new(Queued {
                line: Line::new(),
                roaming: 0,
                alarm: Nanos::MAX,
                favoured: VecDeque::new(),
                overdue: None,
            }),
            watchers: AtomicUsize::new(0),
            nudges: AtomicU64::new(0),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().line.len()
    }

    pub(super) fn epoch(&self) -> u64 {
        self.nudges.load(SeqCst)
    }

    /// Counts a waiter in or out of the figures that are read without a walk down the line.
    pub(super) fn tally(&self, state: &mut Queued<D>, wants: &Wants<D>, joins: bool) {
        let step = if joins { 1 } else { usize::MAX };
        match &wants.target {
            Some(seat) => drop(seat.wanted.fetch_add(step, SeqCst)),
            None => state.roaming = state.roaming.wrapping_add(step),
        }
        if !wants.is_pinned || wants.squeeze != Squeeze::None {
            self.watchers.fetch_add(step, SeqCst);
        }
    }

    /// Has the waiters that `is_affected` picks plan again.
    pub(super) fn nudge(&self, is_affected: impl Fn(&Wants<D>) -> bool) {
        self.nudges.fetch_add(1, SeqCst);
        let wakers = self.state.lock().nudge(is_affected);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Wakes the waiters whose time has come, and returns when the next one's does.
    pub(super) fn ring(&self, now: Nanos) -> Nanos {
        let mut state = self.state.lock();
        if now < state.alarm {
            return state.alarm;
        }
        let wakers = state.nudge(|wants| wants.wake_at <= now);
        let times = state.line.iter().map(|(_, waiter)| waiter.wants.wake_at);
        let alarm = times.filter(|&time| time > now).min().unwrap_or(Nanos::MAX);
        state.alarm = alarm;
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        alarm
    }
}

impl<D: Driver> Queued<D> {
    fn nudge(&mut self, is_affected: impl Fn(&Wants<D>) -> bool) -> Vec<Waker> {
        let mut wakers = Vec::new();
        self.line.for_each_mut(|waiter| {
            if !waiter.is_nudged && is_affected(&waiter.wants) {
                waiter.is_nudged = true;
                wakers.push(waiter.waker.clone());
            }
        });
        wakers
    }
}

/// A caller's place in the queue. Dropping it passes on whatever was granted meanwhile.
pub(super) struct Place<'a, D: Driver> {
    shared: &'a Shared<D>,
    number: Option<usize>,
    /// The caller has been served once, by a connection that failed its test.
    at_front: bool,
    has_followed: bool,
}

impl<'a, D: Driver> Place<'a, D> {
    pub(super) fn new(shared: &'a Shared<D>, at_front: bool) -> Self {
        Self {
            shared,
            number: None,
            at_front,
            has_followed: false,
        }
    }

    pub(super) fn is_taken(&self) -> bool {
        self.number.is_some()
    }

    /// Queues behind a waiter who has already found every host full, if the last is one.
    #[inline]
    pub(super) fn follow(&mut self, hunt: &Hunt<'_, D::Error>, cx: &Context<'_>) -> bool {
        if self.at_front || !hunt.options.is_plain() || hunt.now >= hunt.deadline {
            return false;
        }
        let waker = cx.waker().clone();
        let state = self.shared.queue.state.lock();
        let last = state
            .line
            .last()
            .filter(|last| last.wants.is_typical && !last.is_nudged);
        let Some(last) = last.filter(|_| state.line.len() < self.shared.limits.max_waiters) else {
            return false;
        };
        let mut wants = Wants::roaming(last.wants.rank, last.wants.anyway, hunt.deadline);
        wants.is_typical = true;
        self.put(state, wants, waker, false);
        self.has_followed = true;
        true
    }

    pub(super) fn has_followed(&self) -> bool {
        self.has_followed
    }

    /// Queues, or changes what is wanted. `epoch` was read before the plan was made.
    pub(super) fn hold(
        &mut self,
        wants: Wants<D>,
        epoch: u64,
        waker: &Waker,
    ) -> Result<(), GetErrorKind> {
        let queue = &self.shared.queue;
        let state = queue.state.lock();
        if !self.is_taken() && state.line.len() >= self.shared.limits.max_waiters {
            return Err(GetErrorKind::QueueFull);
        }
        let is_outdated = queue.epoch() != epoch;
        self.put(state, wants, waker.clone(), is_outdated);
        if is_outdated {
            waker.wake_by_ref();
        }
        Ok(())
    }

    fn put(
        &mut self,
        mut state: crate::sync::MutexGuard<'_, Queued<D>>,
        wants: Wants<D>,
        waker: Waker,
        is_nudged: bool,
    ) {
        let queue = &self.shared.queue;
        if self
            .number
            .is_some_and(|number| state.line.get(number).is_none())
        {
            // It was granted while it planned, and the waker then on file may be an old one.
            drop(state);
            return waker.wake();
        }
        queue.tally(&mut state, &wants, true);
        let is_earlier = wants.wake_at < state.alarm;
        state.alarm = state.alarm.min(wants.wake_at);
        let waiter = Waiter {
            wants,
            waker,
            is_nudged,
        };
        match self.number.and_then(|number| state.line.get_mut(number)) {
            Some(present) => {
                let former = std::mem::replace(present, waiter);
                queue.tally(&mut state, &former.wants, false);
            }
            None => self.number = Some(state.line.join(waiter, self.at_front)),
        }
        drop(state);
        if is_earlier {
            self.shared.upkeep.notify_one();
        }
    }

    /// Waits for a connection, or `None` when it is time to plan again. It must be first
    /// polled by the poll that queued, whose waker is the one on file.
    #[inline]
    pub(super) fn next(&mut self) -> impl Future<Output = Option<Lease<D>>> {
        let mut is_first = true;
        poll_fn(move |cx| {
            if std::mem::take(&mut is_first) {
                return Poll::Pending;
            }
            let Some(number) = self.number else {
                return Poll::Ready(None);
            };
            let mut state = self.shared.queue.state.lock();
            match state.line.get_mut(number) {
                Some(waiter) if waiter.is_nudged => Poll::Ready(None),
                Some(waiter) => {
                    waiter.waker.clone_from(cx.waker());
                    Poll::Pending
                }
                None => {
                    self.number = None;
                    Poll::Ready(state.line.leave(number).1)
                }
            }
        })
    }

    /// Leaves the queue, with the connection if one was granted meanwhile.
    pub(super) fn leave(&mut self) -> Option<Lease<D>> {
        let number = self.number.take()?;
        let queue = &self.shared.queue;
        let mut state = queue.state.lock();
        let (waiter, grant) = state.line.leave(number);
        if let Some(waiter) = &waiter {
            queue.tally(&mut state, &waiter.wants, false);
        }
        drop(state);
        grant
    }
}

impl<D: Driver> Drop for Place<'_, D> {
    #[inline]
    fn drop(&mut self) {
        if let Some(lease) = self.leave() {
            lease.give_up();
        }
    }
}
