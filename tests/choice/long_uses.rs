//! The default strategy where some uses are long, and after a restart.

use std::collections::BTreeMap;
use std::time::Duration;

use banditpool::select::{Adaptive, LowestLatency, PeakEwma};
use banditpool::{Chooser, Fault, GetOptions, Pick, Score, Selecter};
use tokio::time::Instant;

use crate::rig::Reply::*;
use crate::rig::*;

/// `a` is near and `b` is far.
fn near_far(name: char) -> Reply {
    Good(if name == 'a' { 2.0 } else { 32.0 })
}

/// Starts a use every 20 ms, which takes the milliseconds that `time` gives.
async fn steadily(chooser: &Chooser, count: usize, mut time: impl FnMut(char) -> f64) -> String {
    let (mut picks, start) = (String::new(), Instant::now());
    let mut open = BTreeMap::<(Instant, usize), Pick>::new();
    for turn in 0..count {
        let at = start + Duration::from_millis(20 * turn as u64);
        while let Some(ended) = open.first_entry().filter(|entry| entry.key().0 <= at) {
            tokio::time::advance(ended.key().0 - Instant::now()).await;
            ended.remove().mark(None, Score::UP);
        }
        tokio::time::advance(at - Instant::now()).await;
        let pick = chooser.get().unwrap();
        let name = name(pick.address());
        picks.push(name);
        open.insert((at + Duration::from_secs_f64(time(name) / 1e3), turn), pick);
    }
    picks
}

#[tokio::test(start_paused = true)]
async fn long_uses_do_not_drive_traffic_to_a_far_host() {
    for (share, length) in [(0.005, 2000.0), (0.02, 500.0), (0.1, 200.0), (0.3, 50.0)] {
        let mut chance = chance(1);
        let time = |name| {
            let distance = if name == 'a' { 2.0 } else { 32.0 };
            distance + if chance() < share { length } else { 0.0 }
        };
        let picks = steadily(&builder("ab").build().unwrap(), 6000, time).await;
        assert_share(&picks[1000..], 'b', 0.0..=0.02);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_alone_is_often_slow_is_left_although_it_is_typically_fastest() {
    let mut chance = chance(1);
    let time = |name| match name {
        'a' if chance() < 0.1 => 200.0,
        'a' => 4.0,
        _ => 10.0,
    };
    let picks = steadily(&builder("abc").build().unwrap(), 12_000, time).await;
    assert_share(&picks[8000..], 'a', 0.0..=0.1);
}

#[tokio::test(start_paused = true)]
async fn a_use_said_to_be_long_is_load_but_no_stall() {
    let chooser = builder("ab").build().unwrap();
    play(&chooser, 200, near_far).await;
    let _long = [(); 3].map(|()| chooser.get_with(&avoiding("b").long()).unwrap());
    wait(1000.0).await;
    assert_eq!(chooser.status().hosts[0].in_flight, 3);
    assert_share(&play(&chooser, 20, near_far).await, 'a', 0.9..=1.0);
}

#[tokio::test(start_paused = true)]
async fn no_strategy_takes_the_time_of_a_use_said_to_be_long() {
    let selecters: [Box<dyn Selecter>; 3] = [
        Box::new(Adaptive::new()),
        Box::new(PeakEwma::new()),
        Box::new(LowestLatency::new().reassess_count(10)),
    ];
    for selecter in selecters {
        let chooser = chooser("ab", selecter);
        play(&chooser, 2000, near_far).await;
        for _ in 0..3 {
            finish(
                chooser.get_with(&avoiding("b").long()).unwrap(),
                Good(1000.0),
            )
            .await;
        }
        let status = &chooser.status().hosts[0];
        assert_eq!(
            (status.in_flight, status.latency),
            (0, Some(Duration::from_millis(2)))
        );
        assert_share(&play(&chooser, 20, near_far).await, 'a', 0.8..=1.0);
    }
}

#[tokio::test(start_paused = true)]
async fn uses_that_are_all_long_are_spread_by_load_and_avoid_failures() {
    let (chooser, long) = (builder("abc").build().unwrap(), GetOptions::new().long());
    let held: Vec<_> = (0..30).map(|_| chooser.get_with(&long).unwrap()).collect();
    assert!(
        chooser
            .status()
            .hosts
            .iter()
            .all(|host| (9..=11).contains(&host.in_flight))
    );
    drop(held);
    let mut failures = 0;
    for _ in 0..300 {
        let pick = chooser.get_with(&long).unwrap();
        let fault = (name(pick.address()) == 'a').then_some(Fault::Temporary);
        failures += usize::from(fault.is_some());
        wait(10.0).await;
        pick.mark(fault, Score::UP);
    }
    assert!((1..=4).contains(&failures), "{failures}");
}

/// Host `a` refuses for 2 s, and then takes `time(served)`. Returns the picks of the next 2 minutes.
async fn after_a_restart(time: impl Fn(f64) -> f64) -> String {
    let chooser = builder("abc").build().unwrap();
    play(&chooser, 500, all_good).await;
    play(&chooser, 200, only("a", Fails(1.0))).await;
    let mut served = 0.0;
    let time = |name| {
        served += f64::from(name == 'a');
        if name == 'a' { time(served) } else { 10.0 }
    };
    steadily(&chooser, 6000, time).await
}

#[tokio::test(start_paused = true)]
async fn a_host_that_restarts_cold_gets_the_traffic_that_warms_it() {
    let picks = after_a_restart(|served| 10.0 + 50.0 * (-served / 200.0).exp()).await;
    assert_share(&picks[500..1500], 'a', 0.15..=0.4);
    assert_share(&picks[5000..], 'a', 0.25..=0.4);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_comes_back_slow_for_good_is_soon_left() {
    assert_share(&after_a_restart(|_| 60.0).await[1500..], 'a', 0.0..=0.01);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_turns_slow_without_an_outage_is_not_warmed() {
    let chooser = builder("abc").build().unwrap();
    play(&chooser, 500, all_good).await;
    assert_share(
        &play(&chooser, 500, only("a", Good(60.0))).await,
        'a',
        0.0..=0.02,
    );
}

#[tokio::test(start_paused = true)]
async fn hosts_are_still_told_apart_after_every_request_has_become_long() {
    let names: String = ('a'..='z').collect();
    let chooser = builder(&names).build().unwrap();
    play(&chooser, 3000, |_| Good(1.0)).await;
    play(&chooser, 3000, |_| Good(20.0)).await;
    let picks = play(&chooser, 3000, |name| {
        Good(if name == 'a' { 40.0 } else { 20.0 })
    })
    .await;
    assert_share(&picks[1500..], 'a', 0.0..=0.01);
}
