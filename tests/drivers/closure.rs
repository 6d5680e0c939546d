//! A driver made of a closure.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use banditpool::driver::FnDriver;
use banditpool::{Fault, Service};

/// Numbers its connections from 1, and cannot reach `down:1`.
fn numbering() -> FnDriver<u32, io::Error> {
    let count = AtomicU32::new(0);
    FnDriver::new(move |address| {
        std::future::ready(match address.as_str() {
            "down:1" => Err(ErrorKind::ConnectionRefused.into()),
            _ => Ok(count.fetch_add(1, SeqCst) + 1),
        })
    })
}

fn service(driver: FnDriver<u32, io::Error>) -> Service<FnDriver<u32, io::Error>> {
    let builder = Service::builder("numbers", driver).hosts(["down:1", "up:1"]);
    builder.max_conns(1).seed(7).build().unwrap()
}

async fn number(service: &Service<FnDriver<u32, io::Error>>) -> u32 {
    service.call(async |conn| Ok(*conn)).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn connections_are_pooled_and_a_dropped_one_is_closed() {
    let service = service(numbering());
    assert_eq!([number(&service).await, number(&service).await], [1, 1]);
    drop(service.get_conn().await.unwrap());
    assert_eq!(number(&service).await, 2);
}

#[tokio::test(start_paused = true)]
async fn the_classifier_says_which_errors_keep_the_connection() {
    let service = service(numbering().classifier(|error| match error.kind() {
        ErrorKind::InvalidInput => Fault::Request,
        _ => Fault::Fatal,
    }));
    for (kind, next) in [(ErrorKind::InvalidInput, 1), (ErrorKind::BrokenPipe, 2)] {
        let failed = service.call(async |_| Err::<(), _>(kind.into())).await;
        assert!(failed.is_err());
        assert_eq!(number(&service).await, next);
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_fails_the_test_is_replaced() {
    let service = service(numbering().test(|_, idle| {
        Box::pin(async move {
            match idle.as_secs() {
                0 => Ok(()),
                _ => Err(ErrorKind::BrokenPipe.into()),
            }
        })
    }));
    assert_eq!([number(&service).await, number(&service).await], [1, 1]);
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!([number(&service).await, number(&service).await], [2, 2]);
}
