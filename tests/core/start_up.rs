//! Waiting for the first connection with `ready`.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn ready_ends_with_the_first_connection_to_any_host() {
    for prespawn in [0, 1] {
        let (mock, builder) = setup(&[A, B, C]);
        mock.on_dial(A, Act::Hang);
        mock.on_dial(B, REFUSE);
        mock.on_dial(C, Act::Take(ms(80)));
        let service = builder.prespawn_conns(prespawn).build().unwrap();
        let (ready, waited) = timed(service.ready()).await;
        assert_eq!((ready.is_ok(), waited), (true, ms(80)));
        assert_eq!((host(&service, C).idle, host(&service, C).requests), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn ready_outwaits_a_server_that_is_still_starting() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, REFUSE);
    let service = builder.build().unwrap();
    let ((ready, waited), ()) = tokio::join!(timed(service.ready()), async {
        sleep(secs(20)).await;
        mock.on_dial(A, Act::Pass);
    });
    assert!(ready.is_ok() && waited <= ms(20_500), "{waited:?}");
}

#[tokio::test(start_paused = true)]
async fn ready_gives_up_at_the_wait_timeout_or_at_once_for_a_wrong_password() {
    for (cause, wait) in [
        (MockError::Refused, secs(30)),
        (MockError::WrongPassword, ms(0)),
    ] {
        let (mock, builder) = setup(&[A]);
        mock.on_dial(A, Act::Fail(cause));
        let error = builder.build().unwrap().ready().await.unwrap_err();
        assert_eq!(
            (error.kind(), error.waited()),
            (GetErrorKind::Unreachable, wait)
        );
        assert_eq!(error.failures()[0].error(), Some(&cause));
    }
}

#[tokio::test(start_paused = true)]
async fn ready_waits_for_a_first_host_and_ends_with_a_close() {
    for closes in [false, true] {
        let service = start(setup(&[]).1).await;
        let ((ready, waited), ()) = tokio::join!(timed(service.ready()), async {
            sleep(ms(1_100)).await;
            match closes {
                true => service.force_close(),
                false => service.add(A).unwrap(),
            }
        });
        let kind = ready.err().map(|error| error.kind());
        assert_eq!(
            (kind, waited),
            (closes.then_some(GetErrorKind::Closed), ms(1_100))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn ready_dials_again_once_a_permanent_error_may_have_been_mended() {
    let (mock, builder) = setup(&[A]);
    mock.on_dial(A, Act::Fail(MockError::WrongPassword));
    let service = start(builder).await;
    assert!(service.ready().await.is_err());
    mock.on_dial(A, Act::Take(ms(10)));
    service.retire_conns();
    service.ready().await.unwrap();
}
