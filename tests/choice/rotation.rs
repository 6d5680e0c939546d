//! Which hosts a strategy is offered: priority tiers, slow start and subsets.

use std::collections::BTreeSet;
use std::time::Duration;

use banditpool::select::{Adaptive, LeastInFlight, Random, RoundRobin, Sticky, UntilFailure};
use banditpool::{Chooser, ChooserBuilder, HostState, Selecter};

use crate::rig::Reply::*;
use crate::rig::*;

fn tiered(tiers: &[&str]) -> ChooserBuilder {
    let tier = |(priority, names): (u16, &&str)| {
        names
            .chars()
            .map(|name| host(name).with_priority(priority * 10))
            .collect::<Vec<_>>()
    };
    builder("").hosts((0..).zip(tiers).flat_map(tier))
}

fn some_strategies() -> [Box<dyn Selecter>; 5] {
    [
        Box::new(Adaptive::new()),
        Box::new(RoundRobin::new()),
        Box::new(Random::new()),
        Box::new(UntilFailure::new()),
        Box::new(Sticky::new()),
    ]
}

fn share_of(picks: &str, names: &str) -> f64 {
    names.chars().map(|name| share(picks, name)).sum()
}

#[tokio::test(start_paused = true)]
async fn a_backup_is_unused_while_any_host_before_it_works() {
    for selecter in some_strategies() {
        let chooser = tiered(&["ab", "x"]).selecter(selecter).build().unwrap();
        let reply = |name| match name {
            'a' => Fails(1.0),
            'b' => Good(100.0),
            _ => Good(1.0),
        };
        assert_share(&play(&chooser, 500, reply).await, 'x', 0.0..=0.0);
    }
}

#[tokio::test(start_paused = true)]
async fn traffic_moves_to_a_backup_when_its_betters_all_fail_and_then_returns() {
    for (first, backups) in [("a", "x"), ("ab", "x"), ("abc", "xy"), ("ab", "wxyz")] {
        for (index, selecter) in some_strategies().into_iter().enumerate() {
            let chooser = tiered(&[first, backups])
                .selecter(selecter)
                .build()
                .unwrap();
            play(&chooser, 100, all_good).await;
            let during = share_of(
                &play(&chooser, 2000, only(first, Fails(1.0))).await,
                backups,
            );
            assert!(during > 0.96, "{first} under strategy {index}: {during}");
            wait(30_000.0).await;
            assert_eq!(share_of(&play(&chooser, 100, all_good).await, backups), 0.0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_weakened_tier_spills_in_proportion_and_evenly() {
    let chooser = tiered(&["abcd", "xy"])
        .selecter(RoundRobin::new())
        .spill_below(0.8);
    let chooser = chooser.build().unwrap();
    let picks = play(&chooser, 8000, only("ab", Fails(1.0))).await;
    // Half of the tier is left, so it keeps 0.5 / 0.8 of the traffic.
    "xy".chars()
        .for_each(|name| assert_share(&picks, name, 0.17..=0.205));
    "cd".chars()
        .for_each(|name| assert_share(&picks, name, 0.295..=0.33));
}

#[tokio::test(start_paused = true)]
async fn a_new_host_ramps_up_even_under_a_strategy_that_loves_it() {
    let selecters: [Box<dyn Selecter>; 3] = [
        Box::new(RoundRobin::new()),
        Box::new(Adaptive::new()),
        Box::new(LeastInFlight::new()),
    ];
    for selecter in selecters {
        let chooser = builder("abc")
            .selecter(selecter)
            .slow_start(Duration::from_secs(20));
        let chooser = chooser.build().unwrap();
        assert_share(&play(&chooser, 300, all_good).await, 'a', 0.25..=0.42);
        chooser.add(host('d')).unwrap();
        let picks = play(&chooser, 3000, only("d", Good(9.9))).await;
        assert_share(&picks[..200], 'd', 0.01..=0.04);
        assert_share(&picks[800..1200], 'd', 0.08..=0.15);
        assert_share(&picks[2050..], 'd', 0.2..=0.35);
    }
}

#[tokio::test(start_paused = true)]
async fn a_revived_host_ramps_up_too() {
    let chooser = builder("ab")
        .selecter(RoundRobin::new())
        .slow_start(Duration::from_secs(20));
    let chooser = chooser.build().unwrap();
    play(&chooser, 10, only("a", Fails(1.0))).await;
    wait(1000.0).await;
    let picks = play(&chooser, 2500, all_good).await;
    assert_share(&picks[..200], 'a', 0.03..=0.08);
    assert_share(&picks[2100..], 'a', 0.5..=0.5);
}

const ALPHABET: &str = "abcdefghijklmnopqrstuvwxyz";

fn with_subset(names: &str, client: &str) -> Chooser {
    builder(names)
        .selecter(RoundRobin::new())
        .subset(4, client)
        .build()
        .unwrap()
}

async fn in_use(chooser: &Chooser) -> BTreeSet<char> {
    play(chooser, 20, |_| Good(0.0)).await.chars().collect()
}

#[tokio::test(start_paused = true)]
async fn a_subset_is_stable_and_changes_by_one_host_at_a_time() {
    let chooser = with_subset(ALPHABET, "web-1");
    let subset = in_use(&chooser).await;
    assert_eq!(subset.len(), 4);
    let reversed: String = ALPHABET.chars().rev().collect();
    assert_eq!(in_use(&with_subset(&reversed, "web-1")).await, subset);

    let outsider = ALPHABET
        .chars()
        .find(|name| !subset.contains(name))
        .unwrap();
    assert_eq!(state(&chooser, outsider), HostState::Spare);
    chooser.remove(host(outsider));
    assert_eq!(in_use(&chooser).await, subset);
    let member = *subset.first().unwrap();
    chooser.remove(host(member));
    let after = in_use(&chooser).await;
    assert_eq!((after.len(), after.intersection(&subset).count()), (4, 3));
    chooser.add(host(member)).unwrap();
    assert_eq!(in_use(&chooser).await, subset);
}

#[tokio::test(start_paused = true)]
async fn subsets_cover_the_hosts_evenly() {
    let mut chosen = String::new();
    for client in 0..650 {
        chosen.extend(in_use(&with_subset(ALPHABET, &format!("web-{client}"))).await);
    }
    ALPHABET
        .chars()
        .for_each(|name| assert_share(&chosen, name, 0.7 / 26.0..=1.3 / 26.0));
}

#[tokio::test(start_paused = true)]
async fn a_spare_stands_in_for_an_ejected_host_until_it_recovers() {
    let chooser = with_subset(ALPHABET, "web-1");
    let subset = in_use(&chooser).await;
    let failing = subset.first().unwrap().to_string();
    play(&chooser, 20, only(&failing, Fails(1.0))).await;
    let during = in_use(&chooser).await;
    assert_eq!((during.len(), during.intersection(&subset).count()), (4, 3));
    wait(1000.0).await;
    in_use(&chooser).await;
    assert_eq!(in_use(&chooser).await, subset);
}

#[tokio::test(start_paused = true)]
async fn a_subset_that_fails_whole_is_replaced() {
    let chooser = with_subset(ALPHABET, "web-1");
    let failing: String = in_use(&chooser).await.into_iter().collect();
    let picks = play(&chooser, 2000, only(&failing, Fails(1.0))).await;
    assert!(
        share_of(&picks, &failing) < 0.05,
        "{}",
        share_of(&picks, &failing)
    );
}
