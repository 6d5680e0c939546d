//! Ejection, seen through round robin, which would not avoid a failing host by itself.

use std::time::Duration;

use banditpool::HostState::{Ejected, Trial, Up};
use banditpool::select::RoundRobin;
use banditpool::{Chooser, ChooserBuilder, Ejection, EventKind, Fault, GetErrorKind, Score};
use tokio::time::Instant;

use crate::rig::Reply::*;
use crate::rig::*;

fn in_turn(names: &str) -> ChooserBuilder {
    builder(names).selecter(RoundRobin::new())
}

fn ejected(chooser: &Chooser) -> String {
    let hosts = chooser.status().hosts;
    let out = hosts.iter().filter(|host| host.state == Ejected);
    out.map(|host| name(&host.address)).collect()
}

fn ejections(chooser: &Chooser) -> u64 {
    chooser
        .status()
        .hosts
        .iter()
        .map(|host| host.ejections)
        .sum()
}

#[tokio::test(start_paused = true)]
async fn five_failures_in_a_row_eject_and_a_success_restores() {
    let chooser = in_turn("abc").build().unwrap();
    let mut events = chooser.subscribe();
    let picks = play(&chooser, 19, only("a", Fails(1.0))).await;
    assert_eq!(picks, "abc".repeat(5) + "bcbc");
    wait(1000.0).await;
    assert_eq!(play(&chooser, 6, all_good).await, "abcabc");
    let kinds: Vec<_> = std::iter::from_fn(|| events.try_next())
        .map(|event| event.kind)
        .collect();
    assert_eq!(kinds, [EventKind::Ejected, EventKind::Restored]);
}

/// `a` has been ejected for `failure`, and then `b` has had a run of timeouts.
async fn after_timeouts_at_the_cap(builder: ChooserBuilder, failure: Reply) -> Chooser {
    let long = Ejection::new().duration(Duration::from_secs(20));
    let chooser = builder.ejection(long).build().unwrap();
    play(&chooser, 100, all_good).await;
    play(&chooser, 12, only("a", failure)).await;
    assert_eq!(ejected(&chooser), "a");
    play(&chooser, 5, only("b", Fails(100.0))).await;
    chooser
}

#[tokio::test(start_paused = true)]
async fn timeouts_eject_no_host_for_a_time_once_an_ejection_has_overloaded_the_rest() {
    let chooser = after_timeouts_at_the_cap(in_turn("ab"), Fails(100.0)).await;
    play(&chooser, 400, all_good).await;
    assert_eq!(state(&chooser, 'a'), Up);
    play(&chooser, 100, only("b", Fails(100.0))).await;
    assert_eq!(ejections(&chooser), 1);

    // A new run prolongs that, but one that never ends does not.
    wait(20_000.0).await;
    play(&chooser, 10, all_good).await;
    play(&chooser, 500, only("b", Fails(100.0))).await;
    assert_eq!(ejections(&chooser), 1);
    play(&chooser, 100, only("b", Fails(100.0))).await;
    assert_eq!(ejected(&chooser), "b");
}

#[tokio::test(start_paused = true)]
async fn hosts_that_hang_or_refuse_stay_out_although_the_rest_are_overloaded() {
    let chooser = after_timeouts_at_the_cap(in_turn("ab"), Fails(100.0)).await;
    let picks = play(&chooser, 50, |_| Fails(100.0)).await;
    assert_eq!((picks.matches('a').count(), &*ejected(&chooser)), (1, "a"));

    let chooser = after_timeouts_at_the_cap(in_turn("ab"), Fails(1.0)).await;
    assert_eq!(play(&chooser, 4, all_good).await, "bbbb");

    let chooser = after_timeouts_at_the_cap(in_turn("ab"), Fails(100.0)).await;
    play(&chooser, 400, all_good).await;
    play(&chooser, 12, only("a", Fails(1.0))).await;
    assert_eq!(ejected(&chooser), "a");
}

#[tokio::test(start_paused = true)]
async fn a_tier_with_a_backup_has_no_shortage() {
    let hosts = [host('a'), host('b'), host('c').with_priority(1)];
    let chooser = after_timeouts_at_the_cap(in_turn("").hosts(hosts), Fails(100.0)).await;
    play(&chooser, 100, all_good).await;
    assert_eq!(ejected(&chooser), "a");
}

#[tokio::test(start_paused = true)]
async fn back_off_doubles_with_jitter_up_to_thirty_seconds() {
    let chooser = in_turn("ab").build().unwrap();
    let mut failed_at = Vec::new();
    play(&chooser, 13_000, |name| {
        failed_at.extend((name == 'a').then(Instant::now));
        only("a", Fails(0.0))(name)
    })
    .await;
    let gaps = failed_at[4..]
        .windows(2)
        .map(|pair| (pair[1] - pair[0]).as_secs_f64());
    let full = [1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0, 30.0];
    let parts: Vec<_> = gaps.zip(full).map(|(gap, full)| gap / full).collect();
    assert_eq!(parts.len(), full.len());
    assert!(
        parts.iter().all(|part| (0.75..1.03).contains(part)),
        "{parts:?}"
    );
    assert!(parts.iter().any(|&part| part < 0.9) && parts.iter().any(|&part| part > 0.85));
}

#[tokio::test(start_paused = true)]
async fn a_host_is_ejected_once_and_a_cancelled_trial_is_followed_by_another() {
    let chooser = in_turn("ab").build().unwrap();
    let [late, failing @ ..] = [(); 9].map(|()| pick_of(&chooser, 'a'));
    for pick in failing {
        finish(pick, Fails(0.0)).await;
    }
    finish(late, Good(0.0)).await;
    assert_eq!((state(&chooser, 'a'), ejections(&chooser)), (Ejected, 1));

    wait(1000.0).await;
    let held = [(); 6].map(|()| chooser.get().unwrap());
    assert_eq!(
        held.iter()
            .filter(|pick| name(pick.address()) == 'a')
            .count(),
        1
    );
    drop(held);
    assert_eq!(state(&chooser, 'a'), Trial);
    play(&chooser, 2, all_good).await;
    assert_eq!((state(&chooser, 'a'), ejections(&chooser)), (Up, 1));
}

#[tokio::test(start_paused = true)]
async fn a_failure_rate_that_stands_out_ejects() {
    let chooser = in_turn("abcd").build().unwrap();
    let mut calls = 0;
    let reply = |name| {
        calls += usize::from(name == 'a');
        if name == 'a' && calls % 3 == 0 {
            Fails(10.0)
        } else {
            Good(10.0)
        }
    };
    let picks = play(&chooser, 12_000, reply).await;
    assert_share(&picks[6000..], 'a', 0.0..=0.06);
    assert_eq!(chooser.status().hosts[0].ejections, ejections(&chooser));
}

#[tokio::test(start_paused = true)]
async fn a_failure_rate_that_all_hosts_share_ejects_none() {
    for rate in [0.05, 0.3, 0.6, 0.9] {
        let chooser = in_turn("abcde").build().unwrap();
        let mut chance = chance(3);
        play(&chooser, 1000, all_good).await;
        play(&chooser, 10_000, |_| {
            if chance() < rate {
                Fails(10.0)
            } else {
                Good(10.0)
            }
        })
        .await;
        assert_eq!(ejections(&chooser), 0, "at {rate}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_more_than_the_cap_is_ever_out() {
    for (cap, most) in [(0.0, 0), (0.25, 2), (0.5, 4)] {
        let chooser = in_turn("abcdefgh").ejection(Ejection::new().max_share(cap));
        let chooser = chooser.build().unwrap();
        let mut out = 0;
        for _ in 0..3000 {
            play(&chooser, 1, only("abcdef", Fails(10.0))).await;
            out = out.max(ejected(&chooser).len());
        }
        assert_eq!(out, most);
    }
}

#[tokio::test(start_paused = true)]
async fn when_every_host_fails_requests_go_on_and_service_resumes_at_once() {
    for names in ["a", "ab", "abc"] {
        for chooser in [
            in_turn(names).build().unwrap(),
            builder(names).build().unwrap(),
        ] {
            play(&chooser, 100, all_good).await;
            for _ in 0..2000 {
                play(&chooser, 1, |_| Fails(10.0)).await;
                assert!(ejected(&chooser).len() * 2 <= names.len());
            }
            let picks = play(&chooser, 300, all_good).await;
            names
                .chars()
                .for_each(|name| assert_share(&picks, name, 0.2..=1.0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_all_hosts_out_it_tries_anyway_or_fails_fast_as_told() {
    for (names, fail_fast) in [("a", false), ("a", true), ("abc", false), ("abc", true)] {
        let chooser = in_turn(names).ejection(Ejection::new().max_share(1.0));
        let chooser = chooser.fail_fast(fail_fast).build().unwrap();
        play(&chooser, 5 * names.len(), |_| Fails(1.0)).await;
        assert_eq!(ejected(&chooser), names);
        let refusal = chooser.get().err().map(|error| error.kind());
        assert_eq!(refusal, fail_fast.then_some(GetErrorKind::AllOut));
        wait(1000.0).await;
        play(&chooser, names.len(), all_good).await;
        assert!(names.chars().all(|name| state(&chooser, name) == Up));
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_not_the_hosts_fault_never_ejects() {
    let chooser = in_turn("ab").build().unwrap();
    for reply in [Rejects(1000.0), Dropped(1000.0), Scored(10.0, 0.0)] {
        play(&chooser, 100, only("a", reply)).await;
    }
    (0..50).for_each(|_| pick_of(&chooser, 'a').mark(Some(Fault::Stale), Score::DOWN));
    assert_eq!(
        (ejections(&chooser), chooser.status().hosts[0].failures),
        (0, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn reset_forgives_every_host() {
    let chooser = in_turn("abcd").build().unwrap();
    play(&chooser, 2000, only("ab", Fails(1.0))).await;
    assert_eq!(ejected(&chooser), "ab");
    chooser.reset();
    assert!("abcd".chars().all(|name| state(&chooser, name) == Up));
    assert_share(&play(&chooser, 40, all_good).await, 'a', 0.25..=0.25);
}
