//! The queue by itself, with no runtime. A waiter's mailbox is its number.

use std::cell::Cell;
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::acceptable::{Affinity, AllFull};
use super::*;
use crate::choice::record::{Ending, HostId, ScoreRules};
use crate::error::{GetErrorKind, Refusal};
use crate::pooling::pool::{HostPool, Limits};
use crate::support::clock::{MILLISECOND as MS, SECOND};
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
        site: Location::caller(),
        arrived_at,
        deadline: arrived_at + budget.unwrap_or(30 * SECOND),
        finish_by: budget.map_or(Nanos::MAX, |budget| arrived_at + budget),
    }
}

fn wanting(target: Option<&TestHost>, borrower: Borrower) -> (Acceptable<TestHost>, Borrower) {
    let wants = Acceptable {
        target: target.cloned(),
        affinity: target.map_or(Affinity::Loose, |_| Affinity::Pinned),
        all_full: target.is_none().then_some(AllFull {
            hosts: 2,
            recheck_at: Nanos::MAX,
        }),
        ..Acceptable::any_host(u32::MAX, false, borrower.deadline)
    };
    (wants, borrower)
}

fn join(queue: &mut Queue, number: usize, borrower: Borrower) -> Result<Position, Refusal> {
    queue.join(
        Position::Back,
        wanting(None, borrower),
        number,
        borrower.arrived_at,
    )
}

fn serve(queue: &mut Queue, host: &TestHost, now: Nanos) -> Option<usize> {
    Some(queue.serve(host.record(), Offer::Returned, now)?.0)
}

fn notices(queue: &mut Queue) -> Vec<(usize, Notice)> {
    queue.take_effects().unwrap_or_default().0
}

/// Tells of a loan that began at `lent_at` and lasted `held`, to one who arrived at 0.
fn note_loan(queue: &mut Queue, lent_at: Nanos, held: Nanos, ending: Ending) {
    let borrower = borrower(0, None);
    let loan = LoanEnd {
        borrower,
        lent_at,
        ending,
    };
    queue.note_loan(&loan, lent_at + held);
}

/// A queue that has seen uses of 40 ms.
fn experienced() -> Queue {
    let mut queue = Queue::new(100);
    (0..8).for_each(|_| note_loan(&mut queue, 0, 40 * MS, Ending::Reported));
    queue
}

#[test]
fn a_waiter_with_less_time_than_any_use_takes_is_shed_and_the_next_is_served() {
    let (mut queue, host) = (experienced(), TestHost::new(0));
    join(&mut queue, 0, borrower(0, Some(100 * MS))).unwrap();
    join(&mut queue, 1, borrower(0, Some(110 * MS))).unwrap();
    assert_eq!(serve(&mut queue, &host, 70 * MS), Some(1));
    assert_eq!(notices(&mut queue), [(0, Notice::Shed)]);
}

#[test]
fn under_overload_a_risky_waiter_is_shed_only_for_one_with_better_prospects() {
    for (is_followed, served) in [(false, 1), (true, 2)] {
        let (mut queue, host) = (experienced(), TestHost::new(0));
        join(&mut queue, 0, borrower(0, Some(700 * MS))).unwrap();
        join(&mut queue, 1, borrower(30 * MS, Some(700 * MS))).unwrap();
        if is_followed {
            join(&mut queue, 2, borrower(400 * MS, Some(700 * MS))).unwrap();
        }
        assert_eq!(serve(&mut queue, &host, 670 * MS), Some(served));
    }
}

#[test]
fn a_waiter_set_aside_for_a_deadline_that_it_does_not_have_gets_its_place_back() {
    let (mut queue, host) = (experienced(), TestHost::new(0));
    (0..4).for_each(|_| note_loan(&mut queue, 690 * MS, 10 * MS, Ending::Dirty));
    for (number, arrived_at) in [100, 400, 500].into_iter().enumerate() {
        join(&mut queue, number, borrower(arrived_at * MS, None)).unwrap();
    }
    assert_eq!(
        (serve(&mut queue, &host, 780 * MS), queue.len()),
        (Some(1), 2)
    );
    let back_at = queue.tick(780 * MS);
    assert!((800 * MS..850 * MS).contains(&back_at), "{back_at}");
    queue.tick(back_at);
    assert_eq!(notices(&mut queue), [(0, Notice::Replan)]);
    assert_eq!(serve(&mut queue, &host, back_at), Some(0));
}

#[test]
fn drops_teach_no_deadline_where_every_use_ends_so() {
    let (mut queue, host) = (Queue::new(100), TestHost::new(0));
    (0..50).for_each(|_| note_loan(&mut queue, 660 * MS, 40 * MS, Ending::Clean));
    join(&mut queue, 0, borrower(100 * MS, None)).unwrap();
    join(&mut queue, 1, borrower(700 * MS, None)).unwrap();
    assert_eq!(serve(&mut queue, &host, 780 * MS), Some(0));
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
    assert!(outage.conn_opened() && outage.advise(SECOND).is_none());
}

#[derive(Clone, Copy, Debug)]
enum Event {
    /// With its budget, and the host that it is pinned to.
    Join(Option<Nanos>, Option<usize>),
    Offer(usize),
    /// The last who was served comes back.
    Requeue,
    Cancel(usize),
    Tick(Nanos),
}

fn event() -> impl Strategy<Value = Event> {
    let (budget, pin) = (
        proptest::option::of(MS..300 * MS),
        proptest::option::of(0..2usize),
    );
    prop_oneof![
        5 => (budget, pin).prop_map(|(budget, pin)| Event::Join(budget, pin)),
        3 => (0..2usize).prop_map(Event::Offer),
        1 => Just(Event::Requeue),
        1 => (0..8usize).prop_map(Event::Cancel),
        2 => (0..80 * MS).prop_map(Event::Tick),
    ]
}

#[derive(Clone, Copy)]
struct Expected {
    number: usize,
    position: Position,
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
    fn the_first_in_line_who_is_not_shed_is_served_and_only_the_hurried_are_shed(
        events in proptest::collection::vec(event(), 0..200),
    ) {
        let (mut queue, hosts) = (experienced(), [0, 1].map(TestHost::new));
        let (mut line, mut last, mut now) = (Vec::<Expected>::new(), None::<Expected>, 0);
        let wants = |pin: Option<usize>, borrower| wanting(pin.map(|pin| &hosts[pin]), borrower);
        for (number, event) in events.into_iter().enumerate() {
            let mut served = None;
            match event {
                Event::Join(budget, pin) => {
                    let borrower = borrower(now, budget);
                    match queue.join(Position::Back, wants(pin, borrower), number, now) {
                        Ok(position) => line.push(Expected { number, position, borrower, pin }),
                        Err(Refusal::Shed) => prop_assert!(budget.is_some()),
                        Err(full) => prop_assert_eq!(
                            (full, line.len() >= 100),
                            (Refusal::Of(GetErrorKind::QueueFull), true)
                        ),
                    }
                }
                Event::Offer(host) => served = Some((host, serve(&mut queue, &hosts[host], now))),
                Event::Requeue => if let Some(one) = last.take() {
                    let position = queue.join(one.position, wants(one.pin, one.borrower), one.number, now);
                    prop_assert_eq!(position, Ok(one.position));
                    line.insert(line.partition_point(|other| other.number < one.number), one);
                },
                Event::Cancel(_) if line.is_empty() => {}
                Event::Cancel(nth) => queue.leave(line.remove(nth % line.len()).position, true, now),
                Event::Tick(span) => {
                    now += span;
                    prop_assert!(queue.tick(now) > now);
                }
            }
            for (shed, _) in notices(&mut queue).into_iter().filter(|n| n.1 == Notice::Shed) {
                let one = line.remove(line.iter().position(|one| one.number == shed).unwrap());
                prop_assert!(one.borrower.finish_by < now + 80 * MS);
            }
            if let Some((host, number)) = served {
                let first = line.iter().position(|one| one.pin.is_none_or(|pin| pin == host));
                last = first.map(|first| line.remove(first));
                prop_assert_eq!(number, last.map(|one| one.number));
            }
            queue.check();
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
    let leader = join(&mut queue, 0, borrower(0, None)).unwrap();
    let pinned = wanting(Some(&hosts[0]), borrower(0, None));
    queue.join(Position::Back, pinned, 1, 0).unwrap();
    assert_eq!(
        [0, 1, 2].map(|avoid| can_follow(&queue, avoid)),
        [true, true, false]
    );

    queue.replan_one(leader);
    assert!(!can_follow(&queue, 0));
    queue.revise(leader, wanting(None, borrower(0, None)).0);
    assert!(can_follow(&queue, 0));
    queue.leave(leader, true, 0);
    assert!(!can_follow(&queue, 0));
}
