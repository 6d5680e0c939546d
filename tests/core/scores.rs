//! A host's score, and the rest of its status.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use banditpool::Selecter;
use banditpool::select::{Adaptive, EpsilonGreedy, SoftMax};

use crate::support::*;

async fn grade(service: &Service<Mock>, score: f64) {
    get(service).await.release(None, Score::new(score).unwrap());
}

fn score(service: &Service<Mock>) -> Option<f64> {
    let score = host(service, A).score?;
    Some((score.value() * 1e4).round() / 1e4)
}

#[tokio::test(start_paused = true)]
async fn three_buckets_in_a_row_are_weighted_by_recency_under_any_selecter() {
    for (_, builder) in setups(&[A]) {
        let service = start(builder).await;
        for value in [0.6, 0.3, 1.0] {
            sleep(secs(1)).await;
            grade(&service, value).await;
        }
        sleep(ms(100)).await;
        assert_eq!(score(&service), Some(0.7));
    }
}

#[tokio::test(start_paused = true)]
async fn silence_leaves_a_score_alone_until_it_has_decayed() {
    for (decay, window) in [(None, secs(60)), (Some(secs(600)), secs(600))] {
        let builder = decay
            .into_iter()
            .fold(setup(&[A]).1, ServiceBuilder::decay_duration);
        let service = start(builder).await;
        assert_eq!(score(&service), None);
        grade(&service, 0.9).await;
        sleep(window - secs(1)).await;
        assert_eq!(score(&service), Some(0.9));
        sleep(secs(1)).await;
        assert_eq!(score(&service), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_score_is_computed_at_most_once_in_100_ms() {
    let calls = Arc::new(AtomicUsize::new(0));
    let counter = calls.clone();
    let builder = setup(&[A]).1.selecter(EpsilonGreedy::new(0.1));
    let service = start(builder.computer(move |average: Score| {
        counter.fetch_add(1, Relaxed);
        Score::new(average.value().powi(2)).unwrap()
    }))
    .await;
    grade(&service, 1.0).await;
    assert_eq!(score(&service), Some(1.0));
    grade(&service, 0.0).await;
    sleep(ms(99)).await;
    assert_eq!((score(&service), calls.load(Relaxed)), (Some(1.0), 1));
    sleep(ms(1)).await;
    assert_eq!((score(&service), calls.load(Relaxed)), (Some(0.25), 2));
}

#[tokio::test(start_paused = true)]
async fn with_no_memoizing_feedback_shows_at_once() {
    let service = start(setup(&[A]).1.memoize_score_duration(ms(0))).await;
    grade(&service, 1.0).await;
    assert_eq!(score(&service), Some(1.0));
    grade(&service, 0.0).await;
    assert_eq!(score(&service), Some(0.5));
}

/// How many of 500 borrows go to C, which is graded 0.9 against the others' 0.1.
async fn picks_of_the_best(builder: ServiceBuilder<Mock>) -> usize {
    let service = start(builder).await;
    let mut picks = 0;
    for _ in 0..500 {
        let conn = get(&service).await;
        let is_best = conn.address().as_str() == C;
        picks += usize::from(is_best);
        sleep(ms(10)).await;
        conn.release(None, Score::new(if is_best { 0.9 } else { 0.1 }).unwrap());
    }
    picks
}

fn learners() -> [Box<dyn Selecter>; 4] {
    [
        Box::new(Adaptive::new()),
        Box::new(EpsilonGreedy::new(0.1)),
        Box::new(SoftMax::new(0.2)),
        Box::new(SoftMax::new(1e-300)),
    ]
}

#[tokio::test(start_paused = true)]
async fn selecters_learn_from_the_scores_of_releases() {
    for selecter in learners() {
        let picks = picks_of_the_best(setup(&[A, B, C]).1.selecter(selecter)).await;
        assert!(picks > 425, "{picks}");
    }
}

#[tokio::test(start_paused = true)]
async fn selecters_see_scores_through_the_computer() {
    for selecter in learners() {
        let builder = setup(&[A, B, C]).1.selecter(selecter);
        let invert = |score: Score| Score::new(1.0 - score.value()).unwrap();
        let picks = picks_of_the_best(builder.computer(invert)).await;
        assert!(picks < 75, "{picks}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_whose_bad_score_has_decayed_is_tried_again() {
    let builder = setup(&[A, B]).1.selecter(EpsilonGreedy::new(0.0));
    let service = start(builder).await;
    get_from(&service, A).await.release(None, Score::DOWN);
    done(get_from(&service, B).await);
    assert_eq!(
        served_by(&traffic(&service, 1, ms(100), secs(59)).await, A),
        0
    );
    assert!(served_by(&traffic(&service, 1, ms(100), secs(2)).await, A) > 0);
}

#[tokio::test(start_paused = true)]
async fn status_counts_idle_lent_and_dialling_connections_and_waiters() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder).await;
    let counts = || {
        let (status, a) = (service.status(), host(&service, A));
        [a.idle, a.lent, a.dialling, status.conns, status.waiters]
    };
    assert_eq!(counts(), [1, 0, 0, 1, 0]);
    let a = host(&service, A);
    assert_eq!(
        (a.state, a.score, a.last_error),
        (HostState::Up, None, None)
    );
    let _held = hold(&service, 2).await;
    mock.on_dial(A, Act::Hang);
    let _waiter = caller(&service).await;
    assert_eq!(counts(), [0, 2, 1, 3, 1]);
    assert_eq!(
        (service.status().name.as_str(), host(&service, A).in_flight),
        ("shop", 2)
    );
}

#[tokio::test(start_paused = true)]
async fn a_reset_forgets_scores_and_redials_at_once() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_dial(B, REFUSE);
    let service = start(builder).await;
    sleep(secs(100)).await;
    grade(&service, 0.2).await;
    mock.on_dial(B, Act::Pass);
    service.reset();
    settle().await;
    assert_eq!(
        (score(&service), host(&service, B).state),
        (None, HostState::Up)
    );
}
