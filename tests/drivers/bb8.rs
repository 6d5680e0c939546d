//! The adapter for bb8's managers.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use banditpool::driver::bb8::Bb8Driver;
use banditpool::{Fault, Score, Service};

#[derive(Default)]
struct Link {
    number: u32,
    is_broken: bool,
    is_invalid: bool,
}

struct Manager {
    count: &'static AtomicU32,
    asks_the_server: bool,
}

impl bb8::ManageConnection for Manager {
    type Connection = Link;
    type Error = io::Error;

    async fn connect(&self) -> io::Result<Link> {
        let number = self.count.fetch_add(1, SeqCst) + 1;
        Ok(Link {
            number,
            ..Link::default()
        })
    }

    async fn is_valid(&self, link: &mut Link) -> io::Result<()> {
        if self.asks_the_server {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        (!link.is_invalid)
            .then_some(())
            .ok_or(io::Error::other("gone"))
    }

    fn has_broken(&self, link: &mut Link) -> bool {
        link.is_broken
    }
}

fn driver(asks_the_server: bool) -> Bb8Driver<Manager> {
    let count = &*Box::leak(Box::default());
    Bb8Driver::new(move |_| Manager {
        count,
        asks_the_server,
    })
}

fn service(driver: Bb8Driver<Manager>) -> Service<Bb8Driver<Manager>> {
    let builder = Service::builder("links", driver).hosts(["a:1"]);
    builder.max_conns(1).build().unwrap()
}

async fn number(service: &Service<Bb8Driver<Manager>>) -> u32 {
    service.call(async |link| Ok(link.number)).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_broken_or_invalid_connection_is_replaced_and_blames_no_host() {
    let service = service(driver(true));
    let spoilers: [fn(&mut Link); 3] = [|_| {}, |l| l.is_broken = true, |l| l.is_invalid = true];
    for (spoil, next) in spoilers.into_iter().zip(1..) {
        let mut conn = service.get_conn().await.unwrap();
        spoil(&mut conn);
        conn.release(None, Score::UP);
        assert_eq!(number(&service).await, next);
    }
    assert_eq!(service.status().hosts[0].failures, 0);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_connection_is_kept_only_if_a_late_reply_would_be_noticed() {
    for (driver, next) in [
        (driver(true), 1),
        (driver(false), 2),
        (driver(true).close_on_drop(), 2),
    ] {
        let service = service(driver);
        service.get_conn().await.unwrap().is_invalid = false;
        assert_eq!(number(&service).await, next);
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_call_may_have_left_a_reply_even_if_it_only_read() {
    for (driver, next) in [(driver(true), 1), (driver(false), 2)] {
        let service = service(driver);
        let hung = service.call(async |_| std::future::pending::<Result<(), _>>().await);
        assert!(
            tokio::time::timeout(Duration::from_secs(1), hung)
                .await
                .is_err()
        );
        assert_eq!(number(&service).await, next);
    }
}

#[tokio::test(start_paused = true)]
async fn the_classifier_decides_what_an_error_costs() {
    for (fault, next, failures) in [(Fault::Request, 1, 0), (Fault::Fatal, 2, 1)] {
        let service = service(driver(true).classifier(move |_| fault));
        let failed = service.call(async |_| Err::<(), _>(io::Error::other("no").into()));
        assert!(failed.await.is_err());
        assert_eq!(number(&service).await, next);
        assert_eq!(service.status().hosts[0].failures, failures);
    }
}

#[tokio::test(start_paused = true)]
async fn a_manager_that_cannot_be_made_fails_the_dial() {
    let service = service(Bb8Driver::try_new(|_| Err(io::Error::other("bad URL"))));
    let error = service.get_conn().await.unwrap_err();
    assert!(error.to_string().contains("bad URL"), "{error}");
}
