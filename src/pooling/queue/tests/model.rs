//! Seeded events against the queue's invariants.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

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
            prop_assert_eq!(hosts[0].waiters.get(), pinned as isize);
        }
    }
}
