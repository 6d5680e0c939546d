//! One caller's search for a connection: who asks, by when, and what has failed it so far.

use std::panic::Location;

use super::Position;
use super::requests::Request;
use crate::error::HostFailure;
use crate::pooling::pool::Limits;
use crate::support::clock::{MILLISECOND, Nanos, nanos};
use crate::values::address::Address;
use crate::values::options::GetOptions;

/// Who asks for a connection, and how much time it has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Borrower {
    pub(crate) arrived_at: Nanos,
    /// When its wait ends.
    pub(crate) deadline: Nanos,
    /// When its work must be done too; `Nanos::MAX` if it has not said.
    pub(crate) finish_by: Nanos,
    pub(crate) request: Request,
}

impl Borrower {
    #[inline]
    pub(crate) fn new(options: &GetOptions, now: Nanos, limits: &Limits) -> Self {
        let wait = nanos(options.timeout.unwrap_or(limits.wait_timeout));
        let finish_by = (options.total_timeout).map_or(Nanos::MAX, |total| now + nanos(total));
        Self {
            request: Request::default(),
            arrived_at: now,
            deadline: finish_by.min(now + wait),
            finish_by,
        }
    }

    pub(crate) fn age(&self, now: Nanos) -> Nanos {
        now.saturating_sub(self.arrived_at)
    }

    /// Whether the time for its work is up, give or take the rounding of its own timer.
    pub(crate) fn is_out_of_time(&self, now: Nanos) -> bool {
        now + MILLISECOND > self.finish_by
    }

    /// The time that it had for its wait and its work together, if it said.
    pub(crate) fn budget(&self) -> Option<Nanos> {
        (self.finish_by != Nanos::MAX).then(|| self.finish_by - self.arrived_at)
    }

    pub(super) fn request_began_at(&self) -> Nanos {
        if self.request.has_begun() {
            return self.request.began_at;
        }
        self.arrived_at
    }

    /// How long its request waited for its first connection, if this borrow's wait ends at `end`.
    pub(super) fn first_wait(&self, end: Nanos) -> Nanos {
        if self.request.has_begun() {
            return self.request.first_wait;
        }
        self.age(end)
    }

    /// The age of its request, as far as that can be trusted. What passes for one request may be
    /// several in a row, so no more is believed than its first wait makes likely.
    pub(super) fn request_age(&self, now: Nanos) -> Nanos {
        let age = now.saturating_sub(self.request_began_at());
        age.min(2 * self.request.first_wait + self.age(now))
    }

    /// The time that its request has had for each of its borrows; `None` if most of that went on
    /// the wait for its first connection. This borrow's wait ended at `lent_at`.
    pub(crate) fn time_per_borrow(&self, lent_at: Nanos, now: Nanos) -> Option<Nanos> {
        let age = now.saturating_sub(self.request_began_at());
        let borrows = Nanos::from(self.request.loans) + 1;
        (self.first_wait(lent_at) <= age / 2).then_some(age / borrows)
    }
}

/// What a borrow is for. Only a caller's own shows in the counts of callers who were failed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose<'a> {
    Caller,
    /// A hedge, or a try that has something to fall back on.
    Optional,
    /// It runs beside this borrower's slow test, and starts no further one of its kind.
    BesideTest(&'a Borrower),
}

/// The borrow tests that one host has failed this caller.
pub(crate) struct FailedTests<E> {
    pub(crate) last: HostFailure<E>,
    pub(super) count: u32,
    /// The host was to blame, so any other is better.
    pub(super) is_blamed: bool,
}

pub(crate) struct Checkout<'a, E> {
    pub(crate) options: &'a GetOptions,
    pub(crate) purpose: Purpose<'a>,
    pub(crate) borrower: Borrower,
    /// The place in the user's source that asked, for `hold_warning`.
    pub(crate) site: &'static Location<'static>,
    /// The time as last read.
    pub(crate) now: Nanos,
    /// Its place in the queue, which it keeps if the connection that it gets proves unfit.
    pub(crate) position: Position,
    pub(crate) failed_tests: Vec<FailedTests<E>>,
    /// It has a key, and the selecter has not been seen to ignore that.
    pub(crate) may_be_pinned: bool,
}

impl<'a, E> Checkout<'a, E> {
    pub(crate) fn new(
        options: &'a GetOptions,
        purpose: Purpose<'a>,
        site: &'static Location<'static>,
        now: Nanos,
        limits: &Limits,
    ) -> Self {
        let mut checkout = Self {
            options,
            purpose,
            borrower: Borrower::new(options, now, limits),
            site,
            now,
            position: Position::Back,
            failed_tests: Vec::new(),
            may_be_pinned: options.key.is_some(),
        };
        if let Purpose::BesideTest(borrower) = purpose {
            checkout.borrower = *borrower;
        }
        checkout
    }

    pub(crate) fn is_late(&self) -> bool {
        self.now >= self.borrower.deadline
    }

    /// Whether any host will do that it has not been told to avoid.
    pub(crate) fn takes_any_host(&self) -> bool {
        !self.may_be_pinned && self.failed_tests.is_empty()
    }

    pub(super) fn tests_failed_by(&self, address: &Address) -> Option<&FailedTests<E>> {
        (self.failed_tests.iter()).find(|tests| tests.last.address == *address)
    }

    /// Gives every host its attempts back. Their errors are kept, to be told if the wait fails.
    pub(crate) fn forgive_tests(&mut self) {
        for tests in &mut self.failed_tests {
            tests.count = 0;
            tests.is_blamed = false;
        }
    }

    pub(crate) fn note_failed_test(&mut self, last: HostFailure<E>, is_blamed: bool) {
        let before = self.tests_failed_by(&last.address);
        // A connection that had only grown stale uses up no attempt. Each such failure closes one,
        // and a new one is lent untested, so they cannot go on for ever.
        let count = before.map_or(0, |tests| tests.count) + u32::from(is_blamed);
        (self.failed_tests).retain(|tests| tests.last.address != last.address);
        self.failed_tests.push(FailedTests {
            last,
            count,
            is_blamed,
        });
    }
}
