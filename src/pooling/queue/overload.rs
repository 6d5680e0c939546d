//! Whether a waiter can still finish in time.
//!
//! When more is asked than the hosts can do, a queue served in order grows until its oldest
//! waiter has no time left. Each connection is then lent to a caller who is cut off in
//! mid-request, and nothing is completed. CoDel and db_connection avoid that by bounding the wait
//! with a fixed target. Here the bound is each caller's own deadline, less the time that its
//! work needs, so there is no setting and no time scale.
//!
//! The service is *overloaded* for a while after a caller who queued has run out of time. Until
//! then, only a caller with less time left than any recent loan took is given up on. So a burst
//! that everyone can wait out sheds no one.

use super::Borrower;
use super::learned_deadlines::LearnedDeadlines;
use super::use_times::UseTimes;
use crate::choice::record::Ending;
use crate::support::clock::Nanos;

/// A loan that has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoanEnd {
    pub(crate) borrower: Borrower,
    pub(crate) lent_at: Nanos,
    pub(crate) ending: Ending,
}

/// A waiter's chances, if it were served now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Prospect {
    Good,
    /// It may not finish by its deadline.
    Risky,
    /// Callers from its site give up at about its age. If it still waits at this time, it is
    /// not one of them.
    MayGiveUp {
        known_at: Nanos,
    },
    Hopeless,
}

#[derive(Debug, Default)]
pub(super) struct Overload {
    use_times: UseTimes,
    learned: LearnedDeadlines,
    overloaded_until: Nanos,
    /// The longest that a caller has waited in vain during this overload.
    longest_vain_wait: Nanos,
    /// How many waiters have been served, ever.
    served: u64,
    /// The wait of the last one served, and how many were served in that time.
    last_wait: (Nanos, u64),
}

impl Overload {
    #[inline]
    pub(super) fn served(&self) -> u64 {
        self.served
    }

    #[inline]
    pub(super) fn prospect(&self, borrower: &Borrower, now: Nanos) -> Prospect {
        if let Some(budget) = borrower.budget() {
            if now >= self.hopeless_at(borrower) {
                return Prospect::Hopeless;
            }
            let is_overloaded = now < self.overloaded_until;
            if is_overloaded && borrower.finish_by - now < self.use_times.surely_enough(budget) {
                return Prospect::Risky;
            }
        }
        match self.learned.danger_ends_at(borrower, &self.use_times, now) {
            Some(known_at) => Prospect::MayGiveUp { known_at },
            None => Prospect::Good,
        }
    }

    /// From when `borrower` cannot finish.
    #[inline]
    pub(super) fn hopeless_at(&self, borrower: &Borrower) -> Nanos {
        borrower.budget().map_or(Nanos::MAX, |budget| {
            let needed = self.use_times.least_needed(budget);
            borrower.finish_by - needed.saturating_sub(1)
        })
    }

    /// Whether a newcomer behind `ahead` waiters would get its turn too late.
    ///
    /// The forecast is trusted only if someone has really waited in vain for about as long as
    /// the newcomer could. Those ahead may be hurried, and leave long before they are served.
    #[inline]
    pub(super) fn refuses(&mut self, borrower: &Borrower, ahead: usize, now: Nanos) -> bool {
        let Some(budget) = borrower.budget().filter(|_| now < self.overloaded_until) else {
            return false;
        };
        let left = borrower.finish_by.saturating_sub(now);
        let can_wait = left.saturating_sub(self.use_times.surely_enough(budget));
        let (wait, served) = self.last_wait;
        let forecast = (wait / served.max(1)).saturating_mul(ahead as u64 + 1);
        let is_witnessed = self.longest_vain_wait >= can_wait - can_wait / 8;
        let is_refused = forecast > can_wait && is_witnessed;
        if is_refused {
            self.note_out_of_time(borrower, 0, now);
        }
        is_refused
    }

    /// `served_before` is what [`served`](Self::served) gave when it joined.
    #[inline]
    pub(super) fn note_served(&mut self, borrower: &Borrower, served_before: u64, now: Nanos) {
        self.served += 1;
        self.last_wait = (borrower.age(now), self.served - served_before);
    }

    /// A caller with a deadline has missed it, or would have, after it `waited`.
    pub(super) fn note_out_of_time(&mut self, borrower: &Borrower, waited: Nanos, now: Nanos) {
        let Some(budget) = borrower.budget() else {
            return;
        };
        if now >= self.overloaded_until {
            self.longest_vain_wait = 0;
        }
        self.longest_vain_wait = self.longest_vain_wait.max(waited);
        self.overloaded_until = self.overloaded_until.max(now + budget);
    }

    pub(super) fn note_loan(&mut self, loan: &LoanEnd, now: Nanos) {
        let (borrower, held) = (&loan.borrower, now.saturating_sub(loan.lent_at));
        let waited = borrower.age(loan.lent_at);
        self.use_times.add(held);
        if !borrower.is_out_of_time(now) {
            self.learned.note_loan(loan, now);
        } else if waited > held / 8 {
            // With a shorter wait than that, it was the work that took too long.
            self.note_out_of_time(borrower, waited, now);
        }
    }

    pub(super) fn learned(&mut self) -> &mut LearnedDeadlines {
        &mut self.learned
    }
}
