//! A `Pool` alone, with the behaviours that pooly's own tests cover.

use std::collections::BTreeSet;

use banditpool::{Pool, PoolBuilder};

use crate::support::*;

fn setup() -> (Mock, PoolBuilder<Mock>) {
    let mock = Mock::new();
    (mock.clone(), Pool::builder(A, mock).seed(7))
}

async fn cycle(pool: &Pool<Mock>, error: Option<MockError>) -> usize {
    let conn = pool.get().await.unwrap();
    let id = conn.id;
    pool.put(conn, error.as_ref());
    id
}

#[tokio::test(start_paused = true)]
async fn ten_borrowers_at_once_get_ten_connections() {
    let pool = setup().1.build().unwrap();
    let mut borrowers = tokio::task::JoinSet::new();
    for pool in vec![pool.clone(); 10] {
        borrowers.spawn(async move { pool.get().await.unwrap() });
    }
    let held = borrowers.join_all().await;
    assert_eq!(BTreeSet::from_iter(held.iter().map(|c| c.id)).len(), 10);
    assert_eq!(pool.conns(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_connection_is_reused_until_a_fatal_error() {
    let (mock, builder) = setup();
    let pool = builder.build().unwrap();
    assert_eq!(cycle(&pool, None).await, 0);
    assert_eq!(cycle(&pool, Some(MockError::Loading)).await, 0);
    assert_eq!(cycle(&pool, Some(MockError::Reset)).await, 0);
    assert_eq!(cycle(&pool, None).await, 1);
    settle().await;
    assert_eq!((pool.conns(), mock.total()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_lone_host_is_used_however_often_it_fails() {
    let pool = setup().1.build().unwrap();
    for expected in 0..50 {
        let (id, waited) = timed(cycle(&pool, Some(MockError::Reset))).await;
        assert_eq!((id, waited), (expected, ms(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_fails_its_test_is_replaced() {
    let (mock, builder) = setup();
    let pool = builder.build().unwrap();
    assert_eq!(cycle(&pool, None).await, 0);
    mock.spoil(A, Act::Fail(MockError::Reset));
    assert_eq!(cycle(&pool, None).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_dead_address_and_an_exhausted_pool_give_different_errors() {
    let (mock, builder) = setup();
    mock.on_dial(A, REFUSE);
    let pool = builder.max_conns(1).wait_timeout(secs(2)).build().unwrap();
    let error = pool.get().await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::Unreachable);
    mock.on_dial(A, Act::Pass);
    pool.ready().await.unwrap();
    let _held = pool.get().await.unwrap();
    let error = pool.get().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.waited()),
        (GetErrorKind::Timeout, secs(2))
    );
    let error = pool.get_with(&within(ms(5))).await.unwrap_err();
    assert_eq!(error.waited(), ms(5));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_survives_a_fatal_return_of_the_only_connection() {
    let pool = setup().1.max_conns(1).build().unwrap();
    let held = pool.get().await.unwrap();
    let (waiter, ()) = tokio::join!(pool.get(), async {
        sleep(ms(10)).await;
        pool.put(held, Some(&MockError::Reset));
    });
    assert_eq!(waiter.unwrap().id, 1);
}

#[tokio::test(start_paused = true)]
async fn the_count_follows_prespawning_resizing_and_retiring() {
    let (mock, builder) = setup();
    let pool = builder.prespawn_conns(5).build().unwrap();
    settle().await;
    assert_eq!((pool.conns(), pool.status().hosts[0].idle), (5, 5));
    pool.set_max_conns(2).unwrap();
    sleep(secs(5)).await;
    assert_eq!((pool.conns(), mock.dials(A)), (2, 5));
    pool.retire_conns();
    settle().await;
    assert_eq!((pool.conns(), mock.dials(A)), (2, 7));
}

#[tokio::test(start_paused = true)]
async fn after_a_close_a_get_fails_and_a_put_closes_the_connection() {
    let (mock, builder) = setup();
    let pool = builder.close_deadline(secs(1)).build().unwrap();
    let held = pool.get().await.unwrap();
    assert_eq!(pool.close().await.unreturned, 1);
    assert_eq!(pool.get().await.unwrap_err().kind(), GetErrorKind::Closed);
    pool.put(held, None);
    settle().await;
    assert_eq!((pool.conns(), mock.total()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_forced_close_ends_the_wait_of_a_graceful_one() {
    let pool = setup().1.build().unwrap();
    let _held = pool.get().await.unwrap();
    let ((report, waited), ()) = tokio::join!(timed(pool.close()), async {
        sleep(secs(1)).await;
        pool.force_close();
    });
    assert_eq!((report.unreturned, waited), (1, secs(1)));
}
