//! A service whose runtime stands still, or has gone, says so.

use tokio::runtime::{Builder, Runtime};

use crate::support::*;

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

#[test]
fn a_borrow_from_another_runtime_ends_and_names_the_one_that_is_not_run() {
    for was_ever_run in [false, true] {
        let (home, (_, builder)) = (runtime(), setup(&[A]));
        let service = home.block_on(async {
            let service = builder.prespawn_conns(0).build().unwrap();
            if was_ever_run {
                settle().await;
            }
            service
        });
        let borrow = || async { timeout(secs(30), service.get_conn_with(&within(ms(200)))).await };
        let (first, second) = runtime().block_on(async { tokio::join!(borrow(), borrow()) });
        for got in [first, second] {
            let error = got.expect("the borrow outlasts its timeout").unwrap_err();
            assert_eq!(error.kind(), GetErrorKind::Timeout);
            assert!(error.to_string().contains("is not being run"), "{error}");
        }
    }
}

#[test]
fn a_service_says_that_its_runtime_has_gone_unless_it_was_closed_first() {
    for is_closed in [false, true] {
        let (home, (_, builder)) = (runtime(), setup(&[A]));
        let service = home.block_on(start(builder));
        if is_closed {
            service.force_close();
        }
        drop(home);
        let error = runtime().block_on(service.get_conn()).unwrap_err();
        assert_eq!(error.kind(), GetErrorKind::Closed);
        assert_eq!(
            error.to_string().contains("has shut down"),
            !is_closed,
            "{error}"
        );
    }
}
