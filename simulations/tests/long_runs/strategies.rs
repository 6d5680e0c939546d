//! The shares that the strategies settle on, over many thousands of picks.

use banditpool::select::*;

use crate::rig::Reply::*;
use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn a_recovered_host_has_its_share_back_within_a_decay_window() {
    for fault in [Good(500.0), Fails(1.0), Dropped(1000.0), Scored(10.0, 0.2)] {
        for (gap, outage) in [(0.0, 1000), (0.0, 20_000), (240.0, 1000)] {
            let chooser = adaptive("abc");
            let paced = async |count: usize, fault| {
                let mut picks = String::new();
                for _ in 0..count {
                    picks += &play(&chooser, 1, only("a", fault)).await;
                    wait(gap).await;
                }
                picks
            };
            paced(1000, Good(10.0)).await;
            assert_share(&paced(outage, fault).await, 'a', 0.0..=0.05);
            paced((60_000.0 / (10.0 + gap)) as usize, Good(10.0)).await;
            assert_share(&paced(200, Good(10.0)).await, 'a', 0.2..=0.5);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn hosts_that_differ_only_by_noise_share_the_load() {
    for (names, width) in [
        ("ab", 0.0),
        ("abcd", 0.3),
        ("abcd", 3.0),
        ("abcdefghijklmnopqrst", 2.0),
    ] {
        let mut chance = chance(1);
        let reply = |_| Good(10.0 * (width * (chance() - 0.5)).exp());
        let picks = play(&adaptive(names), 3000 * names.len(), reply).await;
        let fair = 1.0 / names.len() as f64;
        names
            .chars()
            .for_each(|name| assert_share(&picks, name, fair * 0.6..=fair * 1.4));
    }
}

#[tokio::test(start_paused = true)]
async fn hosts_that_fail_alike_keep_equal_shares() {
    for rate in [0.02, 0.3, 0.8, 1.0] {
        let mut chance = chance(2);
        let reply = |_| {
            if chance() < rate {
                Fails(1.0)
            } else {
                Good(10.0)
            }
        };
        let picks = play(&adaptive("abcde"), 10_000, reply).await;
        "abcde"
            .chars()
            .for_each(|name| assert_share(&picks, name, 0.14..=0.26));
    }
}

#[tokio::test(start_paused = true)]
async fn decaying_epsilon_follows_a_change_of_the_faster_host() {
    let chooser = chooser("ab", DecayingEpsilon::new());
    assert_share(
        &play(&chooser, 12_000, times(&[200.0, 300.0])).await,
        'a',
        0.58..=0.62,
    );
    assert_share(
        &play(&chooser, 12_000, times(&[500.0, 100.0])).await,
        'a',
        0.15..=0.22,
    );
}

#[tokio::test(start_paused = true)]
async fn a_host_that_fails_fast_does_not_attract_traffic() {
    for period in [1, 2] {
        for (label, selecter) in learners() {
            let mut calls = 0;
            let reply = |name| {
                calls += usize::from(name == 'a');
                match name {
                    'a' if calls % period == 0 => Fails(1.0),
                    'a' => Good(1.0),
                    _ => Good(20.0),
                }
            };
            let share = share(&play(&chooser("abc", selecter), 5000, reply).await, 'a');
            assert!(share < 0.045, "{label}, failing 1 in {period}: {share}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_pick_is_not_a_fast_success() {
    for (label, selecter) in learners() {
        let chooser = chooser("abc", selecter);
        let picks = play(&chooser, 8000, only("c", Dropped(0.0))).await;
        let share = share(&picks[5000..], 'c');
        assert!(share < 0.45, "{label}: {share}");
        let status = &chooser.status().hosts[2];
        assert_eq!(
            (status.score, status.latency, status.failures),
            (None, None, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn weights_set_the_shares_of_equal_hosts() {
    for (label, selecter) in named![
        Adaptive::new(),
        EpsilonGreedy::new(0.1),
        SoftMax::new(0.1),
        DecayingEpsilon::new().min_epsilon(0.3),
        RoundRobin::new(),
        Random::new(),
        LeastInFlight::new(),
        ConsistentHash::new(),
    ] {
        let picks = play(&weighted(&[6, 3, 1, 0], selecter), 6000, all_good).await;
        for (name, expected) in [('a', 0.6), ('b', 0.3), ('c', 0.1), ('d', 0.0)] {
            let share = share(&picks, name);
            assert!(
                (share - expected).abs() < 0.03,
                "{label}: {name} got {share}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn random_follows_srv_weights() {
    for (weights, expected) in [
        (&[0, 0][..], 0.485..=0.515),
        (&[0, 10], 0.0001..=0.003),
        (&[65535, 65535], 0.485..=0.515),
        (&[60, 20, 20], 0.585..=0.615),
        (&[10, 30, 60], 0.09..=0.11),
        (&[u32::MAX, u32::MAX, 1], 0.485..=0.515),
    ] {
        let picks = play(&weighted(weights, Random::new()), 10_000, all_good).await;
        assert_share(&picks, 'a', expected);
    }
}
