use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use banditpool::{CallOptions, Service};
use tokio::time::{Instant, sleep};

use crate::kit::mock::{Mock, MockError};
use crate::kit::ms;
use crate::{closed, in_turn, letter};

/// One hedged call whose runs take `times` in turn. Gives the time, the winner and the runs.
async fn hedged(service: &Service<Mock>, times: [u64; 2]) -> (Duration, char, usize) {
    let (runs, started, options) = (
        AtomicUsize::new(0),
        Instant::now(),
        CallOptions::new().hedged(),
    );
    let winner = service.call_with(&options, async |conn| {
        sleep(ms(times[runs.fetch_add(1, Relaxed)])).await;
        Ok(letter(conn))
    });
    let winner = winner.await.unwrap();
    (started.elapsed(), winner, runs.into_inner())
}

/// A service that has learnt that calls take 10 ms, and whose next host is the first.
async fn trained(hosts: &[&str]) -> Service<Mock> {
    let service = in_turn(hosts).build().unwrap();
    for _ in 0..100 {
        assert_eq!(hedged(&service, [10, 10]).await.2, 1);
    }
    service
}

#[tokio::test(start_paused = true)]
async fn a_slow_run_is_overtaken_and_its_connection_closed() {
    let service = trained(&["a", "b"]).await;
    let (took, winner, runs) = hedged(&service, [300, 10]).await;
    assert!((ms(20)..=ms(23)).contains(&took), "{took:?}");
    assert_eq!((winner, runs), ('b', 2));
    sleep(ms(1)).await;
    assert_eq!(closed(&service), ["a:1"]);
    assert!(
        service
            .status()
            .hosts
            .iter()
            .all(|host| host.failures == 0 && host.in_flight == 0)
    );
}

#[tokio::test(start_paused = true)]
async fn the_first_run_can_still_win() {
    let service = trained(&["a", "b"]).await;
    assert_eq!(hedged(&service, [15, 300]).await, (ms(15), 'a', 2));
}

#[tokio::test(start_paused = true)]
async fn a_lone_host_is_never_hedged() {
    let service = trained(&["a"]).await;
    assert_eq!(hedged(&service, [300, 10]).await, (ms(300), 'a', 1));
}

#[tokio::test(start_paused = true)]
async fn a_hedge_that_fails_leaves_the_first_run_to_finish() {
    let service = trained(&["a", "b"]).await;
    let options = CallOptions::new().hedged();
    let reply = service.call_with(&options, async |conn| match letter(conn) {
        'a' => {
            sleep(ms(100)).await;
            Ok('a')
        }
        _ => Err(MockError::Loading),
    });
    assert_eq!(reply.await.unwrap(), 'a');
    assert_eq!(service.status().hosts[1].failures, 1);
}

#[tokio::test(start_paused = true)]
async fn hedges_keep_to_their_budget_when_every_call_turns_slow() {
    let service = trained(&["a", "b"]).await;
    let calls = (0..400)
        .map(|_| service.clone())
        .map(|service| tokio::spawn(async move { hedged(&service, [50, 50]).await.2 - 1 }));
    service.set_max_conns(500).unwrap();
    let mut hedges = 0;
    for call in calls.collect::<Vec<_>>() {
        hedges += call.await.unwrap();
    }
    assert!((20..=25).contains(&hedges), "{hedges} hedges for 500 calls");
}

#[tokio::test(start_paused = true)]
async fn a_hedge_that_is_slow_too_forfeits_the_savings_until_calls_earn_more() {
    let service = trained(&["a", "b"]).await;
    assert_eq!(hedged(&service, [300, 10]).await.2, 2);
    assert_eq!(hedged(&service, [300, 50]).await.2, 2);
    assert_eq!(hedged(&service, [300, 10]).await.2, 1);
    for _ in 0..22 {
        hedged(&service, [10, 10]).await;
    }
    assert_eq!(hedged(&service, [300, 10]).await.2, 2);
}
