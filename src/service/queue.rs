//! The callers who wait for a connection.
//!
//! Connections are handed to waiters directly, so none is idle while a waiter would take
//! it, and a newcomer cannot jump the queue. A waiter whose plan may be out of date is
//! nudged: it keeps its place, and plans again in its own task.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use super::mailbox::Mailbox;
use super::seat::{Lease, Seat};
use super::wants::Wants;
use crate::clock::Nanos;
use crate::driver::Driver;
use crate::sync::{Apart, AtomicBool, AtomicU64, Mutex};

/// Names a waiter. Numbers rise along the line, and none is used twice.
pub(super) type Number = i64;

/// It fills one cache line.
#[repr(align(64))]
pub(super) struct Waiter<D: Driver> {
    pub(super) number: Number,
    pub(super) wants: Wants<D>,
    pub(super) mailbox: Arc<Mailbox<Lease<D>>>,
    pub(super) is_nudged: bool,
}

/// In this order, what a hand-off needs shares a cache line with the lock.
#[repr(C)]
pub(super) struct Queued<D: Driver> {
    /// Waiters come and go through [`Queue::insert`] and [`Queue::remove`].
    pub(super) line: VecDeque<Waiter<D>>,
    joined: Number,
    /// No waiter needs waking before this.
    alarm: Nanos,
    /// How many waiters have no target.
    pub(super) roaming: u32,
    watchers: u32,
    /// Hosts that are owed the next places freed under `max_total_conns`.
    pub(super) favoured: VecDeque<Weak<Seat<D>>>,
    /// A host whose redial found no idle connection to replace, and takes the next returned.
    pub(super) overdue: Option<Weak<Seat<D>>>,
}

pub(super) struct Queue<D: Driver> {
    pub(super) state: Apart<Mutex<Queued<D>>>,
    /// Whether any waiter cares about more hosts than its target. Every borrow and return
    /// reads it, so it is written only when it changes.
    pub(super) is_watched: AtomicBool,
    /// Counts nudges, so that a caller who is still planning misses none.
    nudges: AtomicU64,
}

impl<D: Driver> Queue<D> {
    pub(super) fn new() -> Self {
        Self {
            state: Apart(Mutex::new(Queued {
                line: VecDeque::new(),
                joined: 0,
                alarm: Nanos::MAX,
                roaming: 0,
                watchers: 0,
                favoured: VecDeque::new(),
                overdue: None,
            })),
            is_watched: AtomicBool::new(false),
            nudges: AtomicU64::new(0),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().line.len()
    }

    pub(super) fn epoch(&self) -> u64 {
        self.nudges.load(SeqCst)
    }

    #[inline]
    pub(super) fn insert(&self, state: &mut Queued<D>, waiter: Waiter<D>, at_front: bool) {
        self.tally(state, &waiter.wants, 1);
        match at_front {
            true => state.line.push_front(waiter),
            false => state.line.push_back(waiter),
        }
    }

    /// It moves the waiters on the shorter side, who are few: most leave from near the front.
    #[inline]
    pub(super) fn remove(&self, state: &mut Queued<D>, index: usize) -> Option<Waiter<D>> {
        let waiter = match index {
            0 => state.line.pop_front(),
            _ => state.line.remove(index),
        }?;
        self.tally(state, &waiter.wants, -1);
        Some(waiter)
    }

    /// Swaps `wants` with a waiter's, unless it has been served. Tells whether that brought
    /// the alarm forward.
    pub(super) fn revise(
        &self,
        state: &mut Queued<D>,
        number: Number,
        wants: &mut Wants<D>,
        is_nudged: bool,
    ) -> bool {
        let Some(index) = state.position(number) else {
            return false;
        };
        let is_earlier = state.set_alarm(wants.wake_at);
        self.tally(state, wants, 1);
        state.line[index].is_nudged = is_nudged;
        std::mem::swap(&mut state.line[index].wants, wants);
        self.tally(state, wants, -1);
        is_earlier
    }

    /// Counts a waiter in or out of the figures that are read without a walk down the line.
    #[inline]
    fn tally(&self, state: &mut Queued<D>, wants: &Wants<D>, step: i32) {
        match &wants.target {
            Some(seat) => drop(seat.wanted.fetch_add(step as usize, SeqCst)),
            None => state.roaming = state.roaming.wrapping_add_signed(step),
        }
        if wants.watches() {
            let before = state.watchers;
            state.watchers = before.wrapping_add_signed(step);
            if before == 0 || state.watchers == 0 {
                self.is_watched.store(before == 0, SeqCst);
            }
        }
    }

    /// Has the waiters that `is_affected` picks plan again.
    pub(super) fn nudge(&self, is_affected: impl Fn(&Wants<D>) -> bool) {
        self.nudges.fetch_add(1, SeqCst);
        let nudged = self.state.lock().nudge(is_affected);
        nudged.iter().for_each(|mailbox| mailbox.nudge());
    }

    /// Wakes the waiters whose time has come, and returns when the next one's does.
    pub(super) fn ring(&self, now: Nanos) -> Nanos {
        let mut state = self.state.lock();
        if now < state.alarm {
            return state.alarm;
        }
        let nudged = state.nudge(|wants| wants.wake_at <= now);
        let times = state.wants().map(|wants| wants.wake_at);
        let alarm = times.filter(|&time| time > now).min().unwrap_or(Nanos::MAX);
        state.alarm = alarm;
        drop(state);
        nudged.iter().for_each(|mailbox| mailbox.nudge());
        alarm
    }
}

impl<D: Driver> Queued<D> {
    /// What each waiter wants, in order.
    #[inline]
    pub(super) fn wants(&self) -> impl Iterator<Item = &Wants<D>> {
        self.line.iter().map(|waiter| &waiter.wants)
    }

    #[inline]
    pub(super) fn next_number(&mut self, at_front: bool) -> Number {
        self.joined += 1;
        if at_front { -self.joined } else { self.joined }
    }

    pub(super) fn position(&self, number: Number) -> Option<usize> {
        let found = self.line.binary_search_by_key(&number, |w| w.number);
        found.ok()
    }

    /// Has the alarm ring by `time`, and tells whether that is earlier than it was.
    #[inline]
    pub(super) fn set_alarm(&mut self, time: Nanos) -> bool {
        let is_earlier = time < self.alarm;
        self.alarm = self.alarm.min(time);
        is_earlier
    }

    fn nudge(&mut self, is_affected: impl Fn(&Wants<D>) -> bool) -> Vec<Arc<Mailbox<Lease<D>>>> {
        let mut nudged = Vec::new();
        for waiter in &mut self.line {
            if !waiter.is_nudged && is_affected(&waiter.wants) {
                waiter.is_nudged = true;
                nudged.push(waiter.mailbox.clone());
            }
        }
        nudged
    }
}
