//! Nothing is left behind.

use banditpool::ConfigError;

use crate::support::*;

fn tasks() -> usize {
    tokio::runtime::Handle::current()
        .metrics()
        .num_alive_tasks()
}

#[tokio::test(start_paused = true)]
async fn closing_ends_connections_in_every_state_and_wakes_the_waiter() {
    let (mock, builder) = setup(&[A, B, C, D]);
    mock.on_dial(D, Act::Hang);
    let service = start(builder.max_conns(1)).await;
    let (lent, returning) = (get_from(&service, B).await, get_from(&service, C).await);
    let waiter = caller_with(&service, GetOptions::new().avoid(A.parse().unwrap())).await;

    let ((report, took), ()) = tokio::join!(biased; timed(service.close()), async {
        done(returning);
        let error = at_once(waiter).await.unwrap_err();
        assert_eq!(error.kind(), GetErrorKind::Closed);
        sleep(secs(3)).await;
        assert_eq!(mock.total(), 1);
        done(lent);
    });
    assert_eq!((report.unreturned, took, mock.total()), (0, secs(3), 0));
    assert!(mock.lives().iter().all(|life| life.saw_close));
    settle().await;
    assert_eq!(tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn closing_wakes_a_caller_whose_test_hangs() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.test_timeout(secs(20))).await;
    mock.freeze(A);
    let tester = caller(&service).await;
    let (report, took) = timed(service.close()).await;
    assert_eq!((report.unreturned, took), (0, ms(0)));
    assert_eq!(
        at_once(tester).await.unwrap_err().kind(),
        GetErrorKind::Closed
    );
}

#[tokio::test(start_paused = true)]
async fn a_holder_who_never_returns_is_reported_after_30_s() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(3)).await;
    let held = get(&service).await;
    let (report, took) = timed(service.close()).await;
    assert_eq!((report.unreturned, took, mock.total()), (1, secs(30), 1));
    done(held);
    settle().await;
    assert_eq!((mock.total(), tasks()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn closing_waits_for_a_connection_of_a_removed_host() {
    let (_, builder) = setup(&[A]);
    let service = start(builder.close_deadline(secs(2))).await;
    let _held = get(&service).await;
    service.remove(A);
    let (report, took) = timed(service.close()).await;
    assert_eq!((report.unreturned, took), (1, secs(2)));
}

#[tokio::test(start_paused = true)]
async fn the_drivers_slow_closes_run_side_by_side() {
    let (mock, builder) = setup(&[A]);
    mock.at(A, |server| server.close = Act::Take(ms(300)));
    let service = start(builder.prespawn_conns(20)).await;
    let (report, took) = timed(service.close()).await;
    assert_eq!((report.unreturned, took, mock.total()), (0, ms(300), 0));
}

#[tokio::test(start_paused = true)]
async fn a_borrow_that_races_the_close_gets_a_connection_or_the_error() {
    let mut kinds = Vec::new();
    for turns in 0..8 {
        let (mock, builder) = setup(&[A]);
        let service = builder.build().unwrap();
        let (got, report) = tokio::join!(async { service.get_conn().await.map(done) }, async {
            for _ in 0..turns {
                tokio::task::yield_now().await;
            }
            service.close().await
        });
        assert_eq!((report.unreturned, mock.total()), (0, 0));
        kinds.push(got.map_err(|error| error.kind()));
    }
    kinds.dedup();
    assert_eq!(kinds, [Err(GetErrorKind::Closed), Ok(())]);
}

#[tokio::test(start_paused = true)]
async fn every_method_answers_at_once_after_a_close() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder).await;
    let (began, mut events) = (Instant::now(), service.subscribe());
    let (first, second) = tokio::join!(service.close(), service.close());
    assert_eq!([first, second], [service.close().await; 2]);
    assert_eq!(
        service.get_conn().await.unwrap_err().kind(),
        GetErrorKind::Closed
    );
    assert_eq!(
        service.ready().await.unwrap_err().kind(),
        GetErrorKind::Closed
    );
    assert_eq!(service.add(B), Err(ConfigError::Closed));
    assert_eq!(service.set_hosts([B]), Err(ConfigError::Closed));
    assert!(!service.remove(A) && service.status().is_closed);
    service.set_max_conns(5).unwrap();
    service.retire_conns();
    service.reset();
    service.force_close();
    while events.next().await.is_some() {}
    assert_eq!(service.subscribe().next().await, None);
    assert_eq!(began.elapsed(), ms(0));
    sleep(secs(60)).await;
    assert_eq!((mock.dials(A), mock.dials(B)), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_close_goes_on_draining() {
    let (mock, builder) = setup(&[A]);
    let service = start(builder.prespawn_conns(2)).await;
    let held = get(&service).await;
    assert!(timeout(ms(10), service.close()).await.is_err());
    assert!(service.get_conn().await.is_err());
    done(held);
    settle().await;
    assert_eq!(mock.total(), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_ends_every_task_and_frees_the_driver() {
    let (mock, builder) = setup(&[A, B, C, D, E]);
    mock.on_dial(B, Act::Hang);
    mock.on_dial(C, REFUSE);
    mock.on_test(D, Act::Hang);
    let service = start(builder.test_interval(ms(100))).await;
    service.remove(E);
    sleep(ms(500)).await;
    let clone = service.clone();
    drop(service);
    done(get_from(&clone, A).await);
    assert!(tasks() >= 3);

    drop(clone);
    settle().await;
    assert_eq!((tasks(), mock.total(), mock.handles()), (0, 0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_lent_connection_outlives_the_last_handle() {
    let (mock, builder) = setup(&[A]);
    let conn = get(&start(builder.prespawn_conns(3)).await).await;
    settle().await;
    assert_eq!((tasks(), mock.total()), (0, 1));
    done(conn);
    settle().await;
    assert_eq!((tasks(), mock.total(), mock.handles()), (0, 0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_build_that_fails_starts_nothing() {
    let (mock, builder) = setup(&[A, B, C]);
    assert!(builder.max_hosts(2).build().is_err());
    settle().await;
    assert_eq!((tasks(), mock.dials(A), mock.handles()), (0, 0, 1));
}
