//! Full is not the same as hung.

use crate::support::*;

/// A with all four of its connections lent, and B behind it.
async fn full_primary(builder: ServiceBuilder<Mock>) -> (Service<Mock>, Vec<Conn<Mock>>) {
    let service = start(builder.hosts(tiers(A, B)).max_conns(4)).await;
    let held = hold(&service, 4).await;
    (service, held)
}

#[tokio::test(start_paused = true)]
async fn callers_leave_a_host_that_hangs_with_every_connection_lent() {
    for (mock, builder) in setups(&[]) {
        let (service, _held) = full_primary(builder).await;
        mock.freeze(A);
        let (conn, waited) = timed(get(&service)).await;
        assert_eq!(conn.host(), B);
        assert!(waited <= secs(7), "{waited:?}");
        let status = host(&service, A);
        assert_eq!(status.state, HostState::Unreachable);
        assert!(status.reason.unwrap().contains("lent and silent"));
    }
}

#[tokio::test(start_paused = true)]
async fn so_do_callers_who_are_never_waiting_when_the_pool_looks() {
    let (mock, builder) = setup(&[]);
    let (service, _held) = full_primary(builder).await;
    mock.freeze(A);
    let began = Instant::now();
    sleep(ms(500)).await;
    while service.get_conn_with(&within(ms(20))).await.is_err() {
        assert!(began.elapsed() < secs(8));
        sleep(ms(980)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_answers_its_check_is_only_busy() {
    let answers = [
        Act::Pass,
        Act::Take(secs(3)),
        Act::Fail(MockError::Full),
        Act::Fail(MockError::WrongPassword),
    ];
    for answer in answers {
        let (mock, builder) = setup(&[]);
        let (service, mut held) = full_primary(builder).await;
        mock.on_dial(A, answer);
        let waiter = caller(&service).await;
        sleep(secs(20)).await;
        assert!(!waiter.is_finished(), "{answer:?}");
        assert_unblamed(&service, A);
        assert!((5..=14).contains(&mock.dials(A)), "{}", mock.dials(A));
        assert!(mock.at(A, |server| server.peak) <= 5);
        done(held.pop().unwrap());
        assert_eq!(at_once(waiter).await.unwrap().host(), A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_host_is_not_checked_while_no_one_waits_or_while_it_answers() {
    let (mock, builder) = setup(&[]);
    let (service, held) = full_primary(builder).await;
    sleep(secs(20)).await;
    all_done(held);
    assert_all_served(&traffic(&service, 12, ms(900), secs(20)).await);
    assert_eq!(mock.dials(A), 4);
}

#[tokio::test(start_paused = true)]
async fn a_borrowers_answer_outweighs_a_check_that_fails() {
    let (mock, builder) = setup(&[]);
    let (service, mut held) = full_primary(builder).await;
    mock.on_dial(A, Act::Hang);
    let (first, second) = (caller(&service).await, caller(&service).await);
    sleep(secs(4)).await;
    done(held.pop().unwrap());
    let _conn = at_once(first).await.unwrap();
    sleep(secs(5)).await;
    assert!(!second.is_finished());
    assert_unblamed(&service, A);
}

/// A frozen server's kernel still sends the replies that it has.
#[tokio::test(start_paused = true)]
async fn a_hung_host_is_left_within_seven_seconds_of_its_last_answer() {
    for answered_after in (100..6_000).step_by(400) {
        let (mock, builder) = setup(&[]);
        let (service, mut held) = full_primary(builder).await;
        mock.on_dial(A, Act::Hang);
        let (first, second) = (caller(&service).await, caller(&service).await);
        sleep(ms(answered_after)).await;
        done(held.pop().unwrap());
        let _conn = at_once(first).await.unwrap();
        let (conn, waited) = timed(second).await;
        assert_eq!(conn.unwrap().unwrap().host(), B);
        assert!(waited <= secs(7), "{answered_after}: {waited:?}");
        assert!(mock.at(A, |server| server.peak) <= 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_host_comes_back_though_its_connections_are_still_lent() {
    let (mock, builder) = setup(&[]);
    let (service, _held) = full_primary(builder).await;
    mock.on_dial(A, Act::Hang);
    done(get(&service).await);
    sleep(secs(60)).await;
    assert_eq!(host(&service, A).state, HostState::Unreachable);
    mock.on_dial(A, Act::Pass);
    sleep(secs(8)).await;
    assert_eq!(host(&service, A).state, HostState::Up);
}

#[tokio::test(start_paused = true)]
async fn a_hung_host_that_holds_every_place_under_the_cap_leaves_one_more_while_it_hangs() {
    for (mock, builder) in setups(&[]) {
        let builder = builder.hosts(tiers(A, B)).max_total_conns(4);
        let service = start(builder.prespawn_conns(0).wait_for_hosts(true)).await;
        let held = hold(&service, 4).await;
        mock.freeze(A);
        let (conn, waited) = timed(get(&service)).await;
        assert_eq!(conn.host(), B);
        assert!(waited <= secs(8), "{waited:?}");
        done(conn);
        assert_all_served(&traffic(&service, 3, ms(10), secs(20)).await);
        assert_eq!(mock.at(B, |server| server.peak), 1);

        mock.on_dial(A, Act::Pass);
        mock.spoil(A, Act::Pass);
        all_done(held);
        assert_all_served(&traffic(&service, 8, ms(10), secs(2)).await);
        assert_eq!(service.status().conns, 4);
    }
}
