//! `run`: a closure with the user's own error type.

use std::error::Error;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use banditpool::select::First;
use banditpool::{CallError, CallOptions, Pool};

use crate::support::*;

/// It is no `std::error::Error`, as is usual in a web handler.
#[derive(Debug)]
enum AppError {
    Pool(CallError<MockError>),
    Db(MockError),
    NotFound,
}

impl From<CallError<MockError>> for AppError {
    fn from(error: CallError<MockError>) -> Self {
        Self::Pool(error)
    }
}

impl From<MockError> for AppError {
    fn from(error: MockError) -> Self {
        Self::Db(error)
    }
}

async fn in_order() -> (Mock, Service<Mock>) {
    let (mock, builder) = setup(&[A, B]);
    (mock, start(builder.selecter(First::new())).await)
}

fn reply(host: &str) -> Result<(), MockError> {
    (host != A).then_some(()).ok_or(MockError::Loading)
}

#[tokio::test(start_paused = true)]
async fn a_failing_host_is_left_whether_or_not_the_driver_or_the_error_type_tells() {
    for way in ["evidence", "box", "neither"] {
        let (_, service) = in_order().await;
        let mut failures = 0;
        for _ in 0..400 {
            let is_ok = match way {
                "evidence" => (service.run(async |c| Ok::<_, AppError>(c.query(reply(c.host()))?)))
                    .await
                    .is_ok(),
                "box" => (service.run(async |c| Ok::<_, Box<dyn Error>>(reply(c.host())?)))
                    .await
                    .is_ok(),
                _ => (service.run(async |c| Ok::<_, AppError>(reply(c.host())?)))
                    .await
                    .is_ok(),
            };
            failures += usize::from(!is_ok);
            sleep(ms(10)).await;
        }
        assert!((5..=20).contains(&failures), "{way}: {failures}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_of_the_callers_own_blames_no_host_keeps_the_connection_and_is_not_retried() {
    let ((mock, service), runs) = (in_order().await, AtomicUsize::new(0));
    let options = CallOptions::new().idempotent();
    for _ in 0..100 {
        let result: Result<(), _> = service
            .run_with(&options, async |conn| {
                runs.fetch_add(1, Relaxed);
                conn.query(Ok(()))?;
                Err(AppError::NotFound)
            })
            .await;
        assert!(matches!(result, Err(AppError::NotFound)));
    }
    assert_eq!(
        (runs.into_inner(), mock.dials(A), host(&service, B).requests),
        (100, 1, 0)
    );
    assert_unblamed(&service, A);
}

#[tokio::test(start_paused = true)]
async fn a_wrapped_error_of_the_drivers_is_retried_only_if_the_options_allow() {
    let (_, service) = in_order().await;
    let task = tokio::spawn(async move {
        let query = async |conn: &mut MockConn| {
            conn.query(reply(conn.host()))?;
            Ok::<_, AppError>(conn.host().to_owned())
        };
        let options = CallOptions::new().idempotent();
        let once = service.run_once_with(&options, query).await;
        assert!(matches!(once, Err(AppError::Db(MockError::Loading))));
        service.run_with(&options, query).await.unwrap()
    });
    assert_eq!(task.await.unwrap(), B);
}

#[tokio::test(start_paused = true)]
async fn wait_timeout_bounds_only_the_wait_of_a_run_and_call_timeout_all_of_it() {
    let slow = async |_: &mut MockConn| {
        sleep(secs(3)).await;
        Ok(())
    };
    let run = async |pool: &Pool<Mock>| pool.run(async |c| Ok::<_, AppError>(slow(c).await?)).await;
    let builder = || {
        Pool::builder(A, Mock::new())
            .max_conns(1)
            .wait_timeout(secs(2))
    };

    let pool = builder().build().unwrap();
    let (first, (second, waited)) = tokio::join!(biased; run(&pool), timed(run(&pool)));
    assert!(first.is_ok() && waited == secs(2));
    assert!(matches!(second, Err(AppError::Pool(CallError::NoConn(_)))));
    assert!(matches!(
        pool.call(slow).await,
        Err(CallError::TimedOut { .. })
    ));

    let pool = builder().call_timeout(secs(5)).build().unwrap();
    let (first, (second, waited)) = tokio::join!(biased; pool.call(slow), timed(pool.call(slow)));
    assert!(first.is_ok() && second.is_err() && waited == secs(2));

    let pool = builder().call_timeout(secs(1)).build().unwrap();
    let (result, took) = timed(run(&pool)).await;
    assert!(matches!(result, Err(AppError::Pool(CallError::TimedOut { .. }))) && took == secs(1));
}

#[tokio::test(start_paused = true)]
async fn a_closure_that_runs_once_need_not_be_clone() {
    let (_, service) = in_order().await;
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let options = CallOptions::new().timeout(secs(1));
    let send =
        async move |conn: &mut MockConn| sender.send(conn.id).map_err(|_| AppError::NotFound);
    service.run_once_with(&options, send).await.unwrap();
    assert!(receiver.await.is_ok());
}

#[test]
fn users_can_make_each_error_for_their_own_tests() {
    let get = GetError::<MockError>::new("shop", GetErrorKind::QueueFull);
    assert_eq!(
        (get.service(), get.kind()),
        ("shop", GetErrorKind::QueueFull)
    );
    assert!(!CallError::from(get).may_have_arrived());
    let failed = CallError::failed(A.parse().unwrap(), MockError::Reset, Fault::Fatal);
    assert_eq!(failed.error(), Some(&MockError::Reset));
    assert!(CallError::<MockError>::timed_out(A.parse().unwrap(), secs(1)).may_have_arrived());
}
