//! Who gets the next free connection, and when a wait ends without one.
//!
//! A free connection goes to the waiter who came first, of those who [accept](Acceptable::accepts)
//! it. Only an [`Overload`] changes that order, to this:
//!
//! 1. A waiter whose request has begun, as with its second query.
//! 2. One who has outlasted the age at which callers give up, and so has more time than they.
//! 3. The first who has not waited too long to make use of it.
//! 4. The last of those who have.
//!
//! Invariants:
//! - A connection is refused only if no waiter accepts it, so no one waits beside an idle one.
//! - The queue itself takes a waiter out at its deadline, and at [`close`](WaitQueue::close),
//!   whatever the waiter has been told or has yet to do.
//! - Connections are handed to waiters directly, so a newcomer cannot overtake one.
//! - A caller whose connection proves unfit comes back to its own place, even past `max_waiters`.
//! - A waiter whose plan may be out of date keeps its place and is told to plan again, which it
//!   does in its own task. It is told once, until it has done so.
//! - The *leader* is the waiter who last looked at every host and found them all full. While its
//!   plan is up to date, others wait for the same and look at no host.

use std::collections::BTreeSet;

use super::acceptable::SharedPlan;
use super::line::Number;
use super::overload::{LoanEnd, Overload};
use super::waiters::{Place, Standing, Waiter, Waiters};
use super::{Acceptable, Borrower, CapPressure, Offer, QueueHost};
use crate::choice::record::{HostRecord, Ticket};
use crate::error::{GetErrorKind, Refusal};
use crate::support::clock::Nanos;
use crate::values::address::Address;

/// Added to the numbers of those who join at the back, which leaves room ahead of them all.
const BACK: Number = 1 << 62;

/// Where a caller joins the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Position {
    Back,
    /// It found an idle connection before the present waiters came, and that proved unfit.
    Front,
    /// It has been in line before.
    At(Place),
}

/// News for a waiter, other than a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    Replan,
    /// It has been taken out of the line.
    Refused(Refusal),
}

/// `H` is a handle to a host, and `M` is whatever reaches a waiter.
///
/// What every wait writes comes first, so that few cache lines pass from thread to thread.
#[repr(C)]
pub(crate) struct WaitQueue<H, M> {
    last_number: Number,
    last_joined_at: Option<Nanos>,
    leader: Option<(Number, SharedPlan)>,
    waiters: Waiters<H, M>,
    max_waiters: usize,
    /// When each waiter next needs attention. Most waits end long before that, so one who joins
    /// at the very back only lowers the alarm, and is entered here if it is still there then.
    timers: BTreeSet<(Nanos, Place)>,
    /// Every waiter up to this number has a timer.
    timed_up_to: Number,
    /// No waiter needs attention before this.
    alarm: Nanos,
    is_alarm_earlier: bool,
    notices: Vec<(M, Notice)>,
    overload: Overload,
    is_closed: bool,
}

// What can be read.
impl<H: QueueHost, M: Clone> WaitQueue<H, M> {
    pub(crate) fn new(max_waiters: usize) -> Self {
        Self {
            waiters: Waiters::new(),
            max_waiters,
            last_number: 0,
            last_joined_at: None,
            leader: None,
            timers: BTreeSet::new(),
            timed_up_to: BACK,
            alarm: Nanos::MAX,
            is_alarm_earlier: false,
            notices: Vec::new(),
            overload: Overload::default(),
            is_closed: false,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.waiters.len()
    }

    pub(crate) fn has_had_waiters_since(&self, since: Nanos) -> bool {
        self.len() > 0 || self.last_joined_at.is_some_and(|at| at >= since)
    }

    /// Whether any waiter cares about more hosts than its target.
    pub(crate) fn spans_hosts(&self) -> bool {
        self.waiters.has_shared()
    }

    /// What those waiters want.
    pub(crate) fn spanning(&self) -> impl Iterator<Item = &Acceptable<H>> {
        self.waiters.shared().map(|waiter| &waiter.wants)
    }

    /// What the first waiter wants whom `max_total_conns` holds up.
    pub(crate) fn first_capped(&self) -> Option<&Acceptable<H>> {
        if self.waiters.capped() == 0 {
            return None;
        }
        self.spanning()
            .find(|wants| wants.cap_pressure != CapPressure::None)
    }

    /// The waiter who needs the place of a connection of `host` more than anyone needs the
    /// connection: one ahead of its taker whose own host has none, or any if it has no taker.
    pub(super) fn neediest(&self, host: &HostRecord, offer: Offer) -> Option<&Acceptable<H>> {
        let first_capped = self.first_capped()?;
        let taker = self.next_for(host, offer, None);
        let mut ahead = self.waiters.shared().take_while(|waiter| {
            taker.is_none_or(|taker| waiter.place.number < taker.place.number)
        });
        match ahead.find(|waiter| waiter.wants.cap_pressure == CapPressure::NeedsFirstConn) {
            Some(starving) => Some(&starving.wants),
            None => taker.is_none().then_some(first_capped),
        }
    }

    /// How many waiters with no target a dial to `host` would serve, counted up to `most`.
    pub(crate) fn untargeted_demand(&self, host: &HostRecord, most: usize) -> usize {
        let untargeted = self.spanning().filter(|wants| wants.target.is_none());
        let untargeted = untargeted.take(self.waiters.untargeted());
        let takers = untargeted.filter(|wants| wants.accepts(host, Offer::Spare));
        takers.take(most).count()
    }

    /// What a caller can wait for without a look at the hosts: the same as the leader, if that
    /// one is still in line and up to date. This keeps the cost of a wait, and of a refusal,
    /// apart from the size of the fleet.
    pub(crate) fn follow(&self, avoid: &[Address], deadline: Nanos) -> Option<Acceptable<H>> {
        let (_, plan) = self.leader?;
        plan.follow(avoid, deadline)
    }

    /// Until when callers count as having lately missed their deadlines for lack of capacity.
    pub(crate) fn overloaded_until(&self) -> Nanos {
        self.overload.recent_until()
    }

    /// The waiter whose turn it is, in the order that the module's comment gives. `now` is needed
    /// only to tell who has outlasted the others.
    fn next_for(
        &self,
        host: &HostRecord,
        offer: Offer,
        now: Option<Nanos>,
    ) -> Option<&Waiter<H, M>> {
        let admits = host.exclusions().admits();
        let takes = |waiter: &&Waiter<H, M>| {
            waiter.wants.accepts(host, offer) && (admits || waiter.wants.accepts_out)
        };
        if let Some(first) = self.waiters.first_of_all().filter(takes) {
            return Some(first);
        }
        let first = |standing| {
            let lines = self.waiters.lines(host.id, standing);
            let firsts = lines.filter_map(|line| line.iter().find(takes));
            firsts.min_by_key(|waiter| waiter.place.number)
        };
        let last = |standing| {
            let lines = self.waiters.lines(host.id, standing);
            let lasts = lines.filter_map(|line| line.iter().rfind(takes));
            lasts.max_by_key(|waiter| waiter.place.number)
        };
        let has_outlasted = |waiter: &&Waiter<H, M>| {
            now.is_none_or(|now| self.overload.has_outlasted(&waiter.borrower, now))
        };
        first(Standing::Begun)
            .or_else(|| first(Standing::PassedOver).filter(has_outlasted))
            .or_else(|| first(Standing::Current))
            .or_else(|| last(Standing::PassedOver))
    }
}

// Joining and leaving.
impl<H: QueueHost, M: Clone> WaitQueue<H, M> {
    /// Puts a caller in line. `borrower` learns whether its request has begun already.
    pub(crate) fn join(
        &mut self,
        position: Position,
        wants: Acceptable<H>,
        borrower: &mut Borrower,
        mailbox: M,
        now: Nanos,
    ) -> Result<Place, Refusal> {
        if self.is_closed {
            return Err(Refusal::Of(GetErrorKind::Closed));
        }
        if position == Position::Back {
            self.admit(&wants, borrower, now)?;
        }
        self.last_number += 1;
        self.last_joined_at = Some(now);
        let number = match position {
            Position::Back => BACK + self.last_number,
            Position::Front => self.last_number,
            Position::At(place) => place.number,
        };
        let place = Place {
            number,
            lane: wants.only_host(),
        };
        let mut standing = Standing::Current;
        if borrower.request.has_begun() {
            standing = Standing::Begun;
        }
        if let Some(plan) = wants.shared_plan() {
            self.leader = Some((place.number, plan));
        }
        self.insert(Waiter {
            place,
            standing,
            wants,
            borrower: *borrower,
            mailbox,
            served_before: self.overload.served(),
            must_replan: false,
            timer: None,
        });
        Ok(place)
    }

    fn admit(
        &mut self,
        wants: &Acceptable<H>,
        borrower: &mut Borrower,
        now: Nanos,
    ) -> Result<(), Refusal> {
        if self.len() >= self.max_waiters {
            return Err(Refusal::Of(GetErrorKind::QueueFull));
        }
        self.overload.note_arrival(borrower, self.len() == 0, now);
        // Only when all hosts are full do all who are ahead compete for the same connections.
        let ahead = self.waiters.shared_line(Standing::Current).len();
        if wants.all_full.is_some() && self.overload.refuses(borrower, ahead, now) {
            return Err(Refusal::Shed);
        }
        Ok(())
    }

    /// Gives a waiter a new plan, unless it has left the line meanwhile. Returns its place.
    pub(crate) fn revise(&mut self, place: Place, wants: Acceptable<H>) -> Place {
        let Some(waiter) = self.remove(place) else {
            return place;
        };
        let place = Place {
            lane: wants.only_host(),
            ..place
        };
        if let Some(plan) = wants.shared_plan() {
            self.leader = Some((place.number, plan));
        }
        self.insert(Waiter {
            place,
            wants,
            must_replan: false,
            ..waiter
        });
        place
    }

    /// Takes out a waiter who has given up, or whose own plan has failed.
    pub(crate) fn leave(&mut self, place: Place, has_given_up: bool, now: Nanos) {
        if let Some(waiter) = self.remove(place)
            && has_given_up
        {
            self.overload.note_unserved(&waiter.borrower, now);
        }
    }

    /// Takes out the waiter who gets a connection of `host`, with its use of the host begun.
    pub(crate) fn serve(
        &mut self,
        host: &HostRecord,
        offer: Offer,
        now: Nanos,
    ) -> Option<(M, Ticket)> {
        self.overload.expire(now);
        if let Some(longest_wait) = self.overload.longest_useful_wait() {
            self.pass_over(host, now.saturating_sub(longest_wait));
        }
        loop {
            let waiter = self.next_for(host, offer, Some(now))?;
            let place = waiter.place;
            if now >= self.overload.hopeless_at(&waiter.borrower) {
                let waiter = self.remove(place)?;
                self.turn_away(waiter, Refusal::Shed, now);
                continue;
            }
            let ticket = host.begin(now, waiter.wants.accepts_out)?;
            let waiter = self.remove(place)?;
            if waiter.standing == Standing::Current {
                let wait = waiter.borrower.age(now);
                self.overload.note_served(wait, waiter.served_before, now);
            }
            return Some((waiter.mailbox, ticket));
        }
    }

    /// Passes over those who came before `arrived_by`, in the lanes that `host` serves.
    fn pass_over(&mut self, host: &HostRecord, arrived_by: Nanos) {
        loop {
            let lines = self.waiters.lines(host.id, Standing::Current);
            let late = lines
                .filter_map(|line| line.iter().next())
                .find(|first| first.borrower.arrived_at < arrived_by)
                .map(|first| first.place);
            let Some(waiter) = late.and_then(|place| self.remove(place)) else {
                return;
            };
            self.insert(Waiter {
                standing: Standing::PassedOver,
                ..waiter
            });
        }
    }

    /// `waiter` has been removed.
    fn turn_away(&mut self, waiter: Waiter<H, M>, refusal: Refusal, now: Nanos) {
        self.overload.note_unserved(&waiter.borrower, now);
        let notice = Notice::Refused(refusal);
        self.notices.push((waiter.mailbox, notice));
    }

    /// Turns every waiter away, now and from now on.
    pub(crate) fn close(&mut self, now: Nanos) {
        self.is_closed = true;
        let places: Vec<_> = self.waiters.iter().map(|waiter| waiter.place).collect();
        for place in places {
            if let Some(waiter) = self.remove(place) {
                self.turn_away(waiter, Refusal::Of(GetErrorKind::Closed), now);
            }
        }
    }

    /// Learns from a loan how long uses take, and whether its borrower had time enough.
    pub(crate) fn note_loan(&mut self, loan: &LoanEnd, now: Nanos) {
        self.overload.note_loan(loan, now);
    }

    /// Every waiter goes in through this, so none is without a time at which it is attended to.
    fn insert(&mut self, mut waiter: Waiter<H, M>) {
        let due_at = self.due_at(&waiter);
        if due_at < self.alarm {
            self.alarm = due_at;
            self.is_alarm_earlier = true;
        }
        let is_at_back = waiter.place.number > self.timed_up_to
            && waiter.place.lane.is_none()
            && waiter.standing == Standing::Current;
        if !is_at_back {
            self.timers.insert((due_at, waiter.place));
            waiter.timer = Some(due_at);
        }
        self.waiters.insert(waiter);
    }

    fn remove(&mut self, place: Place) -> Option<Waiter<H, M>> {
        let mut waiter = self.waiters.remove(place)?;
        self.leader.take_if(|(number, _)| *number == place.number);
        if let Some(due_at) = waiter.timer.take() {
            self.timers.remove(&(due_at, place));
        }
        Some(waiter)
    }
}

// Time, and changes of plan.
impl<H: QueueHost, M: Clone> WaitQueue<H, M> {
    /// When a waiter next needs attention. It is never after its deadline.
    fn due_at(&self, waiter: &Waiter<H, M>) -> Nanos {
        let borrower = &waiter.borrower;
        let ends_at = borrower.deadline.min(self.overload.hopeless_at(borrower));
        if waiter.must_replan {
            return ends_at;
        }
        ends_at.min(waiter.wants.replan_at)
    }

    /// Attends to the waiters whose time has come, and returns when the next one's does.
    pub(crate) fn tick(&mut self, now: Nanos) -> Nanos {
        if now < self.alarm {
            return self.alarm;
        }
        self.overload.expire(now);
        self.time_newcomers();
        while let Some(&(_, place)) = self.timers.first().filter(|(due_at, _)| *due_at <= now) {
            self.timers.pop_first();
            if let Some(waiter) = self.remove(place) {
                self.attend_to(waiter, now);
            }
        }
        self.alarm = self.timers.first().map_or(Nanos::MAX, |(at, _)| *at);
        self.is_alarm_earlier = false;
        self.alarm
    }

    fn time_newcomers(&mut self) {
        let timed_up_to = std::mem::replace(&mut self.timed_up_to, BACK + self.last_number);
        let newest_first = self.waiters.shared_line(Standing::Current).iter().rev();
        let newcomers: Vec<_> = newest_first
            .take_while(|waiter| waiter.place.number > timed_up_to)
            .map(|waiter| (self.due_at(waiter), waiter.place))
            .collect();
        for (due_at, place) in newcomers {
            if let Some(waiter) = self.waiters.get_mut(place) {
                waiter.timer = Some(due_at);
                self.timers.insert((due_at, place));
            }
        }
    }

    /// Afterwards the waiter has gone, or is due later than `now`.
    fn attend_to(&mut self, mut waiter: Waiter<H, M>, now: Nanos) {
        if now >= waiter.borrower.deadline {
            self.turn_away(waiter, Refusal::Of(GetErrorKind::Timeout), now);
        } else if now >= self.overload.hopeless_at(&waiter.borrower) {
            self.turn_away(waiter, Refusal::Shed, now);
        } else {
            if now >= waiter.wants.replan_at {
                ask_to_replan(&mut waiter, &mut self.leader, &mut self.notices);
            }
            self.insert(waiter);
        }
    }

    /// Tells the waiters that `is_affected` picks to plan again.
    pub(crate) fn replan(&mut self, is_affected: impl Fn(&Acceptable<H>) -> bool) {
        for waiter in self.waiters.iter_mut() {
            if is_affected(&waiter.wants) {
                ask_to_replan(waiter, &mut self.leader, &mut self.notices);
            }
        }
    }

    pub(crate) fn replan_one(&mut self, place: Place) {
        if let Some(waiter) = self.waiters.get_mut(place) {
            ask_to_replan(waiter, &mut self.leader, &mut self.notices);
        }
    }

    /// Tells those whom `max_total_conns` holds up to plan again.
    pub(crate) fn replan_capped(&mut self) {
        if self.waiters.capped() > 0 {
            self.replan(|wants| wants.cap_pressure != CapPressure::None);
        }
    }

    /// `host` is owed a connection under the total cap, so its waiters need no other to make way.
    pub(super) fn relieve(&mut self, host: &HostRecord) {
        for Waiter { wants, .. } in self.waiters.iter_mut() {
            // Both pressures are counted alike.
            if wants.cap_pressure == CapPressure::NeedsFirstConn && wants.targets(host) {
                wants.cap_pressure = CapPressure::NeedsRoom;
            }
        }
    }

    /// The notices to deliver, and whether the alarm is earlier than `tick` last said.
    pub(crate) fn take_effects(&mut self) -> Option<(Vec<(M, Notice)>, bool)> {
        if !self.is_alarm_earlier && self.notices.is_empty() {
            return None;
        }
        let is_alarm_earlier = std::mem::take(&mut self.is_alarm_earlier);
        Some((std::mem::take(&mut self.notices), is_alarm_earlier))
    }

    /// Asserts the invariants.
    #[cfg(test)]
    pub(super) fn check(&self) {
        self.waiters.check();
        let timed = self
            .waiters
            .iter()
            .filter_map(|w| Some((w.timer?, w.place)));
        assert_eq!(self.timers, timed.collect());
        for waiter in self.waiters.iter() {
            assert!(self.alarm <= waiter.borrower.deadline);
            assert!(waiter.must_replan || self.alarm <= waiter.wants.replan_at);
            assert!(waiter.timer.is_some() || waiter.place.number > self.timed_up_to);
        }
    }
}

fn ask_to_replan<H, M: Clone>(
    waiter: &mut Waiter<H, M>,
    leader: &mut Option<(Number, SharedPlan)>,
    notices: &mut Vec<(M, Notice)>,
) {
    leader.take_if(|(number, _)| *number == waiter.place.number);
    if !waiter.must_replan {
        waiter.must_replan = true;
        notices.push((waiter.mailbox.clone(), Notice::Replan));
    }
}
