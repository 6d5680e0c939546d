//! Time and chance are injectable.

use banditpool::Selecter;
use banditpool::select::{Adaptive, EpsilonGreedy, SoftMax};

use crate::support::*;

/// Who served each borrow, when a dead host was dialled, and how long each connection lived.
async fn story(selecter: impl Selecter, seed: Option<u64>) -> impl PartialEq {
    let mock = Mock::new();
    mock.on_dial(D, REFUSE);
    let mut builder = Service::builder("shop", mock.clone()).selecter(selecter);
    if let Some(seed) = seed {
        builder = builder.seed(seed);
    }
    let service = start(builder.hosts([A, B, C, D]).max_lifetime(secs(2))).await;
    let uses = traffic(&service, 3, ms(20), secs(5)).await;
    let lives = mock.lives().into_iter();
    let spans: Vec<_> = lives
        .map(|life| life.ended.map(|end| end - life.opened))
        .collect();
    (uses, mock.dial_gaps(D), spans)
}

fn run(selecter: impl Selecter, seed: Option<u64>) -> impl PartialEq {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(story(selecter, seed))
}

fn assert_repeatable<S: Selecter>(selecter: impl Fn() -> S) {
    assert!(run(selecter(), Some(7)) == run(selecter(), Some(7)));
    assert!(run(selecter(), Some(7)) != run(selecter(), Some(8)));
    assert!(run(selecter(), None) != run(selecter(), None));
}

#[test]
fn a_seed_repeats_a_run_and_nothing_else_does() {
    assert_repeatable(Adaptive::new);
    assert_repeatable(|| EpsilonGreedy::new(0.3));
    assert_repeatable(|| SoftMax::new(0.5));
}

#[tokio::test(start_paused = true)]
async fn real_time_moves_nothing_while_the_clock_is_paused() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_lifetime(ms(10)).decay_duration(ms(10))).await;
    let conn = get(&service).await;
    let id = conn.id;
    tokio::time::advance(ms(2)).await;
    std::thread::sleep(ms(30));
    done(conn);
    std::thread::sleep(ms(30));
    let a = host(&service, A);
    assert_eq!(a.score, Some(Score::UP));
    assert!(a.latency.unwrap().abs_diff(ms(2)) < ms(1) / 10, "{a:?}");
    assert_eq!(cycle(&service).await, id);
}
