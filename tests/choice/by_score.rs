//! Epsilon-greedy and softmax.

use banditpool::select::{EpsilonGreedy, SoftMax};

use crate::rig::Reply::*;
use crate::rig::*;

fn c_is_best(name: char) -> Reply {
    Scored(1.0, if name == 'c' { 0.9 } else { 0.1 })
}

#[tokio::test(start_paused = true)]
async fn epsilon_greedy_explores_all_hosts_with_probability_epsilon() {
    for epsilon in [0.0, 0.1, 0.5, 1.0] {
        let picks = play(
            &chooser("abc", EpsilonGreedy::new(epsilon)),
            6000,
            c_is_best,
        )
        .await;
        let best = 1.0 - epsilon * 2.0 / 3.0;
        assert_share(&picks, 'c', best - 0.02..=best + 0.02);
    }
}

#[tokio::test(start_paused = true)]
async fn soft_max_follows_the_boltzmann_distribution() {
    for temperature in [0.1, 0.5, 0.9_f64] {
        let picks = play(&chooser("abc", SoftMax::new(temperature)), 6000, c_is_best).await;
        let best = 1.0 / (1.0 + 2.0 * (-0.8 / temperature).exp());
        assert_share(&picks, 'c', best - 0.02..=best + 0.02);
    }
}

#[tokio::test(start_paused = true)]
async fn soft_max_works_at_extreme_temperatures() {
    for cold in [1e-3, 1e-300, f64::from_bits(1)] {
        let picks = play(&chooser("abc", SoftMax::new(cold)), 500, c_is_best).await;
        assert_share(&picks, 'c', 0.97..=1.0);
    }
    for hot in [1e300, f64::INFINITY] {
        let picks = play(&chooser("abc", SoftMax::new(hot)), 3000, c_is_best).await;
        assert_share(&picks, 'c', 0.3..=0.37);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unscored_host_is_tried_one_request_at_a_time() {
    for chooser in [
        chooser("a", EpsilonGreedy::new(0.0)),
        chooser("a", SoftMax::new(0.001)),
    ] {
        play(&chooser, 10, all_good).await;
        chooser.add(host('b')).unwrap();
        let held: Vec<_> = (0..50).map(|_| chooser.get().unwrap()).collect();
        assert_eq!(
            held.iter()
                .filter(|pick| name(pick.address()) == 'b')
                .count(),
            1
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_whose_bad_score_has_expired_is_tried_again() {
    let chooser = chooser("ab", EpsilonGreedy::new(0.0));
    play(&chooser, 50, |name| {
        Scored(10.0, if name == 'a' { 0.1 } else { 0.5 })
    })
    .await;
    let picks = play(&chooser, 100, |name| {
        Scored(1000.0, if name == 'a' { 1.0 } else { 0.5 })
    })
    .await;
    assert_eq!(
        (&picks[..50], &picks[80..]),
        (&*"b".repeat(50), &*"a".repeat(20))
    );
}
