//! Everything ends.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_wait_ends_after_30_s_or_the_callers_own_timeout() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let _held = get(&service).await;
    let (got, waited) = timed(service.get_conn()).await;
    assert_eq!(got.unwrap_err().kind(), GetErrorKind::Timeout);
    assert_eq!(waited, secs(30));
    for limit in [ms(0), ms(1), ms(70), secs(100)] {
        let (got, waited) = timed(service.get_conn_with(&within(limit))).await;
        assert_eq!((got.unwrap_err().waited(), waited), (limit, limit));
    }
}

#[tokio::test(start_paused = true)]
async fn each_waiter_keeps_its_own_deadline() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let _held = get(&service).await;
    let mut waiters = Vec::new();
    for limit in [ms(900), ms(30), secs(40), ms(300)] {
        waiters.push((limit, caller_with(&service, within(limit)).await));
    }
    for (limit, waiter) in waiters {
        assert_eq!(waiter.await.unwrap().unwrap_err().waited(), limit);
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_timeout_overflows_nothing() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let held = get(&service).await;
    let waiter = caller_with(&service, within(Duration::MAX)).await;
    sleep(secs(100)).await;
    done(held);
    assert!(at_once(waiter).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_takes_a_ready_connection_of_any_host() {
    for (_, builder) in setups(&[A, B, C]) {
        let service = start(builder).await;
        let _held = (get_from(&service, A).await, get_from(&service, B).await);
        let (got, waited) = timed(service.get_conn_with(&within(ms(0)))).await;
        assert_eq!((got.unwrap().address().as_str(), waited), (C, ms(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn the_deadline_covers_dials_and_tests_together() {
    for (mock, builder) in setups(&[A, B, C]) {
        let service = start(builder.wait_timeout(ms(1_700))).await;
        for host in [A, B, C] {
            mock.freeze(host);
        }
        let (got, waited) = timed(service.get_conn()).await;
        assert_eq!(waited, ms(1_700));
        assert_eq!(got.unwrap_err().failures().len(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_beyond_max_waiters_is_refused_at_once() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1).max_waiters(2)).await;
    let held = get(&service).await;
    let (first, _second) = (caller(&service).await, caller(&service).await);
    let (got, waited) = timed(service.get_conn()).await;
    assert_eq!(got.unwrap_err().kind(), GetErrorKind::QueueFull);
    assert_eq!((waited, service.status().waiters), (ms(0), 2));

    done(held);
    let _conn = at_once(first).await.unwrap();
    assert!(!caller(&service).await.is_finished());
}

#[tokio::test(start_paused = true)]
async fn ten_thousand_callers_may_wait_by_default() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.max_conns(1)).await;
    let uses = traffic(&service, 10_005, ms(1), ms(1)).await;
    let refused = uses
        .iter()
        .filter(|one| one.host == Err(GetErrorKind::QueueFull));
    assert_eq!((served_by(&uses, A), refused.count()), (10_001, 4));
}

#[tokio::test(start_paused = true)]
async fn a_dial_is_cut_off_after_5_s() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Hang);
    let service = builder.build().unwrap();
    let (got, waited) = timed(service.get_conn()).await;
    let error = got.unwrap_err();
    assert_eq!((error.kind(), waited), (GetErrorKind::Unreachable, secs(5)));
    assert!(error.failures()[0].is_timeout());
}

#[tokio::test(start_paused = true)]
async fn siblings_of_a_connection_that_hangs_cost_one_test_timeout_in_all() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(10)).await;
    mock.spoil(A, Act::Hang);
    let (held, waited) = timed(hold(&service, 10)).await;
    assert_eq!(waited, secs(1));
    assert!(held.iter().all(|conn| conn.id >= 10));
}

#[tokio::test(start_paused = true)]
async fn siblings_that_hang_do_not_fail_impatient_callers_one_by_one() {
    for cancels in [false, true] {
        let (mock, builder) = setup(&[A]);
        let service = start(builder.prespawn_conns(10)).await;
        mock.spoil(A, Act::Hang);
        let mut failures = 0;
        for _ in 0..10 {
            let conn = match cancels {
                true => timeout(ms(50), get(&service)).await.ok(),
                false => service.get_conn_with(&within(ms(50))).await.ok(),
            };
            failures += usize::from(conn.map(done).is_none());
        }
        assert_eq!(failures, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn siblings_of_a_connection_that_fails_its_test_cost_the_caller_nothing() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(10)).await;
    mock.spoil(A, Act::Fail(MockError::Reset));
    let (held, waited) = timed(hold(&service, 10)).await;
    assert!(held.iter().all(|conn| conn.id >= 10));
    assert_eq!(waited, ms(0));
    assert_unblamed(&service, A);
}

#[tokio::test(start_paused = true)]
async fn without_borrow_tests_the_first_failure_gets_the_siblings_checked() {
    // A test that is blind to the fault can cost one failure more.
    for (test, most) in [(Act::Fail(MockError::Reset), 1), (Act::Pass, 2)] {
        let (mock, builder) = setup(&[A]);
        let service = start(builder.prespawn_conns(10).test_on_borrow(false)).await;
        mock.spoil(A, test);
        let mut failures = 0;
        for _ in 0..30 {
            let conn = get(&service).await;
            let error = (conn.id < 10).then_some(MockError::Reset);
            failures += usize::from(error.is_some());
            conn.release(error.as_ref(), Score::UP);
            settle().await;
        }
        assert!((1..=most).contains(&failures), "{test:?}: {failures}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_fails_every_test_ends_the_borrow_after_get_attempts() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.get_attempts(4)).await;
    mock.on_test(A, Act::Fail(MockError::Loading));
    let error = service.get_conn().await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::Unreachable);
    assert_eq!(error.failures()[0].error(), Some(&MockError::Loading));
    assert_eq!(mock.at(A, |server| server.tests.len()), 4);
}

#[tokio::test(start_paused = true)]
async fn a_close_that_hangs_gives_up_its_place_after_the_test_timeout() {
    let (mock, builder) = setup(&[A]);
    mock.at(A, |server| server.close = Act::Hang);
    let service = start(builder.max_conns(1).test_timeout(ms(400))).await;
    drop(get(&service).await);
    let (_conn, waited) = timed(get(&service)).await;
    assert_eq!((waited, mock.at(A, |server| server.peak)), (ms(400), 1));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_failed_a_test_gets_another_chance_while_the_rest_are_full() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder.max_conns(1)).await;
        let _held = get_from(&service, A).await;
        mock.spoil(B, Act::Hang);
        let (conn, waited) = timed(get(&service)).await;
        assert_eq!((conn.address().as_str(), waited), (B, ms(1_250)));
    }
}
