//! The count and the state of one host's connections.
//!
//! A connection is idle, busy (lent, being tested or changing hands) or closing. Whatever
//! leaves here as a [`Slot`] is busy, and must come back to `park` or go to `begin_close`.

use std::panic::Location;

use super::Limits;
use super::gate::{DialGate, PATIENCE};
use super::idle::IdleStore;
use crate::clock::{Nanos, SECOND, nanos};
use crate::error::Cause;
use crate::record::Ticket;

/// How long callers wait for a returned connection from a host that refuses new ones.
const GRACE: Nanos = SECOND;
/// The most routine tests that one sweep starts on a host, so that some connections stay idle.
const TESTS_PER_SWEEP: usize = 4;

/// A connection and its history.
pub(crate) struct Slot<C> {
    pub(crate) conn: C,
    pub(crate) expires_at: Nanos,
    pub(crate) idle_since: Nanos,
    pub(crate) tested_at: Nanos,
    /// Rises with each return to the host, so it tells older siblings on a stopped clock too.
    pub(crate) order: u64,
    pub(crate) generation: u64,
    pub(crate) is_reused: bool,
    /// The use under way, while it is lent. Kept here so that what moves about stays small.
    pub(crate) ticket: Ticket,
    /// It goes straight from its dial to a caller, so it needs no test.
    pub(crate) is_fresh: bool,
}

impl<C> Slot<C> {
    #[inline]
    pub(crate) fn mark_used(&mut self, now: Nanos) {
        (self.idle_since, self.tested_at) = (now, now);
    }
}

/// A lent connection that `hold_warning` watches.
pub(crate) struct Loan {
    pub(crate) order: u64,
    pub(crate) since: Nanos,
    pub(crate) borrowed_at: &'static Location<'static>,
}

/// What a caller can expect of a host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// A connection is idle.
    Ready,
    /// One can be dialled.
    Open,
    Full,
    /// Dials fail or hang, but the connections that are lent seem to work.
    Strained,
    /// Dials fail or hang, and nothing shows that the host works.
    Broken,
}

/// Why a host should dial.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) callers: usize,
    /// The connections to keep open; `None` for a host that is spare and so left alone.
    pub(crate) minimum: Option<usize>,
}

/// The connections that a sweep took out, to close and to test.
pub(crate) struct Sweep<C> {
    pub(crate) expired: Vec<Box<Slot<C>>>,
    pub(crate) to_test: Vec<Box<Slot<C>>>,
}

pub(crate) struct Stock<C, E> {
    idle: IdleStore<Box<Slot<C>>>,
    busy: usize,
    closing: usize,
    generation: u64,
    next_order: u64,
    returned_at: Nanos,
    /// The last use that ended broke its connection.
    last_use_broke: bool,
    pub(crate) is_retired: bool,
    pub(crate) gate: DialGate,
    /// An ejection has run out, and a good dial or test is to start the trial.
    pub(crate) wants_probe: bool,
    /// One dial is wanted with no caller waiting for it.
    pub(crate) wants_spare: bool,
    pub(crate) alarm_at: Option<Nanos>,
    pub(crate) dial_cause: Option<Cause<E>>,
    pub(crate) dial_failures: u64,
    pub(crate) last_error: Option<String>,
    pub(crate) loans: Vec<Loan>,
}

impl<C, E> Stock<C, E> {
    pub(crate) fn new() -> Self {
        Self {
            idle: IdleStore::new(),
            busy: 0,
            closing: 0,
            generation: 0,
            next_order: 0,
            returned_at: 0,
            last_use_broke: false,
            is_retired: false,
            gate: DialGate::default(),
            wants_probe: false,
            wants_spare: false,
            alarm_at: None,
            dial_cause: None,
            dial_failures: 0,
            last_error: None,
            loans: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn idle(&self) -> usize {
        self.idle.len()
    }

    #[inline]
    pub(crate) fn busy(&self) -> usize {
        self.busy
    }

    #[inline]
    pub(crate) fn open(&self) -> usize {
        self.idle() + self.busy
    }

    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// How many more dials `max_conns` leaves room for.
    pub(crate) fn room(&self, max_conns: usize) -> usize {
        max_conns.saturating_sub(self.open() + self.closing + self.gate.pending())
    }

    /// Takes in a connection whose dial began in `generation`. It starts out busy.
    pub(crate) fn admit(&mut self, conn: C, generation: u64, expires_at: Nanos) -> Box<Slot<C>> {
        self.busy += 1;
        self.idle.reserve(self.open());
        Box::new(Slot {
            conn,
            expires_at,
            idle_since: 0,
            tested_at: 0,
            order: 0,
            generation,
            is_reused: false,
            ticket: Ticket::default(),
            is_fresh: false,
        })
    }

    #[inline]
    pub(crate) fn take(&mut self) -> Option<Box<Slot<C>>> {
        let mut slot = self.idle.pop()?;
        slot.is_fresh = false;
        self.busy += 1;
        Some(slot)
    }

    /// Marks a busy connection as having just worked.
    #[inline]
    pub(crate) fn refresh(&mut self, slot: &mut Slot<C>, now: Nanos) {
        self.next_order += 1;
        slot.order = self.next_order;
        slot.mark_used(now);
        (self.returned_at, self.last_use_broke) = (now, false);
    }

    /// Whether all connections are out, all are wanted and nothing is amiss. One can then go
    /// from borrower to borrower with no [`refresh`](Self::refresh), which would tell nothing.
    #[inline]
    pub(crate) fn is_drained(&self, max_conns: usize) -> bool {
        let is_amiss = self.is_retired || self.last_use_broke || self.gate.is_troubled();
        self.idle() == 0 && self.busy <= max_conns && !is_amiss
    }

    /// Whether a busy connection is still wanted.
    #[inline]
    pub(crate) fn keeps(&self, slot: &Slot<C>, max_conns: usize) -> bool {
        !self.is_retired && slot.generation == self.generation && self.open() <= max_conns
    }

    /// Makes a busy connection idle, or hands it back if it is no longer wanted.
    #[inline]
    pub(crate) fn park(&mut self, slot: Box<Slot<C>>, max_conns: usize) -> Option<Box<Slot<C>>> {
        if !self.keeps(&slot, max_conns) {
            return Some(slot);
        }
        self.busy -= 1;
        if slot.order == self.next_order {
            self.idle.push(slot);
        } else {
            self.insert_by_age(slot);
        }
        None
    }

    fn insert_by_age(&mut self, slot: Box<Slot<C>>) {
        let Some(newest) = self.idle.pop() else {
            return self.idle.push(slot);
        };
        let is_newer = slot.order > newest.order;
        self.idle.push(newest);
        if is_newer {
            return self.idle.push(slot);
        }
        self.idle
            .edit(|idle| idle.insert(idle.partition_point(|s| s.order < slot.order), slot));
    }

    pub(crate) fn begin_close(&mut self) {
        self.busy -= 1;
        self.closing += 1;
    }

    pub(crate) fn end_close(&mut self) {
        self.closing -= 1;
    }

    /// Takes out the idle connections that `wanted` picks, oldest first.
    pub(crate) fn take_where(
        &mut self,
        mut wanted: impl FnMut(&Slot<C>) -> bool,
    ) -> Vec<Box<Slot<C>>> {
        let taken: Vec<_> = self
            .idle
            .edit(|idle| idle.extract_if(.., |s| wanted(s)).collect());
        self.busy += taken.len();
        taken
    }

    /// Takes out up to `count` of the oldest idle connections.
    pub(crate) fn take_oldest(&mut self, count: usize) -> Vec<Box<Slot<C>>> {
        let mut turns = 0..count;
        self.take_where(|_| turns.next().is_some())
    }

    /// Ends the present generation: the idle are taken out, and the rest will not be kept.
    pub(crate) fn renew(&mut self) -> Vec<Box<Slot<C>>> {
        self.generation += 1;
        self.take_where(|_| true)
    }

    pub(crate) fn is_current(&self, slot: &Slot<C>) -> bool {
        slot.generation == self.generation
    }

    /// Notes that a use broke its connection, and tells whether the one before did too.
    pub(crate) fn note_break(&mut self) -> bool {
        std::mem::replace(&mut self.last_use_broke, true)
    }

    /// Whether anything shows that the host still serves, whatever its dials do.
    pub(crate) fn seems_alive(&self, now: Nanos) -> bool {
        self.idle() > 0 || self.busy > 0 && self.grace_ends_at().is_none_or(|end| now < end)
    }

    /// When callers give up on a host whose dials fail, unless a connection comes back first.
    pub(crate) fn grace_ends_at(&self) -> Option<Nanos> {
        let since = self.gate.failing_since()?;
        Some(since.max(self.returned_at) + GRACE)
    }

    /// `promised` callers already wait for this host.
    pub(crate) fn outlook(&self, promised: usize, max_conns: usize, now: Nanos) -> Outlook {
        if self.is_retired {
            Outlook::Broken
        } else if self.idle() > 0 {
            Outlook::Ready
        } else if self.gate.is_troubled() && self.seems_alive(now) {
            Outlook::Strained
        } else if self.gate.is_troubled() {
            Outlook::Broken
        } else if self.busy + self.closing + promised < max_conns {
            Outlook::Open
        } else {
            Outlook::Full
        }
    }

    /// The nanoseconds that a caller would wait for a connection; `None` if no dial can help.
    #[inline]
    pub(crate) fn dial_wait(&self, max_conns: usize) -> Option<Nanos> {
        if self.idle() > 0 {
            return Some(0);
        }
        let can_dial = self.busy < max_conns && !self.gate.is_troubled();
        can_dial.then(|| self.gate.typical().unwrap_or(PATIENCE))
    }

    /// When the host should dial to show that it has mended, if it has that to show.
    pub(crate) fn redial_due(&self, max_conns: usize) -> Option<Nanos> {
        let is_in_doubt = self.wants_probe || self.gate.is_failing();
        let could_dial = self.gate.pending() == 0 && self.room(max_conns) > 0;
        (is_in_doubt && could_dial).then(|| self.gate.retry_at())
    }

    /// How many dials to start now, or else when to ask again.
    pub(crate) fn plan_dials(
        &mut self,
        demand: Demand,
        max_conns: usize,
        now: Nanos,
        limits: &Limits,
    ) -> Result<usize, Nanos> {
        let wants_spare = std::mem::take(&mut self.wants_spare);
        let Some(minimum) = demand.minimum.filter(|_| !self.is_retired) else {
            return Ok(0);
        };
        let wants_one = wants_spare || self.wants_probe || self.gate.is_failing();
        let missing = minimum.min(max_conns).saturating_sub(self.open());
        let background = missing.max(usize::from(wants_one));
        let count = self.gate.plan(background, demand.callers, now, limits)?;
        Ok(count.min(self.room(max_conns)))
    }

    /// Takes out the idle connections that are too old, too long idle, or due for a test.
    pub(crate) fn sweep(&mut self, minimum: usize, now: Nanos, limits: &Limits) -> Sweep<C> {
        let is_past =
            |since: Nanos, limit: Option<_>| limit.is_some_and(|l| now >= since + nanos(l));
        let mut surplus = self.open().saturating_sub(minimum);
        let mut sweep = Sweep {
            expired: Vec::new(),
            to_test: Vec::new(),
        };
        self.idle.edit(|idle| {
            let is_expired = |slot: &mut Box<Slot<C>>| {
                let is_unused = surplus > 0 && is_past(slot.idle_since, limits.idle_timeout);
                let is_expired = is_unused || now >= slot.expires_at;
                surplus = surplus.saturating_sub(usize::from(is_expired));
                is_expired
            };
            sweep.expired.extend(idle.extract_if(.., is_expired));
            let due = idle.extract_if(.., |slot| is_past(slot.tested_at, limits.test_interval));
            sweep.to_test.extend(due.take(TESTS_PER_SWEEP));
        });
        self.busy += sweep.expired.len() + sweep.to_test.len();
        sweep
    }
}
