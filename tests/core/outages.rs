//! `wait_for_hosts`: callers wait through a restart or a promotion.

use banditpool::CallOptions;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_caller_waits_for_a_host_that_fails_its_tests_while_it_loads() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.wait_for_hosts(true)).await;
    mock.on_test(A, Act::Fail(MockError::Loading));
    let waiter = caller(&service).await;
    sleep(secs(5)).await;
    assert!(mock.at(A, |server| server.tests.len()) < 70);
    mock.on_test(A, Act::Pass);
    sleep(ms(250)).await;
    assert!(at_once(waiter).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_caller_waits_for_a_host_to_be_added() {
    let service = start(setup(&[]).1.wait_for_hosts(true)).await;
    let waiter = caller(&service).await;
    sleep(secs(5)).await;
    service.add(A).unwrap();
    assert!(at_once(waiter).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn the_wait_ends_at_the_callers_deadline_with_the_hosts_error() {
    let (mock, builder) = setup(&[A]);
    mock.kill(A);
    let service = start(builder.wait_for_hosts(true)).await;
    let (got, waited) = timed(service.get_conn_with(&within(ms(3_100)))).await;
    let error = got.unwrap_err();
    assert_eq!(
        (error.kind(), waited),
        (GetErrorKind::Unreachable, ms(3_100))
    );
    assert_eq!(error.failures()[0].error(), Some(&MockError::Refused));
}

#[tokio::test(start_paused = true)]
async fn a_permanent_error_on_every_host_still_fails_at_once() {
    let (mock, builder) = setup(&[A, B]);
    mock.on_dial(A, Act::Fail(MockError::WrongPassword));
    mock.on_dial(B, Act::Fail(MockError::BadCertificate));
    let service = start(builder.wait_for_hosts(true)).await;
    let (got, waited) = timed(service.get_conn()).await;
    assert_eq!(
        (got.unwrap_err().kind(), waited),
        (GetErrorKind::Unreachable, ms(0))
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_goes_back_to_the_only_host_that_works() {
    let (mock, builder) = setup(&[A, B]);
    mock.kill(B);
    let service = start(builder.wait_for_hosts(true)).await;
    sleep(secs(1)).await;
    let options = CallOptions::new().idempotent();
    let call = service.call_with(&options, async |conn| match conn.id {
        0 => Err(MockError::Reset),
        _ => Ok(()),
    });
    let (result, took) = timed(call).await;
    assert!(
        result.is_ok() && took < secs(1),
        "{result:?} after {took:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn stale_connections_that_come_back_one_by_one_use_up_no_attempts() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.max_conns(6)).await;
    let held = hold(&service, 6).await;
    mock.spoil(A, Act::Fail(MockError::HungUp));
    mock.on_dial(A, Act::Take(ms(60)));
    let waiter = caller(&service).await;
    for conn in held {
        done(conn);
        settle().await;
    }
    assert!(waiter.await.unwrap().unwrap().id >= 6);
}
