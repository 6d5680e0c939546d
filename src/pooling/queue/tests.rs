//! The queue by itself, with no runtime. A waiter's mailbox is its number.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::acceptable::{Affinity, AllFull};
use super::*;
use crate::choice::record::{HostId, ScoreRules};
use crate::error::{GetErrorKind, Refusal};
use crate::pooling::pool::{HostPool, Limits};
use crate::support::clock::{MILLISECOND as MS, SECOND};
use crate::support::task::TaskId;
use crate::values::host::Host;

#[derive(Clone)]
struct TestHost(Rc<(HostRecord, Cell<isize>)>);

impl TestHost {
    fn new(id: u64) -> Self {
        let host = Host::new(format!("h{id}:1")).unwrap();
        let rules = Arc::new(ScoreRules::new(SECOND, 0, None));
        Self(Rc::new((
            HostRecord::new(HostId(id), &host, rules),
            Cell::new(0),
        )))
    }
}

impl QueueHost for TestHost {
    fn record(&self) -> &HostRecord {
        &self.0.0
    }

    fn pool_state(&self, _: usize, now: Nanos) -> PoolState {
        HostPool::<(), ()>::new(1).state(0, now, &Limits::default())
    }

    fn count_waiter(&self, step: isize) {
        self.0.1.set(self.0.1.get() + step);
    }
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

#[test]
fn a_waiter_with_less_time_than_any_use_takes_is_shed_and_the_next_is_served() {
    let (mut queue, host) = (experienced(), TestHost::new(0));
    join(&mut queue, 0, borrower(0, Some(100 * MS))).unwrap();
    join(&mut queue, 1, borrower(0, Some(110 * MS))).unwrap();
    assert_eq!(serve(&mut queue, &host, 70 * MS), Some(1));
    assert_eq!(notices(&mut queue), [(0, SHED)]);
}

#[test]
fn use_times_are_forgotten_within_two_seconds() {
    for (now, is_shed) in [(1_900, true), (2_000, false)] {
        let mut queue = experienced();
        join(&mut queue, 0, borrower((now - 70) * MS, Some(100 * MS))).unwrap();
        assert_eq!(serve_all(&mut queue, now * MS).is_empty(), is_shed);
    }
}

#[test]
fn three_vain_waits_pass_over_those_who_have_waited_half_as_long() {
    for (misses, order) in [(2, [800, 810, 820, 830]), (3, [820, 830, 810, 800])] {
        let mut queue = after_misses(misses);
        join_at(&mut queue, [800, 810, 820, 830]);
        assert_eq!(serve_all(&mut queue, 1_120 * MS), order);
    }
}

#[test]
fn work_that_was_too_long_by_itself_shows_no_overload() {
    let mut queue = experienced();
    for _ in 0..10 {
        note_loan(&mut queue, [0, 70, 700], Finish::OutOfTime);
    }
    assert_eq!(queue.overloaded_until(), 0);
}

#[test]
fn clean_drops_show_an_overload_only_if_callers_who_came_apart_leave_at_one_age() {
    for (arrival_gap, end_gap, is_overload) in [(10, 10, true), (10, 13, false), (0, 0, false)] {
        let mut queue = experienced();
        for nth in 1..=4 {
            let times = [nth * arrival_gap, 600, 700 + nth * end_gap];
            note_loan(&mut queue, times, Finish::Unclear);
        }
        assert_eq!(queue.overloaded_until() > 0, is_overload);
    }
}

#[test]
fn a_waiter_who_has_clearly_outlasted_those_who_gave_up_goes_first() {
    for (now, order) in [(1_675, [1_600, 800]), (1_676, [800, 1_600])] {
        let mut queue = after_misses(3);
        join_at(&mut queue, [800, 1_600]);
        assert_eq!(serve_all(&mut queue, now * MS), order);
    }
}

#[test]
fn a_task_that_has_just_had_a_connection_goes_first_once_and_only_under_overload() {
    for (misses, order) in [(0, [800, 810, 820]), (3, [810, 800, 820])] {
        let mut queue = after_misses(misses);
        join_at(&mut queue, [800]);
        note_loan(&mut queue, [750, 760, 810], Finish::InTime);
        for time in [810, 820] {
            let mut again = borrower(time as Nanos * MS, None);
            again.request.task = Some(TaskId::default());
            join(&mut queue, time, again).unwrap();
        }
        assert_eq!(serve_all(&mut queue, 830 * MS), order);
    }
}

#[test]
fn a_task_that_has_borrowed_for_longer_than_a_request_lasts_takes_its_turn() {
    let mut queue = after_misses(3);
    join_at(&mut queue, [1_400]);
    note_loan(&mut queue, [0, 1_360, 1_401], Finish::InTime);
    let mut again = borrower(1_401 * MS, None);
    again.request.task = Some(TaskId::default());
    join(&mut queue, 1_401, again).unwrap();
    assert_eq!(serve_all(&mut queue, 1_402 * MS), [1_400, 1_401]);
}

#[test]
fn an_overload_ends_with_an_empty_line_after_a_second_or_with_many_served() {
    for (arrival, is_over) in [(1_699, false), (1_700, true)] {
        let mut queue = after_misses(3);
        assert_eq!(queue.overloaded_until(), 2_100 * MS);
        join_at(&mut queue, [arrival]);
        assert_eq!(queue.overloaded_until() == 0, is_over);
    }
    for (misses, served, is_over) in [(3, 95, false), (3, 96, true), (50, 256, true)] {
        let mut queue = after_misses(misses);
        for _ in 0..served {
            join_at(&mut queue, [800]);
        }
        serve_all(&mut queue, 800 * MS);
        assert_eq!(queue.overloaded_until() == 0, is_over);
    }
}

#[test]
fn under_overload_a_newcomer_is_refused_by_a_forecast_of_the_last_second() {
    for (now, admitted) in [(900, 4), (1_899, 4), (1_900, 10)] {
        let (mut queue, host) = (after_misses(3), TestHost::new(0));
        join_at(&mut queue, [800, 800]);
        // One waiter in 100 ms, where half of what a caller can spare is 330 ms.
        serve(&mut queue, &host, 900 * MS);
        let newcomer = borrower(now * MS, Some(700 * MS));
        let joined = (0..9).filter(|_| join(&mut queue, 0, newcomer).is_ok());
        assert_eq!(joined.count() + 1, admitted);
    }
}

#[test]
fn a_waiter_who_never_plans_again_is_still_taken_out_at_its_deadline_and_at_close() {
    let mut queue = Queue::new(100);
    join_at(&mut queue, [0, 5]);
    queue.replan(|_| true);
    assert_eq!(notices(&mut queue).len(), 2);
    assert_eq!(queue.tick(30 * SECOND), 30 * SECOND + 5 * MS);
    queue.close(30 * SECOND);
    let closed = Refusal::Of(GetErrorKind::Closed);
    let expected = [(0, TIMED_OUT), (5, Notice::Refused(closed))];
    assert_eq!(notices(&mut queue), expected);
    assert_eq!(join(&mut queue, 0, borrower(0, None)), Err(closed));
}

#[test]
fn an_outage_is_confirmed_after_a_search_and_ended_by_one_connection() {
    let mut outage = Outage::default();
    outage.hosts_changed(1_000, 0);
    (0..16).for_each(|_| outage.dial_failed());
    let times = (0..=10).map(|step| step * 50 * MS);
    let advice: Vec<_> = times.map(|now| outage.advise(now).unwrap()).collect();
    assert!(advice.iter().all(|advice| advice.to_dial.len() == 128));
    assert_eq!(advice.iter().position(|a| a.wait_until.is_none()), Some(10));
    outage.conn_opened();
    assert_eq!(outage.advise(SECOND), None);
}

#[derive(Clone, Copy, Debug)]
enum Event {
    /// With its budget, and the host that it is pinned to.
    Join(Option<Nanos>, Option<usize>),
    Offer(usize),
    /// The last who was served comes back.
    Requeue,
    Cancel(usize),
    /// Every waiter is told to plan again, and none does.
    Replan,
    /// A waiter's new plan pins it to another host, or to none.
    Revise(usize, Option<usize>),
    Tick(Nanos),
}

fn event() -> impl Strategy<Value = Event> {
    let budget = proptest::option::of(MS..300 * MS);
    let pin = || proptest::option::of(0..2usize);
    prop_oneof![
        10 => (budget, pin()).prop_map(|(budget, pin)| Event::Join(budget, pin)),
        6 => (0..2usize).prop_map(Event::Offer),
        2 => Just(Event::Requeue),
        2 => (0..8usize).prop_map(Event::Cancel),
        1 => Just(Event::Replan),
        2 => (0..8usize, pin()).prop_map(|(nth, pin)| Event::Revise(nth, pin)),
        4 => (0..80 * MS).prop_map(Event::Tick),
    ]
}

#[derive(Clone, Copy)]
struct Expected {
    number: usize,
    place: Place,
    borrower: Borrower,
    pin: Option<usize>,
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_connection_is_refused_that_a_waiter_would_take_and_no_wait_outlasts_its_deadline(
        events in proptest::collection::vec(event(), 0..200),
    ) {
        let (mut queue, hosts) = (experienced(), [0, 1].map(TestHost::new));
        let (mut line, mut last, mut now) = (Vec::<Expected>::new(), None::<Expected>, 0);
        let mut has_been_overloaded = false;
        let wants = |pin: Option<usize>, borrower| wanting(pin.map(|pin| &hosts[pin]), borrower);
        for (number, event) in events.into_iter().enumerate() {
            let mut served = None;
            match event {
                Event::Join(budget, pin) => {
                    let mut borrower = borrower(now, budget);
                    let wants = wants(pin, borrower);
                    match queue.join(Position::Back, wants, &mut borrower, number, now) {
                        Ok(place) => line.push(Expected { number, place, borrower, pin }),
                        Err(refusal) => {
                            prop_assert_eq!(refusal, Refusal::Shed);
                            prop_assert!(budget.is_some() && has_been_overloaded);
                        }
                    }
                }
                Event::Offer(host) => served = Some((host, serve(&mut queue, &hosts[host], now))),
                Event::Requeue => if let Some(mut one) = last.take().filter(|one| now < one.borrower.deadline) {
                    let (position, wants) = (Position::At(one.place), wants(one.pin, one.borrower));
                    let place = queue.join(position, wants, &mut one.borrower, one.number, now);
                    prop_assert_eq!(place, Ok(one.place));
                    line.insert(line.partition_point(|other| other.number < one.number), one);
                },
                Event::Cancel(_) | Event::Revise(..) if line.is_empty() => {}
                Event::Cancel(nth) => queue.leave(line.remove(nth % line.len()).place, true, now),
                Event::Replan => queue.replan(|_| true),
                Event::Revise(nth, pin) => {
                    let index = nth % line.len();
                    let one = &mut line[index];
                    one.place = queue.revise(one.place, wants(pin, one.borrower));
                    one.pin = pin;
                }
                Event::Tick(span) => {
                    now += span;
                    prop_assert!(queue.tick(now) > now);
                }
            }
            for (gone, notice) in notices(&mut queue).into_iter().filter(|n| n.1 != Notice::Replan) {
                let one = line.remove(line.iter().position(|one| one.number == gone).unwrap());
                let early = if notice == SHED { 40 * MS } else { 0 };
                prop_assert!(one.borrower.deadline <= now + early);
            }
            has_been_overloaded |= queue.overloaded_until() > 0;
            if let Some((host, number)) = served {
                let takes = |one: &Expected| one.pin.is_none_or(|pin| pin == host);
                let first = line.iter().position(takes);
                let taker = line.iter().position(|one| Some(one.number) == number && takes(one));
                prop_assert_eq!(taker.is_some(), first.is_some());
                prop_assert!(taker == first || has_been_overloaded);
                last = taker.map(|taker| line.remove(taker));
            }
            queue.check();
            prop_assert!(line.iter().all(|one| now < one.borrower.deadline));
            prop_assert_eq!(queue.len(), line.len());
            let pinned = line.iter().filter(|one| one.pin == Some(0)).count();
            prop_assert_eq!(hosts[0].0.1.get(), pinned as isize);
        }
    }
}

#[test]
fn callers_follow_a_leader_only_while_it_is_in_line_and_up_to_date() {
    let (mut queue, hosts) = (Queue::new(100), [TestHost::new(0), TestHost::new(1)]);
    let both = hosts.each_ref().map(|host| host.record().address.clone());
    let can_follow = |queue: &Queue, avoid| queue.follow(&both[..avoid], SECOND).is_some();
    let [leader] = join_at(&mut queue, [0]);
    let mut borrower = borrower(0, None);
    let pinned = wanting(Some(&hosts[0]), borrower);
    queue
        .join(Position::Back, pinned, &mut borrower, 1, 0)
        .unwrap();
    assert_eq!(
        [0, 1, 2].map(|avoid| can_follow(&queue, avoid)),
        [true, true, false]
    );

    queue.replan_one(leader);
    assert!(!can_follow(&queue, 0));
    queue.revise(leader, wanting(None, borrower));
    assert!(can_follow(&queue, 0));
    queue.leave(leader, true, 0);
    assert!(!can_follow(&queue, 0));
}
