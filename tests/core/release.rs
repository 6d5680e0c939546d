//! What each way of ending a borrow does to the connection and to its host.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn each_fault_keeps_or_closes_the_connection_and_blames_or_spares_the_host() {
    use MockError::*;
    let cases = [
        (None, None, true, 0, Some(0.5)),
        (Some(Syntax), Some(Fault::Request), true, 0, None),
        (Some(Loading), Some(Fault::Temporary), true, 1, Some(0.5)),
        (Some(HungUp), Some(Fault::Stale), false, 0, None),
        (Some(Reset), Some(Fault::Fatal), false, 1, Some(0.0)),
    ];
    for (error, fault, is_kept, failures, score) in cases {
        for driver_classifies in [true, false] {
            let service = start(setup(&[A]).1).await;
            let (conn, half) = (get(&service).await, Score::new(0.5).unwrap());
            match driver_classifies {
                true => conn.release(error.as_ref(), half),
                false => conn.release_as(fault, half),
            }
            let a = host(&service, A);
            assert_eq!((a.requests, a.failures), (1, failures), "{fault:?}");
            assert_eq!(a.score.map(Score::value), score, "{fault:?}");
            assert_eq!(a.last_error.is_some(), driver_classifies && failures > 0);
            assert_eq!(cycle(&service).await == 0, is_kept, "{fault:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_connection_is_closed_unless_the_driver_calls_it_clean() {
    for (claims_clean, is_broken) in [(false, false), (true, false), (true, true)] {
        let service = start(setup(&[A]).1).await;
        let mut conn = get(&service).await;
        (conn.claims_clean, conn.is_broken) = (claims_clean, is_broken);
        drop(conn);
        let a = host(&service, A);
        assert_eq!((a.score, a.failures), (None, 0));
        assert_eq!(cycle(&service).await == 0, claims_clean && !is_broken);
    }
}

#[tokio::test(start_paused = true)]
async fn the_time_before_a_drop_is_only_a_lower_bound_on_latency() {
    let service = start(setup(&[A]).1).await;
    traffic(&service, 1, ms(20), secs(1)).await;
    let usual = host(&service, A).latency.unwrap();
    for _ in 0..20 {
        drop(get(&service).await);
    }
    assert!(host(&service, A).latency.unwrap() >= usual);
    for _ in 0..20 {
        let _conn = get(&service).await;
        sleep(ms(500)).await;
    }
    assert!(host(&service, A).latency.unwrap() > 10 * usual);
}

#[tokio::test(start_paused = true)]
async fn a_hung_host_loses_its_traffic_when_callers_time_out_from_outside() {
    let service = start(setup(&[A, B]).1).await;
    traffic(&service, 1, ms(5), secs(1)).await;
    let mut timeouts = 0;
    for _ in 0..1_000 {
        let request = async {
            let conn = get(&service).await;
            sleep(if conn.address().as_str() == A {
                secs(60)
            } else {
                ms(5)
            })
            .await;
            done(conn);
        };
        timeouts += usize::from(timeout(ms(100), request).await.is_err());
    }
    assert!((1..30).contains(&timeouts), "{timeouts}");
}

#[tokio::test(start_paused = true)]
async fn latency_leaves_out_the_wait_the_test_and_what_follows_the_answer() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Take(ms(200)));
    mock.on_test(A, Act::Take(ms(100)));
    let service = start(builder).await;
    for _ in 0..5 {
        let mut conn = get(&service).await;
        sleep(ms(10)).await;
        conn.answered();
        sleep(secs(1)).await;
        done(conn);
    }
    let latency = host(&service, A).latency.unwrap();
    assert!(latency.abs_diff(ms(10)) < ms(1), "{latency:?}");
}

#[tokio::test(start_paused = true)]
async fn a_detached_connection_is_the_callers_and_frees_its_place() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let detached = get(&service).await.detach();
    assert_eq!(host(&service, A).score, None);
    assert_ne!(cycle(&service).await, detached.id);
    assert_eq!(service.close().await.unreturned, 0);
    assert!(mock.is_open(detached.id) && !mock.lives()[detached.id].saw_close);
}

#[tokio::test(start_paused = true)]
async fn only_a_connection_that_was_lent_before_is_reused() {
    let service = start(setup(&[A]).1).await;
    let conn = get(&service).await;
    assert!(!conn.is_reused());
    done(conn);
    assert!(get(&service).await.is_reused());
}

#[tokio::test(start_paused = true)]
async fn an_error_that_retires_a_host_replaces_its_connections_once() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(4)).await;
    let mut held = hold(&service, 3).await;
    held.pop()
        .unwrap()
        .release(Some(&MockError::Demoted), Score::DOWN);
    done(held.pop().unwrap());
    settle().await;
    assert_eq!((0..4).filter(|&id| mock.is_open(id)).count(), 1);

    held.pop()
        .unwrap()
        .release(Some(&MockError::Demoted), Score::DOWN);
    settle().await;
    assert_eq!((mock.open(A), mock.dials(A)), (4, 8));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_the_driver_calls_a_backup_is_the_last_resort() {
    for (mock, builder) in setups(&[]) {
        mock.at(A, |server| server.is_backup = true);
        let service = start(builder.hosts(tiers(A, B))).await;
        assert_eq!(
            served_by(&traffic(&service, 3, ms(10), secs(1)).await, A),
            0
        );
        mock.kill(B);
        assert_eq!(get(&service).await.address().as_str(), A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backup_that_dials_first_is_not_lent_while_a_preferred_host_is_on_its_way() {
    for (mock, builder) in setups(&[A, B]) {
        mock.at(A, |server| server.is_backup = true);
        mock.on_dial(B, Act::Take(ms(20)));
        let service = builder.build().unwrap();
        assert_eq!(get(&service).await.address().as_str(), B);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_found_to_be_a_backup_by_the_borrow_test_is_passed_over() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder).await;
        traffic(&service, 3, ms(10), secs(1)).await;
        mock.at(A, |server| server.is_backup = true);
        assert_eq!(
            served_by(&traffic(&service, 3, ms(10), secs(1)).await, A),
            0
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_test_that_says_the_host_is_busy_sends_the_caller_elsewhere_and_keeps_the_connection() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder).await;
        mock.on_test(A, Act::Fail(MockError::Loading));
        let uses = traffic(&service, 1, ms(10), secs(5)).await;
        assert_eq!((served_by(&uses, B), mock.dials(A)), (uses.len(), 1));
        assert!(host(&service, A).failures > 0);
    }
}
