//! Seeded events against the pool's invariants.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

#[derive(Clone, Copy, Debug)]
enum Event {
    Plan(usize),
    DialSucceeds,
    DialFails(DialFailure),
    DialStalls,
    Take,
    GiveBack(usize, bool),
    CloseEnds,
    Renew,
    Resize(usize),
    Sweep(Nanos),
}

fn event() -> impl Strategy<Value = Event> {
    use DialFailure::{Full, Lasting, Transient};
    prop_oneof![
        6 => (0..6usize).prop_map(Event::Plan),
        6 => Just(Event::DialSucceeds),
        1 => proptest::sample::select(&[Transient, Lasting, Full][..]).prop_map(Event::DialFails),
        1 => Just(Event::DialStalls),
        4 => Just(Event::Take),
        8 => (0..8usize, any::<bool>()).prop_map(|(nth, worked)| Event::GiveBack(nth, worked)),
        3 => Just(Event::CloseEnds),
        1 => Just(Event::Renew),
        1 => (1..6usize).prop_map(Event::Resize),
        2 => (0..400 * SECOND).prop_map(Event::Sweep),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_events_lose_a_connection_pass_the_limit_or_lend_a_retired_one(
        events in proptest::collection::vec(event(), 0..200),
    ) {
        let (mut rig, mut max_conns) = (Rig::new(3), 3);
        let (mut gone, mut retired, mut stalled) = (0, BTreeSet::new(), false);
        for event in events {
            match event {
                Event::Plan(callers) => {
                    let (began, state) = (rig.plan(callers).0, rig.state());
                    let counted = state.open() + state.dialling + rig.closing;
                    prop_assert!(began == 0 || counted <= max_conns);
                }
                Event::DialSucceeds | Event::DialFails(_) | Event::DialStalls
                    if rig.dials.is_empty() => {}
                Event::DialStalls if std::mem::replace(&mut stalled, true) => {}
                Event::DialStalls => rig.pool.dial_stalled(&mut rig.dials[0]),
                Event::DialSucceeds => (rig.succeed(), stalled = false).1,
                Event::DialFails(failure) => (rig.fail(failure), stalled = false).1,
                Event::Take => {
                    let conn = rig.pool.take();
                    prop_assert!(conn.as_ref().is_none_or(|conn| !retired.contains(&***conn)));
                    rig.busy.extend(conn);
                }
                Event::GiveBack(..) if rig.busy.is_empty() => {}
                Event::GiveBack(nth, worked) => rig.give_back(nth % rig.busy.len(), worked),
                Event::CloseEnds if rig.closing == 0 => {}
                Event::CloseEnds => {
                    rig.pool.end_close(true);
                    rig.closing -= 1;
                    gone += 1;
                }
                Event::Renew => {
                    retired.extend(0..rig.dialled);
                    rig.pool.renew();
                }
                Event::Resize(count) => {
                    max_conns = count;
                    rig.pool.set_max_conns(count);
                }
                Event::Sweep(span) => {
                    rig.now += span;
                    let service = Surroundings {
                        minimum: Some(1),
                        prespawn: 1,
                        ..Surroundings::default()
                    };
                    rig.pool.sweep(&service, rig.now, &rig.limits);
                }
            }
            rig.carry_out();
            let state = rig.state();
            prop_assert_eq!((state.busy, state.dialling), (rig.busy.len(), rig.dials.len()));
            prop_assert_eq!(state.open() + rig.closing + gone, rig.dialled as usize);
            let places = state.open() + state.dialling + rig.closing;
            prop_assert_eq!(rig.places_taken - rig.places_freed, places);
            prop_assert_eq!(rig.is_unreachable, rig.pool.why_unreachable().is_some());
            prop_assert!(state.is_failing || !rig.is_unreachable);
        }
    }
}
