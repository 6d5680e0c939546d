//! What holds for whole families of strategies.

use std::time::Duration;

use banditpool::select::*;
use banditpool::{ConfigError, Fault, GetOptions, Score};

use crate::rig::Reply::*;
use crate::rig::*;

fn all() -> Named {
    let mut all = learners();
    all.extend(named![
        RoundRobin::new(),
        Random::new(),
        LeastInFlight::new(),
        ConsistentHash::new().load_bound(1.25),
        First::new(),
        UntilFailure::new(),
    ]);
    all
}

#[tokio::test(start_paused = true)]
async fn an_avoided_host_is_never_picked() {
    for (label, selecter) in all() {
        let chooser = chooser("abc", selecter);
        for _ in 0..100 {
            let pick = chooser.get_with(&avoiding("ac")).unwrap();
            assert_eq!(name(pick.address()), 'b', "{label}");
            finish(pick, Fails(1.0)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn avoiding_a_host_once_does_not_unseat_it() {
    for history in [0, 10] {
        for (label, selecter) in named![UntilFailure::new(), LowestLatency::new(), Sticky::new()] {
            let chooser = chooser("abc", selecter);
            let reply = only("a", Good(1.0));
            play(&chooser, history, &reply).await;
            let held = [(); 3].map(|()| chooser.get_with(&avoiding("a")).unwrap());
            drop(held);
            let picks = play(&chooser, 6, &reply).await;
            assert!(picks.ends_with("aaa"), "{label}: {picks}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_seed_repeats_a_run() {
    for ((label, first), (_, second)) in all().into_iter().zip(all()) {
        let reply = only("b", Fails(3.0));
        let picks = play(&chooser("abcd", first), 300, &reply).await;
        assert_eq!(
            picks,
            play(&chooser("abcd", second), 300, &reply).await,
            "{label}"
        );
    }
}

#[test]
fn threads_and_changes_of_hosts_lose_no_request() {
    for (label, selecter) in all() {
        let chooser = chooser("abcdefghijkl", selecter);
        let work = || {
            for turn in 0..1000_u32 {
                let pick = chooser
                    .get_with(&GetOptions::new().key(turn.to_le_bytes()))
                    .unwrap();
                pick.mark((turn % 7 == 0).then_some(Fault::Fatal), Score::UP);
            }
        };
        std::thread::scope(|scope| {
            (0..3).for_each(|_| drop(scope.spawn(work)));
            for names in ["a", "abcdefghijkl", "lkj", "xyz"].repeat(25) {
                chooser.set_hosts(names.chars().map(host)).unwrap();
                chooser.reset();
            }
        });
        assert!(
            chooser
                .status()
                .hosts
                .iter()
                .all(|host| host.in_flight == 0),
            "{label}"
        );
        assert!(
            "xyz".contains(name(chooser.get().unwrap().address())),
            "{label}"
        );
    }
}

#[test]
fn a_senseless_parameter_is_refused_by_name() {
    let cases: [(&str, Box<dyn Selecter>); 11] = [
        ("epsilon", Box::new(EpsilonGreedy::new(f64::NAN))),
        ("temperature", Box::new(SoftMax::new(0.0))),
        ("temperature", Box::new(SoftMax::new(f64::NAN))),
        (
            "epsilon_decay",
            Box::new(DecayingEpsilon::new().epsilon_decay(1.5)),
        ),
        (
            "polynomial",
            Box::new(DecayingEpsilon::new().calculator(Calculator::polynomial(-1.0))),
        ),
        (
            "load_bound",
            Box::new(ConsistentHash::new().load_bound(0.9)),
        ),
        (
            "weight_for_latest",
            Box::new(LowestLatency::new().weight_for_latest(67.0)),
        ),
        (
            "sample_every",
            Box::new(LowestLatency::new().sample_every(0)),
        ),
        (
            "reassess_after",
            Box::new(LowestLatency::new().reassess_after(Duration::MAX)),
        ),
        (
            "decay_duration",
            Box::new(PeakEwma::new().decay_duration(Duration::ZERO)),
        ),
        (
            "stick_duration",
            Box::new(Sticky::new().stick_duration(Duration::ZERO)),
        ),
    ];
    for (expected, selecter) in cases {
        let error = builder("a").selecter(selecter).build().unwrap_err();
        assert!(
            matches!(error, ConfigError::Setting { setting, .. } if setting == expected),
            "{error}"
        );
    }
}
