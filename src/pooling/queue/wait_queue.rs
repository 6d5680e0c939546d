//! Who gets the next free connection, and who is shed.
//!
//! A free connection goes to the first waiter in line who [accepts](Acceptable::accepts) it and
//! has the time to use it. What happens to one who has not depends on its [`Prospect`]:
//!
//! | Prospect | At its turn | Sooner |
//! |---|---|---|
//! | `Hopeless` | shed | shed by `tick`, as soon as it is so |
//! | `Risky` | shed, if the last in line has a good one | refused by `join`, if that is foreseen |
//! | `MayGiveUp` | set aside, on the same condition | |
//!
//! Invariants:
//! - The line is in the order of arrival. A caller whose connection proves unfit, or who was
//!   set aside, comes back to its own place, even past `max_waiters`.
//! - Connections are handed to waiters directly, so a newcomer cannot overtake one.
//! - A waiter whose plan may be out of date keeps its place and is told to plan again, which it
//!   does in its own task. It is told once, until it has done so.
//! - The *leader* is the waiter who last looked at every host and found them all full. While its
//!   plan is up to date, others wait for the same and look at no host.
//! - No waiter needs attention before the alarm, so none needs a timer of its own.

use std::collections::{BTreeMap, VecDeque};

use super::overload::{LoanEnd, Overload, Prospect};
use super::{Acceptable, Borrower, CapPressure, Offer, QueueHost};
use crate::choice::record::{HostRecord, Ticket};
use crate::error::{GetErrorKind, Refusal};
use crate::support::clock::Nanos;
use crate::values::address::Address;

/// Names a waiter. Numbers rise along the line, and none is used twice.
type Number = u64;

/// Added to the numbers of those who join at the back, which leaves room ahead of them all.
const BACK: Number = 1 << 62;

/// Where a caller joins the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Position {
    Back,
    /// It found an idle connection before the present waiters came, and that proved unfit.
    Front,
    At(Number),
}

/// News for a waiter, other than a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    Replan,
    /// It has left the line, as it could not finish in time.
    Shed,
}

struct Waiter<H, M> {
    number: Number,
    wants: Acceptable<H>,
    borrower: Borrower,
    mailbox: M,
    served_before: u64,
    must_replan: bool,
}

/// `H` is a handle to a host, and `M` is whatever reaches a waiter.
pub(crate) struct WaitQueue<H, M> {
    line: VecDeque<Waiter<H, M>>,
    /// Waiters who are passed over until the time given.
    set_aside: BTreeMap<Number, (Nanos, Waiter<H, M>)>,
    max_waiters: usize,
    last_number: Number,
    last_joined_at: Option<Nanos>,
    /// The waiter who has last found all hosts full.
    leader: Number,
    /// How many in line have no target, and how many care about more hosts than their target.
    untargeted: usize,
    spanning: usize,
    alarm: Nanos,
    is_alarm_earlier: bool,
    notices: Vec<(M, Notice)>,
    overload: Overload,
}

impl<H: QueueHost, M: Clone> WaitQueue<H, M> {
    pub(crate) fn new(max_waiters: usize) -> Self {
        Self {
            line: VecDeque::new(),
            set_aside: BTreeMap::new(),
            max_waiters,
            last_number: 0,
            last_joined_at: None,
            leader: 0,
            untargeted: 0,
            spanning: 0,
            alarm: Nanos::MAX,
            is_alarm_earlier: false,
            notices: Vec::new(),
            overload: Overload::default(),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.line.len() + self.set_aside.len()
    }

    pub(crate) fn has_had_waiters_since(&self, since: Nanos) -> bool {
        self.len() > 0 || self.last_joined_at.is_some_and(|at| at >= since)
    }

    /// Whether any waiter cares about more hosts than its target.
    #[inline]
    pub(crate) fn spans_hosts(&self) -> bool {
        self.spanning > 0
    }

    /// What each waiter in line wants, in order.
    pub(crate) fn wants(&self) -> impl Iterator<Item = &Acceptable<H>> {
        self.line.iter().map(|waiter| &waiter.wants)
    }

    /// How many waiters with no target a dial to `host` would serve, counted up to `most`.
    pub(crate) fn untargeted_demand(&self, host: &HostRecord, most: usize) -> usize {
        let untargeted = self.wants().filter(|wants| wants.target.is_none());
        let takers = (untargeted.take(self.untargeted)).filter(|w| w.accepts(host, Offer::Spare));
        takers.take(most).count()
    }

    /// What a caller can wait for without a look at the hosts: the same as the leader, if that
    /// one is still in line and up to date. This keeps the cost of a wait, and of a refusal,
    /// apart from the size of the fleet.
    #[inline]
    pub(crate) fn follow(&self, avoid: &[Address], deadline: Nanos) -> Option<Acceptable<H>> {
        let leader = match self.line.back()? {
            last if last.number == self.leader => last,
            _ => &self.line[self.index(self.leader).ok()?],
        };
        let is_current = !leader.must_replan;
        is_current.then(|| leader.wants.share(avoid, deadline))?
    }

    /// Puts a caller in line, and returns its place.
    #[inline]
    pub(crate) fn join(
        &mut self,
        position: Position,
        (wants, borrower): (Acceptable<H>, Borrower),
        mailbox: M,
        now: Nanos,
    ) -> Result<Position, Refusal> {
        if position == Position::Back {
            if self.len() >= self.max_waiters {
                return Err(Refusal::Of(GetErrorKind::QueueFull));
            }
            // Only then do all who are ahead compete for the same connections.
            if wants.all_full.is_some() && self.overload.refuses(&borrower, self.line.len(), now) {
                return Err(Refusal::Shed);
            }
        }
        self.last_number += 1;
        self.last_joined_at = Some(now);
        let number = match position {
            Position::Back => BACK + self.last_number,
            Position::Front => self.last_number,
            Position::At(number) => number,
        };
        if wants.all_full.is_some() {
            self.leader = number;
        }
        self.insert(Waiter {
            number,
            wants,
            borrower,
            mailbox,
            served_before: self.overload.served(),
            must_replan: false,
        });
        Ok(Position::At(number))
    }

    /// Gives a waiter a new plan, unless it has left the line meanwhile.
    pub(crate) fn revise(&mut self, position: Position, wants: Acceptable<H>) {
        let Some(index) = self.find(position) else {
            return;
        };
        self.set_alarm(wants.replan_at);
        self.count(&wants, 1);
        if wants.all_full.is_some() {
            self.leader = self.line[index].number;
        }
        self.line[index].must_replan = false;
        let former = std::mem::replace(&mut self.line[index].wants, wants);
        self.count(&former, -1);
    }

    /// Takes out a waiter who has given up, or whose own plan has failed.
    pub(crate) fn leave(&mut self, position: Position, is_cancelled: bool, now: Nanos) {
        let Position::At(number) = position else {
            return;
        };
        let set_aside = self.set_aside.remove(&number).map(|(_, waiter)| waiter);
        let was_set_aside = set_aside.is_some();
        let waiter = set_aside.or_else(|| self.remove(self.index(number).ok()?));
        let Some(Waiter { borrower, .. }) = &waiter else {
            return;
        };
        if is_cancelled {
            (self.overload.learned()).note_cancelled(borrower, was_set_aside, now);
        } else if now >= borrower.deadline {
            (self.overload).note_out_of_time(borrower, borrower.age(now), now);
        }
    }

    /// Takes out the waiter who gets a connection of `host`, with its use of the host begun.
    #[inline]
    pub(crate) fn serve(
        &mut self,
        host: &HostRecord,
        offer: Offer,
        now: Nanos,
    ) -> Option<(M, Ticket)> {
        let mut index = 0;
        while let Some(waiter) = self.line.get(index) {
            if !waiter.wants.accepts(host, offer) {
                index += 1;
                continue;
            }
            let prospect = self.overload.prospect(&waiter.borrower, now);
            if prospect != Prospect::Good && self.pass_over(index, prospect, now) {
                continue;
            }
            let Some(ticket) = host.begin(now, self.line[index].wants.accepts_out) else {
                index += 1;
                continue;
            };
            let waiter = &self.line[index];
            (self.overload).note_served(&waiter.borrower, waiter.served_before, now);
            return Some((self.remove(index)?.mailbox, ticket));
        }
        None
    }

    /// Takes a waiter with a poor prospect out of the line, unless its chance is the best use
    /// of the connection. Tells whether it did.
    #[cold]
    fn pass_over(&mut self, index: usize, prospect: Prospect, now: Nanos) -> bool {
        let last = self.line.back().map(|last| &last.borrower);
        let has_better =
            last.is_some_and(|last| self.overload.prospect(last, now) == Prospect::Good);
        if prospect != Prospect::Hopeless && !has_better {
            return false;
        }
        let Some(waiter) = self.remove(index) else {
            return false;
        };
        if let Prospect::MayGiveUp { known_at } = prospect {
            let until = known_at.min(waiter.borrower.deadline);
            (self.overload.learned()).note_set_aside(&waiter.borrower, now);
            self.set_alarm(until);
            self.set_aside.insert(waiter.number, (until, waiter));
        } else {
            self.shed(waiter, now);
        }
        true
    }

    fn shed(&mut self, waiter: Waiter<H, M>, now: Nanos) {
        let borrower = &waiter.borrower;
        (self.overload).note_out_of_time(borrower, borrower.age(now), now);
        self.notices.push((waiter.mailbox, Notice::Shed));
    }

    /// Learns from a loan how long uses take, and when callers give up.
    pub(crate) fn note_loan(&mut self, loan: &LoanEnd, now: Nanos) {
        self.overload.note_loan(loan, now);
    }

    /// A caller has given up during the test of the connection that it waited for.
    pub(crate) fn note_cut_test(&mut self, loan: &LoanEnd, now: Nanos) {
        let learned = self.overload.learned();
        learned.note_cancelled(&loan.borrower, false, now);
        learned.note_loan(loan, now);
    }

    /// Tells the waiters that `is_affected` picks to plan again.
    pub(crate) fn replan(&mut self, is_affected: impl Fn(&Acceptable<H>) -> bool) {
        (0..self.line.len()).for_each(|index| {
            if is_affected(&self.line[index].wants) {
                self.replan_index(index);
            }
        });
    }

    pub(crate) fn replan_one(&mut self, position: Position) {
        if let Some(index) = self.find(position) {
            self.replan_index(index);
        }
    }

    fn replan_index(&mut self, index: usize) {
        let waiter = &mut self.line[index];
        if !std::mem::replace(&mut waiter.must_replan, true) {
            self.notices.push((waiter.mailbox.clone(), Notice::Replan));
        }
    }

    /// Has every waiter plan again, those set aside too, as when the service closes.
    pub(crate) fn recall_all(&mut self) {
        while let Some((_, (_, waiter))) = self.set_aside.pop_first() {
            self.insert(waiter);
        }
        self.replan(|_| true);
    }

    /// `host` is owed a connection under the total cap, so its waiters need no other to make way.
    pub(super) fn relieve(&mut self, host: &HostRecord) {
        for Waiter { wants, .. } in &mut self.line {
            if wants.cap_pressure == CapPressure::NeedsFirstConn && wants.targets(host) {
                wants.cap_pressure = CapPressure::NeedsRoom;
            }
        }
    }

    /// Attends to the waiters whose time has come, and returns when the next one's does.
    pub(crate) fn tick(&mut self, now: Nanos) -> Nanos {
        if now < self.alarm {
            return self.alarm;
        }
        let is_due = |(&number, (until, _)): (_, &(Nanos, _))| (*until <= now).then_some(number);
        for number in self.set_aside.iter().filter_map(is_due).collect::<Vec<_>>() {
            if let Some((_, waiter)) = self.set_aside.remove(&number) {
                (self.overload.learned()).note_outlasted(&waiter.borrower, now);
                self.insert(waiter);
                self.replan_one(Position::At(number));
            }
        }
        let untils = self.set_aside.values().map(|&(until, _)| until);
        let mut alarm = untils.min().unwrap_or(Nanos::MAX);
        for _ in 0..self.line.len() {
            let Some(waiter) = self.line.pop_front() else {
                break;
            };
            let (borrower, replan_at) = (&waiter.borrower, waiter.wants.replan_at);
            let hopeless_at = self.overload.hopeless_at(borrower);
            // At its deadline it plans once more, to learn what to blame.
            if (hopeless_at..borrower.deadline).contains(&now) {
                self.count(&waiter.wants, -1);
                self.shed(waiter, now);
                continue;
            }
            let times = [hopeless_at, replan_at].into_iter();
            alarm = times.filter(|&time| time > now).fold(alarm, Nanos::min);
            self.line.push_back(waiter);
            if replan_at <= now {
                self.replan_index(self.line.len() - 1);
            }
        }
        (self.alarm, self.is_alarm_earlier) = (alarm, false);
        self.check();
        alarm
    }

    /// The notices to deliver, and whether the alarm is earlier than `tick` last said.
    #[inline]
    pub(crate) fn take_effects(&mut self) -> Option<(Vec<(M, Notice)>, bool)> {
        (self.is_alarm_earlier || !self.notices.is_empty()).then(|| {
            let is_alarm_earlier = std::mem::take(&mut self.is_alarm_earlier);
            (std::mem::take(&mut self.notices), is_alarm_earlier)
        })
    }

    #[inline]
    fn set_alarm(&mut self, time: Nanos) {
        if time < self.alarm {
            (self.alarm, self.is_alarm_earlier) = (time, true);
        }
    }

    fn index(&self, number: Number) -> Result<usize, usize> {
        self.line.binary_search_by_key(&number, |w| w.number)
    }

    fn find(&self, position: Position) -> Option<usize> {
        match position {
            Position::At(number) => self.index(number).ok(),
            Position::Back | Position::Front => None,
        }
    }

    #[inline]
    fn insert(&mut self, waiter: Waiter<H, M>) {
        let hopeless_at = self.overload.hopeless_at(&waiter.borrower);
        self.set_alarm(waiter.wants.replan_at.min(hopeless_at));
        self.count(&waiter.wants, 1);
        if (self.line.back()).is_none_or(|last| last.number < waiter.number) {
            return self.line.push_back(waiter);
        }
        let index = self.index(waiter.number);
        debug_assert!(index.is_err(), "a waiter is in line twice");
        (self.line).insert(index.unwrap_or_else(|index| index), waiter);
    }

    /// It moves the waiters on the shorter side, who are few: most leave from near the front.
    #[inline]
    fn remove(&mut self, index: usize) -> Option<Waiter<H, M>> {
        let waiter = match index {
            0 => self.line.pop_front(),
            _ => self.line.remove(index),
        }?;
        self.count(&waiter.wants, -1);
        Some(waiter)
    }

    /// Counts a waiter in or out of the figures that are read without a walk down the line.
    #[inline]
    fn count(&mut self, wants: &Acceptable<H>, step: isize) {
        match &wants.target {
            Some(host) => host.count_waiter(step),
            None => self.untargeted = self.untargeted.wrapping_add_signed(step),
        }
        if wants.spans_hosts() {
            self.spanning = self.spanning.wrapping_add_signed(step);
        }
    }

    /// Asserts the invariants, in a debug build.
    pub(super) fn check(&self) {
        debug_assert!(self.line.iter().is_sorted_by(|a, b| a.number < b.number));
        let count = |has: fn(&&Acceptable<H>) -> bool| self.wants().filter(has).count();
        debug_assert_eq!(self.untargeted, count(|wants| wants.target.is_none()));
        debug_assert_eq!(self.spanning, count(|wants| wants.spans_hosts()));
        let is_covered = |w: &Waiter<H, M>| w.must_replan || self.alarm <= w.wants.replan_at;
        debug_assert!(self.line.iter().all(is_covered));
    }
}
