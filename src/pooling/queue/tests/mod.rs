//! The queue by itself, with no runtime. A waiter's mailbox is its number.

mod acceptable;
mod model;
mod outage;
mod overload;
mod planner;
mod total_cap;
mod waiters;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::acceptable::{Affinity, AllFull};
use super::*;
use crate::choice::record::{Exclusions, HostId, ScoreRules};
use crate::error::{GetErrorKind, Refusal};
use crate::pooling::pool::{HostPool, Limits};
use crate::support::clock::{MILLISECOND as MS, SECOND};
use crate::support::task::TaskId;
use crate::values::host::Host;

#[derive(Clone)]
struct TestHost {
    record: Arc<HostRecord>,
    state: Rc<Cell<PoolState>>,
    waiters: Rc<Cell<isize>>,
    /// How often its pool has been looked at.
    looks: Rc<Cell<usize>>,
}

impl TestHost {
    fn new(id: u64) -> Self {
        let host = Host::new(format!("h{id}:1")).unwrap();
        let rules = Arc::new(ScoreRules::new(SECOND, 0, None));
        Self::of(&Arc::new(HostRecord::new(HostId(id), &host, rules)))
    }

    fn of(record: &Arc<HostRecord>) -> Self {
        Self {
            record: record.clone(),
            state: Rc::new(Cell::new(empty_pool())),
            waiters: Rc::default(),
            looks: Rc::default(),
        }
    }
}

impl QueueHost for TestHost {
    fn record(&self) -> &HostRecord {
        &self.record
    }

    fn pool_state(&self, _: usize, _: Nanos) -> PoolState {
        self.looks.set(self.looks.get() + 1);
        self.state.get()
    }

    fn count_waiter(&self, step: isize) {
        self.waiters.set(self.waiters.get() + step);
    }
}

/// A pool that has no connections, and room for one.
fn empty_pool() -> PoolState {
    HostPool::<(), ()>::new(1).state(0, 0, &Limits::default())
}

type Queue = WaitQueue<TestHost, usize>;

fn borrower(arrived_at: Nanos, budget: Option<Nanos>) -> Borrower {
    Borrower {
        request: Default::default(),
        arrived_at,
        deadline: arrived_at + budget.unwrap_or(30 * SECOND),
        finish_by: budget.map_or(Nanos::MAX, |budget| arrived_at + budget),
    }
}

fn wanting(target: Option<&TestHost>, borrower: Borrower) -> Acceptable<TestHost> {
    Acceptable {
        target: target.cloned(),
        affinity: target.map_or(Affinity::Loose, |_| Affinity::Pinned),
        all_full: target.is_none().then_some(AllFull {
            hosts: 2,
            recheck_at: Nanos::MAX,
        }),
        ..Acceptable::any_host(u32::MAX, false, borrower.deadline)
    }
}

fn join(queue: &mut Queue, number: usize, mut borrower: Borrower) -> Result<Place, Refusal> {
    let (wants, now) = (wanting(None, borrower), borrower.arrived_at);
    queue.join(Position::Back, wants, &mut borrower, number, now)
}

/// Joins a caller who wants this, at time 0.
fn join_wanting(queue: &mut Queue, number: usize, wants: Acceptable<TestHost>) -> Place {
    let joined = queue.join(Position::Back, wants, &mut borrower(0, None), number, 0);
    joined.unwrap()
}

/// What a caller wants who waits for a dial to `target`, or to any host.
fn awaiting_dial(target: Option<&TestHost>, cap_pressure: CapPressure) -> Acceptable<TestHost> {
    Acceptable {
        target: target.cloned(),
        cap_pressure,
        ..Acceptable::any_host(u32::MAX, false, 30 * SECOND)
    }
}

/// Joins callers who keep their deadlines to themselves, at these times in milliseconds.
fn join_at<const N: usize>(queue: &mut Queue, times: [usize; N]) -> [Place; N] {
    times.map(|time| join(queue, time, borrower(time as Nanos * MS, None)).unwrap())
}

fn serve(queue: &mut Queue, host: &TestHost, now: Nanos) -> Option<usize> {
    Some(queue.serve(host.record(), Offer::Returned, now)?.0)
}

fn serve_all(queue: &mut Queue, now: Nanos) -> Vec<usize> {
    let host = TestHost::new(0);
    std::iter::from_fn(|| serve(queue, &host, now)).collect()
}

fn notices(queue: &mut Queue) -> Vec<(usize, Notice)> {
    queue.take_effects().unwrap_or_default().0
}

const SHED: Notice = Notice::Refused(Refusal::Shed);
const TIMED_OUT: Notice = Notice::Refused(Refusal::Of(GetErrorKind::Timeout));

/// Tells of a loan from `lent_at` to `now`, to one who arrived at `arrived_at`.
fn note_loan(queue: &mut Queue, [arrived_at, lent_at, now]: [Nanos; 3], finish: Finish) {
    let loan = LoanEnd {
        borrower: borrower(arrived_at * MS, None),
        task: TaskId::default(),
        lent_at: lent_at * MS,
        finish,
    };
    queue.note_loan(&loan, now * MS);
}

/// A queue that has seen uses of 40 ms.
fn experienced() -> Queue {
    let mut queue = Queue::new(1_000);
    for _ in 0..4 {
        note_loan(&mut queue, [0, 0, 40], Finish::InTime);
    }
    queue
}

/// One in which, at 700 ms, so many callers have been cut off after waiting for 600 ms.
fn after_misses(count: usize) -> Queue {
    let mut queue = experienced();
    for _ in 0..count {
        note_loan(&mut queue, [0, 600, 700], Finish::OutOfTime);
    }
    queue
}
