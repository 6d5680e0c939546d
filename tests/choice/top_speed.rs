//! The default strategy at a million picks a second, where it cuts corners.

use std::collections::BTreeMap;
use std::time::Duration;

use banditpool::{Chooser, Fault, Pick, Score};
use tokio::time::Instant;

use crate::rig::*;

const HOSTS: &str = "abcdefgh";
const CALLERS: usize = 16;
const FAST: u64 = 16_000;

/// Callers who each pick again as soon as they have a reply, `count` times in all.
/// `nanos` gives a host's usual latency.
async fn crowd(chooser: &Chooser, count: usize, mut nanos: impl FnMut(char) -> u64) -> String {
    let (mut picks, mut chance) = (String::new(), chance(3));
    let mut due = BTreeMap::<(Instant, usize), Pick>::new();
    loop {
        while due.len() < CALLERS && picks.len() < count {
            let pick = chooser.get().unwrap();
            let name = name(pick.address());
            picks.push(name);
            let takes = Duration::from_nanos(nanos(name)).mul_f64(0.9 + 0.2 * chance());
            due.insert((Instant::now() + takes, picks.len()), pick);
        }
        let Some(((time, _), pick)) = due.pop_first() else {
            return picks;
        };
        tokio::time::advance(time - Instant::now()).await;
        pick.mark(None, Score::UP);
    }
}

async fn settled() -> Chooser {
    let chooser = builder(HOSTS).build().unwrap();
    crowd(&chooser, 10_000, |_| FAST).await;
    chooser
}

#[tokio::test(start_paused = true)]
async fn equal_hosts_share_the_load() {
    let picks = crowd(&settled().await, 20_000, |_| FAST).await;
    for name in HOSTS.chars() {
        assert_share(&picks, name, 0.1..=0.15);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_turns_slow_is_left() {
    let nanos = |name| if name == 'c' { 10 * FAST } else { FAST };
    assert_share(
        &crowd(&settled().await, 20_000, nanos).await,
        'c',
        0.0..=0.005,
    );
}

#[tokio::test(start_paused = true)]
async fn a_new_host_gets_its_share() {
    let chooser = settled().await;
    chooser.add(host('i')).unwrap();
    assert_share(&crowd(&chooser, 20_000, |_| FAST).await, 'i', 0.08..=0.14);
}

#[tokio::test(start_paused = true)]
async fn every_use_is_counted_and_scored() {
    let chooser = builder(HOSTS).build().unwrap();
    let picks = crowd(&chooser, 10_007, |_| FAST).await;
    pick_of(&chooser, 'a').mark(Some(Fault::Fatal), Score::DOWN);
    wait(100.0).await;
    for host in chooser.status().hosts {
        let successes = picks.matches(name(&host.address)).count() as u64;
        let failures = u64::from(name(&host.address) == 'a');
        assert_eq!(
            (host.requests, host.failures),
            (successes + failures, failures)
        );
        let score = successes as f64 / host.requests as f64;
        assert!(
            (host.score.unwrap().value() - score).abs() < 1e-9,
            "{host:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_latency_shown_is_the_mean_though_only_slow_replies_are_taken_in_at_once() {
    let (chooser, mut chance) = (builder("ab").build().unwrap(), chance(5));
    let mut shown = Vec::new();
    let nanos = |_| {
        if chance() < 0.002 {
            shown.extend(chooser.status().hosts[0].latency);
        }
        if chance() < 0.05 { 10 * FAST } else { FAST }
    };
    crowd(&chooser, 40_000, nanos).await;
    let mean = shown.iter().sum::<Duration>() / shown.len() as u32;
    let ratio = mean.as_nanos() as f64 / (1.45 * FAST as f64);
    assert!((0.8..1.25).contains(&ratio), "{ratio}");
}
