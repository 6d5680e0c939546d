//! The strategies that time hosts for themselves.

use std::time::Duration;

use banditpool::Chooser;
use banditpool::select::{
    Calculator, DecayingEpsilon, LeastInFlight, LowestLatency, PeakEwma, Sticky,
};

use crate::rig::Reply::*;
use crate::rig::*;

#[tokio::test(start_paused = true)]
async fn each_calculator_sets_the_proportions_even_under_a_millisecond() {
    let step = |time| {
        if time < Duration::from_micros(200) {
            f64::NAN
        } else {
            f64::INFINITY
        }
    };
    for (calculator, expected) in [
        (Calculator::linear(), 0.75),
        (Calculator::log(), 1.3_f64.ln() / (1.3_f64 * 1.1).ln()),
        (Calculator::polynomial(2.0), 0.9),
        (Calculator::custom(|time| time.as_secs_f64()), 0.25),
        (Calculator::custom(step), 0.0),
    ] {
        let chooser = chooser("ab", DecayingEpsilon::new().calculator(calculator));
        let picks = play(&chooser, 6000, times(&[0.1, 0.3])).await;
        assert_share(&picks, 'a', expected - 0.025..=expected + 0.025);
    }
}

#[tokio::test(start_paused = true)]
async fn exploration_goes_round_robin_and_shrinks_to_its_floor() {
    let always = chooser(
        "abc",
        DecayingEpsilon::new().epsilon(1.0).epsilon_decay(1.0),
    );
    assert_eq!(play(&always, 6, all_good).await, "abcabc");
    let chooser = chooser(
        "ab",
        DecayingEpsilon::new().calculator(Calculator::polynomial(16.0)),
    );
    assert_share(
        &play(&chooser, 100, times(&[1.0, 10.0])).await,
        'b',
        0.04..=0.15,
    );
    assert_share(
        &play(&chooser, 20_000, times(&[1.0, 10.0])).await,
        'b',
        0.004..=0.007,
    );
}

#[tokio::test(start_paused = true)]
async fn lowest_latency_stays_on_one_host_and_samples_the_others_in_turn() {
    let picks = play(&chooser("abcd", LowestLatency::new()), 81, all_good).await;
    let expected = ["a", "b", "c", "d"].map(|sample| sample.to_owned() + &"a".repeat(19));
    assert_eq!(picks, expected.concat() + "a");
}

#[tokio::test(start_paused = true)]
async fn lowest_latency_moves_to_the_fastest_after_a_count_or_a_time() {
    let by_count = chooser("abc", LowestLatency::new());
    let picks = play(&by_count, 1100, times(&[3.0, 2.0, 1.0])).await;
    assert_eq!(
        (&picks[1041..1060], &picks[1061..1080]),
        (&*"a".repeat(19), &*"c".repeat(19))
    );
    let by_time = chooser("abc", LowestLatency::new());
    play(&by_time, 50, times(&[3.0, 1.0, 2.0])).await;
    wait(60_000.0).await;
    assert_eq!(play(&by_time, 2, all_good).await, "aa");
    wait(1000.0).await;
    assert_eq!(play(&by_time, 2, all_good).await, "bb");
}

#[tokio::test(start_paused = true)]
async fn lowest_latency_fails_over_in_order_and_rotates_when_all_have_failed() {
    let picks = play(&chooser("abc", LowestLatency::new()), 7, |_| Fails(1.0)).await;
    assert_eq!(picks, "abcabca");
}

#[tokio::test(start_paused = true)]
async fn lowest_latency_prefers_a_measured_host_to_an_unknown_one() {
    let chooser = chooser("abc", LowestLatency::new());
    play(&chooser, 1, all_good).await;
    finish(pick_of(&chooser, 'c'), Good(900.0)).await;
    assert_eq!(play(&chooser, 3, only("a", Fails(1.0))).await, "acc");
}

#[tokio::test(start_paused = true)]
async fn lowest_latency_weighs_the_latest_reply_by_two_thirds() {
    for (latest, winner) in [(24.0, "a"), (26.0, "b")] {
        let chooser = chooser("ab", LowestLatency::new().reassess_count(1));
        for (name, time) in [('a', 10.0), ('b', 20.0), ('a', latest)] {
            finish(pick_of(&chooser, name), Good(time)).await;
        }
        assert_eq!(play(&chooser, 1, all_good).await, winner);
    }
}

#[tokio::test(start_paused = true)]
async fn lowest_latency_leaves_a_failed_host_alone_for_three_minutes() {
    let chooser = chooser("ab", LowestLatency::new());
    play(&chooser, 1, |_| Fails(1.0)).await;
    assert_eq!(
        play(&chooser, 179, times(&[1.0, 1000.0])).await,
        "b".repeat(179)
    );
    assert!(
        play(&chooser, 160, times(&[1.0, 1000.0]))
            .await
            .contains("aaaa")
    );
}

#[tokio::test(start_paused = true)]
async fn a_sample_is_one_request_however_many_are_under_way() {
    let chooser = chooser("ab", LowestLatency::new());
    play(&chooser, 20, all_good).await;
    let held: Vec<_> = (0..5).map(|_| chooser.get().unwrap()).collect();
    assert_eq!(
        held.iter()
            .map(|pick| name(pick.address()))
            .collect::<String>(),
        "baaaa"
    );
}

#[tokio::test(start_paused = true)]
async fn sticky_keeps_the_fastest_host_until_its_time_is_up() {
    let chooser = chooser("abc", Sticky::new());
    assert_eq!(
        play(&chooser, 6, times(&[30.0, 10.0, 20.0])).await,
        "abcbbb"
    );
    assert_eq!(
        play(&chooser, 300, times(&[30.0, 1000.0, 20.0])).await,
        "b".repeat(300)
    );
    assert_eq!(
        play(&chooser, 6, times(&[30.0, 1000.0, 20.0])).await,
        "abcccc"
    );
}

#[tokio::test(start_paused = true)]
async fn sticky_leaves_a_failed_host_at_once_and_returns_to_the_preferred_later() {
    let chooser = chooser("abc", Sticky::new().prefer(address('c')));
    assert_eq!(play(&chooser, 3, times(&[2.0, 1.0, 50.0])).await, "ccc");
    assert_eq!(
        play(&chooser, 5, |name| if name == 'c' {
            Fails(1.0)
        } else {
            times(&[2.0, 1.0])(name)
        })
        .await,
        "cabbb"
    );
    wait(290_000.0).await;
    assert_eq!(play(&chooser, 2, all_good).await, "bb");
    wait(10_000.0).await;
    assert_eq!(play(&chooser, 2, all_good).await, "cc");
}

#[tokio::test(start_paused = true)]
async fn sticky_does_not_wait_for_a_host_that_never_answers() {
    let chooser = chooser("ab", Sticky::new());
    let stuck = chooser.get().unwrap();
    assert_eq!(name(stuck.address()), 'a');
    assert_eq!(play(&chooser, 5, all_good).await, "bbbbb");
}

fn held_by(chooser: &Chooser, count: usize) -> String {
    let held: Vec<_> = (0..count).map(|_| chooser.get().unwrap()).collect();
    held.iter().map(|pick| name(pick.address())).collect()
}

#[tokio::test(start_paused = true)]
async fn least_in_flight_evens_out_the_load_by_weight() {
    assert_share(
        &held_by(&chooser("ab", LeastInFlight::new()), 100),
        'a',
        0.5..=0.5,
    );
    assert_share(
        &held_by(&weighted(&[3, 1], LeastInFlight::new()), 100),
        'a',
        0.74..=0.76,
    );
}

#[tokio::test(start_paused = true)]
async fn peak_ewma_shuns_a_host_after_one_slow_reply_and_forgets_in_time() {
    let chooser = chooser("ab", PeakEwma::new());
    finish(pick_of(&chooser, 'a'), Good(200.0)).await;
    assert_eq!(play(&chooser, 2000, all_good).await, "b".repeat(2000));
    assert!(play(&chooser, 1500, all_good).await.contains('a'));
}
