//! Whether more is asked than the hosts can do, and what a waiter's chances then are.
//!
//! Under overload, a queue served in order grows until its oldest waiter has no time left. Each
//! connection then goes to a caller who is cut off in mid-request, and nothing is completed. CoDel
//! avoids that by bounding the wait with a fixed target. Here the bound comes from the callers, so
//! there is no setting and no time scale: it is half the shortest wait that has proved vain.
//!
//! A wait is *vain* if its caller leaves unserved, or is served and then runs out of time. A few of
//! them close together start an overload. It ends when waits have stopped being vain: when many
//! have been served since, or the line has emptied. So a burst that everyone can wait out changes
//! nothing.
//!
//! A caller who keeps its deadline to itself is never failed on a guess; it is only passed over
//! while another has better chances. One who tells it is shed once it cannot be met.

use super::Borrower;
use super::requests::{BegunRequests, Request};
use super::use_times::UseTimes;
use crate::support::clock::{MILLISECOND, Nanos, SECOND};
use crate::support::task::TaskId;

/// One vain wait outweighs this many waiters served.
const VAIN_WEIGHT: u32 = 32;
const EVIDENCE_TO_START: u32 = 2 * VAIN_WEIGHT + 1;
const MOST_EVIDENCE: u32 = 8 * VAIN_WEIGHT;
/// For how long the pace of the line is believed, and an empty line does not end an overload.
const MEMORY: Nanos = SECOND;
const TIMER_ROUNDING: Nanos = 2 * MILLISECOND;

/// A loan that has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LoanEnd {
    pub(crate) borrower: Borrower,
    pub(crate) task: TaskId,
    pub(crate) lent_at: Nanos,
    pub(crate) finish: Finish,
}

/// Whether a borrower had the time to finish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finish {
    InTime,
    /// It left without a word, unlike the others, but with no sign of an exchange cut short.
    Unclear,
    OutOfTime,
}

/// What the vain waits so far have shown.
#[derive(Debug)]
struct VainWaits {
    evidence: u32,
    is_overload: bool,
    last_at: Nanos,
    shortest: Nanos,
    /// The greatest age at which a caller has given up.
    greatest_age: Nanos,
}

impl VainWaits {
    /// The age at which a waiter clearly has more time than those who gave up.
    fn outlasted_at(&self) -> Nanos {
        self.greatest_age + self.greatest_age / 4
    }
}

/// How fast the line last moved.
#[derive(Clone, Copy, Debug, Default)]
struct Pace {
    time_per_waiter: Nanos,
    measured_at: Nanos,
}

#[derive(Debug, Default)]
pub(super) struct Overload {
    vain: Option<VainWaits>,
    begun: BegunRequests,
    use_times: UseTimes,
    /// How many waiters have been served in their turn, ever.
    served: u64,
    pace: Pace,
    /// When the last caller whose finish was unclear had arrived, and its age then.
    last_unclear: (Nanos, Nanos),
}

impl Overload {
    fn current(&self) -> Option<&VainWaits> {
        self.vain.as_ref().filter(|vain| vain.is_overload)
    }

    pub(super) fn served(&self) -> u64 {
        self.served
    }

    /// Until when the overload counts as recent: long enough for another caller to give up.
    pub(super) fn recent_until(&self) -> Nanos {
        self.current()
            .map_or(0, |vain| vain.last_at + MEMORY.max(2 * vain.greatest_age))
    }

    /// Under overload, the wait after which a caller is passed over.
    pub(super) fn longest_useful_wait(&self) -> Option<Nanos> {
        self.current().map(|vain| vain.shortest / 2)
    }

    /// Whether a waiter is clearly older than any who has given up, or there is no overload.
    pub(super) fn has_outlasted(&self, borrower: &Borrower, now: Nanos) -> bool {
        self.current()
            .is_none_or(|vain| borrower.age(now) > vain.outlasted_at())
    }

    /// From when `borrower` cannot finish.
    pub(super) fn hopeless_at(&self, borrower: &Borrower) -> Nanos {
        borrower.budget().map_or(Nanos::MAX, |budget| {
            let needed = self.use_times.least_needed(budget);
            borrower.finish_by - needed.saturating_sub(1)
        })
    }

    pub(super) fn expire(&mut self, now: Nanos) {
        self.use_times.expire(now);
    }

    /// A caller is about to join the line. Tells it whether its request has begun.
    pub(super) fn note_arrival(&mut self, borrower: &mut Borrower, is_first: bool, now: Nanos) {
        let Some(vain) = &self.vain else {
            return;
        };
        if is_first && now >= vain.last_at + MEMORY {
            return self.end();
        }
        let longest_request = 2 * vain.greatest_age;
        if let Some(task) = borrower.request.task
            && let Some(request) = self.begun.take(task)
            && now <= request.began_at + longest_request
        {
            borrower.request = request;
        }
    }

    /// Whether a new request behind `ahead` waiters would wait for over half the time that it can
    /// spare. The first in line is never refused, so the forecast is always renewed.
    pub(super) fn refuses(&mut self, borrower: &Borrower, ahead: usize, now: Nanos) -> bool {
        let (Some(budget), Some(vain)) = (borrower.budget(), self.current()) else {
            return false;
        };
        let will_go_first = borrower.request.has_begun() || budget > vain.outlasted_at();
        if will_go_first || now >= self.pace.measured_at + MEMORY {
            return false;
        }
        let spare = budget - self.use_times.least_needed(budget);
        let is_refused = self.pace.time_per_waiter.saturating_mul(ahead as u64) > spare / 2;
        if is_refused {
            self.note_vain(budget, budget, now);
        }
        is_refused
    }

    /// A waiter has been served in its turn. `served_before` is what [`served`](Self::served)
    /// gave when it joined.
    pub(super) fn note_served(&mut self, wait: Nanos, served_before: u64, now: Nanos) {
        self.served += 1;
        let Some(vain) = &mut self.vain else {
            return;
        };
        self.pace = Pace {
            time_per_waiter: wait / (self.served - served_before),
            measured_at: now,
        };
        vain.evidence -= 1;
        if vain.evidence == 0 {
            self.end();
        }
    }

    /// A waiter has left with no connection.
    pub(super) fn note_unserved(&mut self, borrower: &Borrower, now: Nanos) {
        self.note_vain(borrower.first_wait(now), borrower.request_age(now), now);
    }

    pub(super) fn note_loan(&mut self, loan: &LoanEnd, now: Nanos) {
        let borrower = &loan.borrower;
        let held = now.saturating_sub(loan.lent_at);
        let first_wait = borrower.first_wait(loan.lent_at);
        let is_out_of_time = match loan.finish {
            Finish::InTime => false,
            Finish::Unclear => self.left_at_same_age(borrower, now),
            Finish::OutOfTime => true,
        };
        if is_out_of_time {
            // After a shorter wait than this, it was the work that took too long.
            if borrower.age(loan.lent_at).max(first_wait) > held / 8 {
                self.note_vain(first_wait, borrower.request_age(now), now);
            }
            return;
        }
        self.use_times.add(held, now);
        if self.current().is_some() {
            let request = Request {
                task: Some(loan.task),
                loans: borrower.request.loans.saturating_add(1),
                began_at: borrower.request_began_at(),
                first_wait,
            };
            self.begun.insert(loan.task, request);
        }
    }

    /// Callers who come at different times and leave at the same age have met a deadline.
    fn left_at_same_age(&mut self, borrower: &Borrower, now: Nanos) -> bool {
        let began_at = borrower.request_began_at();
        let age = now.saturating_sub(began_at);
        let (other_began_at, other_age) =
            std::mem::replace(&mut self.last_unclear, (began_at, age));
        began_at != other_began_at && age.abs_diff(other_age) <= TIMER_ROUNDING
    }

    fn note_vain(&mut self, wait: Nanos, age: Nanos, now: Nanos) {
        let vain = self.vain.get_or_insert(VainWaits {
            evidence: 0,
            is_overload: false,
            last_at: now,
            shortest: wait,
            greatest_age: age,
        });
        vain.evidence = (vain.evidence + VAIN_WEIGHT).min(MOST_EVIDENCE);
        vain.is_overload |= vain.evidence >= EVIDENCE_TO_START;
        vain.last_at = now;
        vain.shortest = vain.shortest.min(wait);
        vain.greatest_age = vain.greatest_age.max(age);
    }

    fn end(&mut self) {
        self.vain = None;
        self.begun = BegunRequests::default();
    }
}
