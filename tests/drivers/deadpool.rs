use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use banditpool::driver::deadpool::DeadpoolDriver;
use banditpool::{Address, Score, Service};
use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use tokio::time::{sleep, timeout};

use crate::support::ms;

type Log = Arc<Mutex<Vec<String>>>;

/// Its connections can be recycled once.
struct Brief(Address, Log);

impl Manager for Brief {
    type Type = String;
    type Error = io::Error;

    async fn create(&self) -> io::Result<String> {
        Ok(self.0.to_string())
    }

    async fn recycle(&self, _: &mut String, metrics: &Metrics) -> RecycleResult<io::Error> {
        match metrics.recycle_count {
            0 => Ok(()),
            _ => Err(RecycleError::message("worn out")),
        }
    }

    fn detach(&self, conn: &mut String) {
        self.1.lock().unwrap().push(format!("detach {conn}"));
    }
}

#[tokio::test(start_paused = true)]
async fn one_manager_creates_recycles_and_detaches_a_hosts_connections() {
    let log = Log::default();
    let shared = log.clone();
    let driver = DeadpoolDriver::new(move |address| {
        shared.lock().unwrap().push(format!("manage {address}"));
        Brief(address.clone(), shared.clone())
    });
    let service = Service::builder("brief", driver)
        .hosts(["a:1"])
        .max_conns(2)
        .build()
        .unwrap();
    let held = service.get_conn().await.unwrap();
    assert_eq!(held.as_str(), "a:1");
    let mut reused = Vec::new();
    for _ in 0..3 {
        let conn = service.get_conn().await.unwrap();
        reused.push(conn.is_reused());
        conn.release(None, Score::UP);
    }
    assert_eq!(reused, [false, true, false]);
    assert_eq!(*log.lock().unwrap(), ["manage a:1", "detach a:1"]);
    assert_eq!(service.status().hosts[0].failures, 0);
}

#[tokio::test(start_paused = true)]
async fn a_manager_that_cannot_be_made_fails_the_dial() {
    let driver = DeadpoolDriver::<Brief>::try_new(|_| Err(io::Error::other("no such scheme")));
    let service = Service::builder("none", driver)
        .hosts(["a:1"])
        .build()
        .unwrap();
    let error = service.get_conn().await.unwrap_err();
    assert!(error.to_string().contains("no such scheme"), "{error}");
}

#[derive(Default)]
struct Counts {
    dials: AtomicUsize,
    recycles: AtomicUsize,
    locks: AtomicUsize,
}

/// A connection to an echo server 5 ms away, which takes replies in the order of requests.
struct Line {
    unread: Vec<u8>,
    counts: Arc<Counts>,
}

impl Line {
    async fn echo(&mut self, byte: u8) -> u8 {
        self.unread.push(byte);
        sleep(ms(5)).await;
        // As with sqlx, a dropped transaction's rollback goes out with the next request.
        self.counts.locks.store(0, SeqCst);
        self.unread.remove(0)
    }

    fn begin(&mut self) {
        self.counts.locks.store(1, SeqCst);
    }
}

struct Lines {
    pings: bool,
    counts: Arc<Counts>,
}

impl Manager for Lines {
    type Type = Line;
    type Error = io::Error;

    async fn create(&self) -> io::Result<Line> {
        self.counts.dials.fetch_add(1, SeqCst);
        let (unread, counts) = (Vec::new(), self.counts.clone());
        Ok(Line { unread, counts })
    }

    async fn recycle(&self, line: &mut Line, _: &Metrics) -> RecycleResult<io::Error> {
        self.counts.recycles.fetch_add(1, SeqCst);
        match !self.pings || line.echo(0).await == 0 {
            true => Ok(()),
            false => Err(RecycleError::message("not the ping's reply")),
        }
    }
}

fn lines(pings: bool) -> (DeadpoolDriver<Lines>, Arc<Counts>) {
    let counts = Arc::<Counts>::default();
    let shared = counts.clone();
    let driver = DeadpoolDriver::new(move |_| Lines {
        pings,
        counts: shared.clone(),
    });
    (driver, counts)
}

fn single(driver: DeadpoolDriver<Lines>) -> Service<DeadpoolDriver<Lines>> {
    let builder = Service::builder("lines", driver).hosts(["a:1"]);
    builder.max_conns(1).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_dropped_connection_is_kept_and_recycled_once_where_recycle_asks_the_server() {
    let (driver, counts) = lines(true);
    let service = single(driver);
    for byte in 1..=100 {
        assert_eq!(service.get_conn().await.unwrap().echo(byte).await, byte);
    }
    assert_eq!(counts.dials.load(SeqCst), 1);
    assert!(counts.recycles.load(SeqCst) <= 101);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_connection_that_was_only_shared_is_kept_whatever_recycle_does() {
    let (driver, counts) = lines(false);
    let service = single(driver);
    for _ in 0..100 {
        assert!(service.get_conn().await.unwrap().unread.is_empty());
    }
    assert_eq!(counts.dials.load(SeqCst), 1);
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_reaches_no_borrower_whether_or_not_recycle_would_see_it() {
    for pings in [false, true] {
        let service = single(lines(pings).0);
        for _ in 0..10 {
            let mut conn = service.get_conn().await.unwrap();
            timeout(ms(1), conn.echo(b'a')).await.unwrap_err();
            drop(conn);
            assert_eq!(service.get_conn().await.unwrap().echo(b'b').await, b'b');
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_transaction_frees_its_locks_without_another_borrow() {
    for releases in [false, true] {
        let (driver, counts) = lines(true);
        let service = single(driver);
        let mut conn = service.get_conn().await.unwrap();
        conn.begin();
        match releases {
            true => conn.release(None, Score::UP),
            false => drop(conn),
        }
        sleep(ms(10)).await;
        assert_eq!(counts.locks.load(SeqCst), 0);
        assert!(service.get_conn().await.unwrap().is_reused());
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_has_sat_idle_since_its_return_is_recycled_again() {
    let (driver, counts) = lines(true);
    let service = single(driver);
    service.get_conn().await.unwrap().echo(1).await;
    sleep(ms(100)).await;
    let before = counts.recycles.load(SeqCst);
    let _conn = service.get_conn().await.unwrap();
    assert_eq!(counts.recycles.load(SeqCst), before + 1);
}

#[tokio::test(start_paused = true)]
async fn close_on_drop_closes_what_would_be_kept() {
    let service = single(lines(true).0.close_on_drop());
    drop(service.get_conn().await.unwrap());
    assert!(!service.get_conn().await.unwrap().is_reused());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_timed_out_keeps_a_shared_connection_only_if_recycle_asks_the_server() {
    for pings in [false, true] {
        let service = single(lines(pings).0);
        let hurried = banditpool::CallOptions::new().timeout(ms(500));
        let slow = service.call_with(&hurried, async |_| {
            sleep(ms(1000)).await;
            Ok(())
        });
        slow.await.unwrap_err();
        assert_eq!(service.get_conn().await.unwrap().is_reused(), pings);
    }
}
