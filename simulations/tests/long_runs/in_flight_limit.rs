//! A host is sent less at once when that makes its replies come in time, and only then.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::support::*;

const MAX_CONNS: usize = 500;
const DEADLINE: Duration = ms(700);

async fn one_host() -> Service<Mock> {
    start(setup(&[A]).1.max_conns(MAX_CONNS).max_dials(MAX_CONNS)).await
}

fn limit(service: &Service<Mock>) -> usize {
    host(service, A).in_flight_limit.unwrap()
}

struct Tally {
    done: usize,
    lowest_limit: usize,
}

/// For `span`, a request begins every `gap`, and runs `work` with its number.
async fn offer<F: Future<Output = ()> + Send + 'static>(
    service: &Service<Mock>,
    gap: Duration,
    span: Duration,
    work: impl Fn(u64) -> F,
) -> Tally {
    let (mut requests, mut lowest_limit) = (JoinSet::new(), limit(service));
    for number in 0..span.div_duration_f64(gap) as u64 {
        let (client, work) = (service.clone(), work(number));
        requests.spawn(timeout(DEADLINE, async move {
            let conn = get(&client).await;
            work.await;
            done(conn);
        }));
        sleep(gap).await;
        lowest_limit = lowest_limit.min(limit(service));
    }
    let done = requests.join_all().await.iter().flatten().count();
    Tally { done, lowest_limit }
}

/// Work for a server that does 100 requests a second, and finishes those that are abandoned.
fn small_server() -> impl Fn(u64) -> std::pin::Pin<Box<dyn Future<Output = ()> + Send>> {
    let workers = Arc::new(Semaphore::new(4));
    move |_| {
        let workers = workers.clone();
        Box::pin(async move {
            let work = tokio::spawn(async move {
                let _worker = workers.acquire().await;
                sleep(ms(40)).await;
            });
            work.await.unwrap();
        })
    }
}

/// From 0 to 1, evenly and in no order.
fn spread(number: u64) -> f64 {
    (number as f64 * 0.618_034).fract()
}

#[tokio::test(start_paused = true)]
async fn a_full_server_is_sent_less_and_the_limit_goes_with_its_cause() {
    let (service, work) = (one_host().await, small_server());
    offer(&service, ms(5), secs(3), &work).await;
    let tally = offer(&service, ms(5), secs(10), &work).await;
    assert!(tally.done > 950, "{}", tally.done);
    assert!((10..=40).contains(&limit(&service)), "{}", limit(&service));
    assert_eq!(offer(&service, ms(20), secs(5), &work).await.done, 250);
    assert_eq!(limit(&service), MAX_CONNS);
    assert_eq!(host(&service, A).ejections, 0);
}

#[tokio::test(start_paused = true)]
async fn connections_that_are_held_do_not_use_up_the_limit() {
    let (service, work) = (one_host().await, small_server());
    let _held = hold(&service, 100).await;
    offer(&service, ms(5), secs(6), &work).await;
    let tally = offer(&service, ms(5), secs(10), &work).await;
    assert!(tally.done > 950, "{}", tally.done);
    assert!(
        (100..=140).contains(&limit(&service)),
        "{}",
        limit(&service)
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_that_stalls_under_a_full_load_is_not_kept_behind_for_good() {
    let (service, workers) = (one_host().await, Arc::new(Semaphore::new(4)));
    let work = |number| {
        let workers = workers.clone();
        let work = async move {
            let _workers = workers
                .acquire_many(if number == 300 { 4 } else { 1 })
                .await;
            sleep(if number == 300 { secs(2) } else { ms(40) }).await;
        };
        async move { tokio::spawn(work).await.unwrap() }
    };
    let tally = offer(&service, ms(10), secs(20), work).await;
    assert!(tally.done > 1_600, "{}", tally.done);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_held_back_from_a_full_server_while_deadlines_are_met() {
    let (service, work) = (one_host().await, small_server());
    for _ in 0..5 {
        // Each burst queues at the server for 600 ms.
        let tally = offer(&service, ms(1), ms(64), &work).await;
        assert_eq!((tally.done, tally.lowest_limit), (64, MAX_CONNS));
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_held_back_for_distance_or_for_requests_that_are_too_long_by_themselves() {
    type Time = fn(f64) -> Duration;
    let times: [Time; 4] = [
        |chance| ms(if chance < 0.05 { 5_000 } else { 40 }),
        |chance| ms(if chance < 0.6 { 5_000 } else { 5 }),
        |chance| ms(if chance < 0.02 { 5_000 } else { 500 }),
        |chance| ms((-150.0 * (1.0 - chance).ln()) as u64),
    ];
    for (index, time) in times.into_iter().enumerate() {
        let service = one_host().await;
        let work = |number| async move { sleep(time(spread(number))).await };
        let tally = offer(&service, ms(5), secs(10), work).await;
        assert!(tally.done < 2_000);
        assert_eq!(tally.lowest_limit, MAX_CONNS, "times {index}");
    }
}

/// What is done in 30 s, after a host that took 40 ms has come to take from `least` to `most`.
async fn after_slowdown(least: u64, most: u64) -> Tally {
    let service = one_host().await;
    offer(&service, ms(10), secs(2), |_| sleep(ms(40))).await;
    let time = |number| ms(least + ((most - least) as f64 * spread(number)) as u64);
    let work = |number| {
        let time = time(number);
        async move { sleep(time).await }
    };
    offer(&service, ms(10), secs(30), work).await
}

#[tokio::test(start_paused = true)]
async fn nothing_is_held_back_from_a_host_that_turns_slow_and_answers_most_in_good_time() {
    for (least, most) in [(300, 750), (450, 800), (100, 1_000)] {
        let tally = after_slowdown(least, most).await;
        assert_eq!(tally.lowest_limit, MAX_CONNS, "{least} to {most}");
    }
}
