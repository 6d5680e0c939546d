//! The default strategy, one request at a time. simulations/ tests it under load.

use banditpool::select::Adaptive;
use banditpool::{Ejection, Score};

use crate::rig::Reply::*;
use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn a_slow_host_is_left_at_any_time_scale() {
    for fast in [0.001, 0.05, 10.0, 5000.0] {
        let reply = |name| Good(if name == 'b' { fast * 10.0 } else { fast });
        assert_share(
            &play(&adaptive("abc"), 2000, reply).await,
            'b',
            0.0005..=0.015,
        );
    }
}

#[tokio::test(start_paused = true)]
async fn load_is_shared_while_the_clock_stands_still() {
    let picks = play(&adaptive("abc"), 3000, |_| Good(0.0)).await;
    "abc"
        .chars()
        .for_each(|name| assert_share(&picks, name, 0.3..=0.37));
    let reply = |name| if name == 'a' { Fails(0.0) } else { Good(0.0) };
    assert_share(&play(&adaptive("abc"), 3000, reply).await, 'a', 0.0..=0.005);
}

#[tokio::test(start_paused = true)]
async fn one_bad_reply_is_forgiven() {
    for history in [0, 30, 3000] {
        for mishap in [
            Fails(1.0),
            Fails(1000.0),
            Good(1000.0),
            Dropped(1000.0),
            Scored(10.0, 0.0),
        ] {
            let chooser = adaptive("abc");
            play(&chooser, history, all_good).await;
            finish(pick_of(&chooser, 'a'), mishap).await;
            assert_share(&play(&chooser, 300, all_good).await, 'a', 0.2..=0.45);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_near_host_that_restarts_is_tried_as_soon_beside_a_far_one() {
    let reply = |near| move |name| if name == 'a' { near } else { Good(500.0) };
    let chooser = adaptive("ab");
    play(&chooser, 1000, reply(Good(10.0))).await;
    for _ in 0..3 {
        // With no success between them, failures would earn a try at once.
        finish(pick_of(&chooser, 'b'), Good(500.0)).await;
        finish(pick_of(&chooser, 'a'), Fails(1.0)).await;
    }
    let picks = play(&chooser, 200, reply(Good(10.0))).await;
    // The far host takes 40 s over 80 requests.
    assert_share(&picks[80..], 'a', 0.95..=1.0);
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_has_ended_is_not_held_against_a_host() {
    for failure in [Fails(1.0), Fails(1000.0)] {
        let chooser = builder("ab").ejection(Ejection::never()).build().unwrap();
        play(&chooser, 2000, all_good).await;
        for reply in [[failure; 12].as_slice(), &[Good(10.0)]].concat() {
            finish(pick_of(&chooser, 'a'), reply).await;
        }
        assert_share(&play(&chooser, 200, all_good).await, 'a', 0.35..=0.65);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fast_host_that_callers_dislike_loses() {
    for fast in [0.1, 5.0] {
        let reply = |name| {
            if name == 'a' {
                Scored(fast, 0.2)
            } else {
                Scored(10.0, 0.9)
            }
        };
        assert_share(&play(&adaptive("ab"), 2000, reply).await, 'a', 0.0..=0.05);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slightly_lower_score_does_not_outweigh_speed() {
    let reply = |name| {
        if name == 'a' {
            Scored(2.0, 0.93)
        } else {
            Scored(10.0, 0.97)
        }
    };
    assert_share(&play(&adaptive("ab"), 2000, reply).await, 'a', 0.95..=1.0);
}

#[tokio::test(start_paused = true)]
async fn the_computer_decides_what_a_score_is_worth() {
    let inverse = |average: Score| Score::new(1.0 - average.value()).unwrap();
    let chooser = builder("ab").computer(inverse).build().unwrap();
    let reply = |name| Scored(10.0, if name == 'a' { 0.2 } else { 0.9 });
    assert_share(&play(&chooser, 2000, reply).await, 'a', 0.95..=1.0);
}

#[tokio::test(start_paused = true)]
async fn failures_count_even_if_the_computer_scores_all_hosts_alike() {
    let chooser = builder("ab").computer(|_| Score::UP).build().unwrap();
    assert_share(
        &play(&chooser, 2000, only("a", Fails(1.0))).await,
        'a',
        0.0..=0.01,
    );
}

#[tokio::test(start_paused = true)]
async fn a_stall_shows_before_any_timeout() {
    let chooser = adaptive("ab");
    let reply = |name| Good(if name == 'a' { 1.0 } else { 10.0 });
    play(&chooser, 200, reply).await;
    let _stuck = pick_of(&chooser, 'a');
    wait(30.0).await;
    assert_eq!(play(&chooser, 10, reply).await, "b".repeat(10));
}

#[tokio::test(start_paused = true)]
async fn one_long_use_does_not_keep_a_host_out() {
    let chooser = adaptive("ab");
    let reply = |name| Good(if name == 'a' { 1.0 } else { 10.0 });
    play(&chooser, 200, reply).await;
    let _transaction = pick_of(&chooser, 'a');
    let mut picks = String::new();
    for _ in 0..200 {
        wait(100.0).await;
        picks += &play(&chooser, 1, reply).await;
    }
    assert_share(&picks, 'a', 0.8..=1.0);
}

#[tokio::test(start_paused = true)]
async fn a_fast_host_that_hangs_costs_few_timeouts() {
    for history in [0, 1000] {
        let chooser = adaptive("abc");
        play(&chooser, history, only("a", Good(0.5))).await;
        let picks = play(&chooser, 1000, only("a", Dropped(1000.0))).await;
        assert!(
            picks.matches('a').count() <= 6,
            "{}",
            picks.matches('a').count()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_only_rejects_is_neither_favoured_nor_shunned() {
    let picks = play(&adaptive("abc"), 3000, only("a", Rejects(0.1))).await;
    assert_share(&picks, 'a', 0.28..=0.39);
}

#[tokio::test(start_paused = true)]
async fn a_new_host_is_tried_at_once() {
    let chooser = adaptive("ab");
    play(&chooser, 500, all_good).await;
    chooser.add(host('c')).unwrap();
    assert_share(
        &play(&chooser, 100, only("c", Good(2.0))).await,
        'c',
        0.85..=1.0,
    );
}

#[tokio::test(start_paused = true)]
async fn weights_hold_in_a_fleet_wider_than_one_pick() {
    let mut weights = [1; 20];
    weights[0] = 19;
    let picks = play(&weighted(&weights, Adaptive::new()), 5000, all_good).await;
    assert_share(&picks, 'a', 0.46..=0.54);
}

#[tokio::test(start_paused = true)]
async fn reset_forgives_a_shunned_host() {
    let chooser = adaptive("ab");
    play(&chooser, 500, only("a", Fails(1.0))).await;
    chooser.reset();
    assert_share(&play(&chooser, 200, all_good).await, 'a', 0.35..=0.65);
}
