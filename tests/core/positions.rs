//! Borrows with a token, through a driver of the user's own.

use banditpool::driver::Position;

use crate::support::*;

const PRIMARY: &str = C;
const TOKEN: Position = Position::new(1, 1, 10);

/// The replicas A and B are behind the token, and each host has one connection.
async fn cluster(mock: &Mock, builder: ServiceBuilder<Mock>) -> Service<Mock> {
    mock.at(PRIMARY, |server| {
        server.is_backup = true;
        server.replayed = 10;
    });
    start(builder.max_conns(1)).await
}

fn catch_up_after(mock: &Mock, host: &'static str, delay: Duration) {
    let mock = mock.clone();
    tokio::spawn(async move {
        sleep(delay).await;
        mock.at(host, |server| server.replayed = 10);
    });
}

/// What may be wrong with a host, none of which may keep a caller from the others.
#[derive(Clone, Copy, Debug)]
enum Trouble {
    None,
    Full,
    Dead,
    Frozen,
    FailsQuestions,
}

const TROUBLES: [Trouble; 5] = [
    Trouble::None,
    Trouble::Full,
    Trouble::Dead,
    Trouble::Frozen,
    Trouble::FailsQuestions,
];

impl Trouble {
    /// Gives the connection that keeps the host full.
    async fn strike(self, service: &Service<Mock>, host: &str) -> Option<Conn<Mock>> {
        let mock = service.driver();
        match self {
            Self::None => {}
            Self::Full => return Some(get_from(service, host).await),
            Self::Dead => mock.kill(host),
            Self::Frozen => mock.freeze(host),
            Self::FailsQuestions => {
                mock.at(host, |server| server.question = Act::Fail(MockError::Reset));
            }
        }
        None
    }

    /// A caller's first borrow gives a silent host some time, as any borrow does.
    fn delay(self) -> Duration {
        ms(if matches!(self, Self::Frozen) { 400 } else { 0 })
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_catches_up_is_used_whatever_ails_the_other() {
    for trouble in TROUBLES {
        for (mock, builder) in setups(&[A, B, PRIMARY]) {
            let service = cluster(&mock, builder.wait_for_hosts(true)).await;
            let _held = trouble.strike(&service, B).await;
            catch_up_after(&mock, A, ms(10));
            let (conn, waited) = timed(service.get_conn_after(TOKEN)).await;
            assert_eq!(conn.unwrap().host(), A, "{trouble:?}");
            assert!(waited <= ms(26) + trouble.delay(), "{trouble:?} {waited:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_primary_is_used_after_fifty_milliseconds_whatever_ails_a_replica() {
    for trouble in TROUBLES {
        for (mock, builder) in setups(&[A, B, PRIMARY]) {
            let service = cluster(&mock, builder.wait_for_hosts(true)).await;
            let _held = trouble.strike(&service, B).await;
            let (conn, waited) = timed(service.get_conn_after(TOKEN)).await;
            assert_eq!(conn.unwrap().host(), PRIMARY, "{trouble:?}");
            let expected = ms(50)..=ms(51) + trouble.delay();
            assert!(expected.contains(&waited), "{trouble:?} {waited:?}");
            assert_unblamed(&service, A);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_is_late_is_used_if_the_primary_cannot_be() {
    for trouble in &TROUBLES[1..] {
        for (mock, builder) in setups(&[A, PRIMARY]) {
            let service = cluster(&mock, builder.wait_for_hosts(true)).await;
            let _held = trouble.strike(&service, PRIMARY).await;
            catch_up_after(&mock, A, ms(200));
            let (conn, waited) = timed(service.get_conn_after(TOKEN)).await;
            assert_eq!(conn.unwrap().host(), A, "{trouble:?}");
            assert!(waited <= ms(300), "{trouble:?} {waited:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_primary_is_waited_for_when_no_replica_catches_up() {
    let (mock, builder) = setup(&[A, PRIMARY]);
    let service = cluster(&mock, builder).await;
    let held = get_from(&service, PRIMARY).await;
    let give_back = async {
        sleep(secs(5)).await;
        done(held);
    };
    let (conn, ()) = tokio::join!(service.get_conn_after(TOKEN), give_back);
    assert_eq!(conn.unwrap().host(), PRIMARY);
}

#[tokio::test(start_paused = true)]
async fn a_primary_that_failed_to_answer_is_asked_again() {
    for (mended_after, is_in_time) in [(ms(60), true), (ms(150), true), (secs(5), false)] {
        let (mock, builder) = setup(&[A, PRIMARY]);
        let service = cluster(&mock, builder).await;
        mock.at(PRIMARY, |it| it.question = Act::Fail(MockError::Reset));
        let mend = async {
            sleep(mended_after).await;
            mock.at(PRIMARY, |it| it.question = Act::Pass);
        };
        let ((conn, waited), ()) = tokio::join!(timed(service.get_conn_after(TOKEN)), mend);
        assert_eq!(conn.is_ok(), is_in_time, "{mended_after:?}");
        assert!(waited <= secs(1), "{mended_after:?} {waited:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_primary_the_search_ends_after_a_second_or_at_the_wait_timeout() {
    for (wait_timeout, expected) in [(secs(30), secs(1)), (ms(200), ms(200))] {
        let (mock, builder) = setup(&[A, B]);
        let service = cluster(&mock, builder.wait_timeout(wait_timeout)).await;
        mock.at(B, |server| server.question = Act::Fail(MockError::Loading));
        let (error, waited) = timed(service.get_conn_after(TOKEN)).await;
        let error = error.unwrap_err();
        assert_eq!((error.kind(), waited), (GetErrorKind::Behind, expected));
        assert!(error.to_string().contains("still loading"), "{error}");
        assert_unblamed(&service, A);
    }
}

#[tokio::test(start_paused = true)]
async fn a_question_that_hangs_is_given_up_at_the_test_timeout() {
    let (mock, builder) = setup(&[A, PRIMARY]);
    let service = cluster(&mock, builder).await;
    mock.at(A, |server| server.question = Act::Hang);
    let (conn, waited) = timed(service.get_conn_after(TOKEN)).await;
    assert_eq!((conn.unwrap().host(), waited), (PRIMARY, secs(1)));
}
