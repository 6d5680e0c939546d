//! A server that takes no more work is full, and not broken.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn callers_wait_for_the_connections_that_a_full_server_allows() {
    for (mock, builder) in setups(&[]) {
        mock.at(A, |server| server.slots = Some(5));
        let service = start(builder.hosts(tiers(A, B))).await;
        let uses = traffic(&service, 10, secs(3), ms(1)).await;
        assert_eq!((served_by(&uses, A), longest_wait(&uses)), (10, secs(3)));
        assert!(mock.dials(A) < 25, "{}", mock.dials(A));
        assert_unblamed(&service, A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_with_no_slot_for_us_is_waited_for_and_named_in_the_timeout() {
    let (mock, builder) = setup(&[A]);
    mock.at(A, |server| server.slots = Some(0));
    let service = start(builder).await;
    let (got, waited) = timed(service.get_conn()).await;
    let error = got.unwrap_err();
    assert_eq!((error.kind(), waited), (GetErrorKind::Timeout, secs(30)));
    assert_eq!(error.failures()[0].error(), Some(&MockError::Full));
    assert!((30..50).contains(&mock.dials(A)), "{}", mock.dials(A));

    let waiter = caller(&service).await;
    mock.at(A, |server| server.slots = None);
    sleep(secs(1)).await;
    assert!(at_once(waiter).await.is_ok());
    assert_unblamed(&service, A);
}

#[tokio::test(start_paused = true)]
async fn a_pooler_that_holds_tests_and_dials_for_a_while_fails_no_caller() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(5)).await;
    mock.spoil(A, Act::Fail(MockError::Full));
    mock.on_dial(A, Act::Fail(MockError::Full));
    let resume = async {
        sleep(secs(9)).await;
        mock.on_dial(A, Act::Pass);
    };
    let (uses, ()) = tokio::join!(traffic(&service, 20, ms(10), ms(1)), resume);
    assert_all_served(&uses);
    assert_unblamed(&service, A);
}
