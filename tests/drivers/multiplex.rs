//! A driver of the user's own shares sockets through the public `Multiplexer`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use banditpool::driver::multiplex::{Multiplexer, Share, Socket};
use banditpool::{Address, Conn, Driver, Fault, Score, Service};
use tokio::time::{Instant, sleep};

const OPENING: Duration = Duration::from_millis(100);
const SHARES: usize = 4;

struct Fake {
    number: usize,
    is_open: Arc<AtomicBool>,
}

impl Socket for Fake {
    fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    fn max_shares(&self) -> usize {
        SHARES
    }
}

#[derive(Default)]
struct Sharing {
    sockets: Multiplexer<Fake>,
    opened: Mutex<Vec<Weak<AtomicBool>>>,
    refuses: AtomicBool,
}

impl Sharing {
    /// How many sockets were ever opened, and how many still exist.
    fn counts(&self) -> (usize, usize) {
        let opened = self.opened.lock().unwrap();
        let alive = opened.iter().filter(|socket| socket.strong_count() > 0);
        (opened.len(), alive.count())
    }
}

impl Driver for Sharing {
    type Conn = Share<Fake>;
    type Error = io::Error;

    async fn dial(&self, address: &Address) -> io::Result<Share<Fake>> {
        let open = async {
            sleep(OPENING).await;
            if self.refuses.load(SeqCst) {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            let is_open = Arc::new(AtomicBool::new(true));
            let mut opened = self.opened.lock().unwrap();
            opened.push(Arc::downgrade(&is_open));
            let number = opened.len();
            Ok(Fake { number, is_open })
        };
        self.sockets.share(address, open).await
    }

    async fn test_on_borrow(&self, share: &mut Share<Fake>, _: Duration) -> io::Result<()> {
        let ended = io::ErrorKind::NotConnected;
        share.is_usable().then_some(()).ok_or(ended.into())
    }

    fn classify(&self, _: &io::Error) -> Fault {
        Fault::Stale
    }

    fn is_reusable(&self, share: &mut Share<Fake>) -> bool {
        share.is_usable()
    }
}

fn service() -> Service<Sharing> {
    let builder = Service::builder("shared", Sharing::default());
    builder.hosts(["a:1"]).seed(7).build().unwrap()
}

async fn borrow(service: &Service<Sharing>, count: usize) -> Vec<Conn<Sharing>> {
    let mut conns = Vec::new();
    for _ in 0..count {
        conns.push(service.get_conn().await.unwrap());
    }
    conns
}

fn release(conns: Vec<Conn<Sharing>>) {
    (conns.into_iter()).for_each(|conn| conn.release(None, Score::UP));
}

#[tokio::test(start_paused = true)]
async fn a_socket_is_filled_before_another_is_opened() {
    let service = service();
    let conns = borrow(&service, 10).await;
    let numbers: Vec<_> = conns.iter().map(|conn| conn.number).collect();
    assert_eq!(numbers, [1, 1, 1, 1, 2, 2, 2, 2, 3, 3]);
}

#[tokio::test(start_paused = true)]
async fn dials_made_together_open_one_socket_for_each_host() {
    let driver = Sharing::default();
    let (a, b) = ("a:1".parse().unwrap(), "b:1".parse().unwrap());
    let began = Instant::now();
    let dial = async |address| driver.dial(address).await.unwrap();
    let shares = tokio::join!(dial(&a), dial(&a), dial(&b), dial(&a));
    assert_eq!((driver.counts(), began.elapsed()), ((2, 2), OPENING));
    assert_ne!(shares.0.number, shares.2.number);
}

#[tokio::test(start_paused = true)]
async fn dials_that_waited_for_a_failure_do_not_fail_one_by_one() {
    let driver = Sharing::default();
    driver.refuses.store(true, SeqCst);
    let (address, began) = ("a:1".parse().unwrap(), Instant::now());
    let dial = async || driver.dial(&address).await.unwrap_err();
    tokio::join!(dial(), dial(), dial(), dial());
    assert_eq!(began.elapsed(), 2 * OPENING);
}

#[tokio::test(start_paused = true)]
async fn a_socket_that_dies_ends_all_its_shares() {
    let service = service();
    let mut idle = borrow(&service, SHARES).await;
    let lent = idle.split_off(2);
    release(idle);
    lent[0].is_open.store(false, SeqCst);
    release(lent);

    let conns = borrow(&service, SHARES).await;
    assert!(conns.iter().all(|conn| conn.number == 2));
    assert_eq!(service.driver().counts(), (2, 1));
    assert_eq!(service.status().hosts[0].failures, 0);
}

#[tokio::test(start_paused = true)]
async fn closing_one_share_retires_its_socket_and_lets_the_others_finish() {
    let service = service();
    let mut conns = borrow(&service, 2).await;
    drop(conns.pop());
    sleep(OPENING).await;

    let next = service.get_conn().await.unwrap();
    assert_eq!((next.number, service.driver().counts()), (2, (2, 2)));
    release(conns);
    sleep(OPENING).await;
    assert_eq!(service.driver().counts(), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn retiring_reaches_a_socket_whose_shares_are_all_lent() {
    let service = service();
    let lent = service.get_conn().await.unwrap();
    service.retire_conns();
    let next = service.get_conn().await.unwrap();
    assert_eq!((lent.number, next.number), (1, 2));
}

#[tokio::test(start_paused = true)]
async fn health_checks_retire_no_socket_and_use_up_no_room() {
    let health = banditpool::health::Health::driver().interval(OPENING);
    let builder = Service::builder("shared", Sharing::default()).health(health);
    let service = builder.hosts(["a:1"]).build().unwrap();
    sleep(100 * OPENING).await;
    let opened = service.driver().counts().0;
    sleep(100 * OPENING).await;
    let _conns = borrow(&service, SHARES - 1).await;
    assert!(opened <= 2 && service.driver().counts() == (opened, 1));
}
