//! The `axum_shop` example, through a failover.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use system_tests::postgres::Postgres;
use system_tests::process::{Process, free_port};
use tempfile::NamedTempFile;

/// The status and the body of the answer to a request such as `GET /items/tea`.
pub fn ask(port: u16, request: &str) -> (u16, String) {
    let (head, body) = exchange(port, request, "");
    (head[9..12].parse().unwrap(), body)
}

/// The head and the body of the answer.
fn exchange(port: u16, request: &str, cookie: &str) -> (String, String) {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    write!(stream, "{request} HTTP/1.0\r\nCookie: {cookie}\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head.to_owned(), body.to_owned())
}

fn a_new_user_is_found_although_the_standby_lacks_them(
    shop: &mut Process,
    port: u16,
    standby: &Postgres,
) {
    standby.sql("SELECT pg_wal_replay_pause()");
    shop.wait_until(|| standby.sql("SELECT pg_get_wal_replay_pause_state()") == "paused");
    let (head, _) = exchange(port, "POST /users/ann", "");
    let cookie = head
        .split_once("set-cookie: ")
        .unwrap()
        .1
        .split(';')
        .next()
        .unwrap();
    assert_eq!(exchange(port, "GET /users/ann", cookie).1, "ann");
    assert_eq!(ask(port, "GET /users/ann").0, 404);
    assert!(
        exchange(port, "GET /users/ann", "position=1-2")
            .0
            .contains(" 400 ")
    );
    standby.sql("SELECT pg_wal_replay_resume()");
}

/// Ends the test's threads, also when it panics.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn the_shop_loses_no_order_and_no_read_in_a_failover() {
    let mut primary = Postgres::start();
    let standby = primary.start_standby();
    // So that every order that was acknowledged must be on the standby.
    primary.set("synchronous_standby_names", "*");
    let (port, log) = (free_port(), NamedTempFile::new().unwrap());
    let servers = format!(
        "host=127.0.0.1,127.0.0.1 port={},{} user=postgres",
        primary.port(),
        standby.port()
    );
    let mut command = crate::example("axum_shop");
    let mut shop = Process::start(
        command.arg(format!("127.0.0.1:{port}")).arg(servers),
        log.path(),
    );
    shop.wait_for_port(port);
    shop.wait_until(|| primary.sql("SELECT sync_state FROM pg_stat_replication") == "sync");
    shop.wait_until(|| standby.sql("SELECT to_regclass('shop_stock')") == "shop_stock");

    a_new_user_is_found_although_the_standby_lacks_them(&mut shop, port, &standby);
    let statuses =
        ["cake", "cake", "coal"].map(|item| ask(port, &format!("POST /items/{item}/orders")).0);
    assert_eq!(statuses, [200, 409, 404]);
    assert_eq!(
        primary.sql("SELECT count FROM shop_stock WHERE item = 'cake' FOR UPDATE"),
        "0"
    );

    let (orders, is_over) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let count = || orders.lock().unwrap().len();
    let repeat = |request: &str, take: &dyn Fn(u16, String)| {
        while !is_over.load(SeqCst) {
            let (status, body) = ask(port, request);
            take(status, body);
            thread::sleep(Duration::from_millis(10));
        }
    };
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_over);
        scope.spawn(|| repeat("GET /items/tea", &|status, _| assert_eq!(status, 200)));
        for _ in 0..3 {
            scope.spawn(|| {
                repeat("POST /items/tea/orders", &|status, id| match status {
                    200 => orders.lock().unwrap().push(id),
                    _ => assert!(status == 500 || status == 503, "{status}"),
                });
            });
        }
        shop.wait_until(|| count() > 30);
        primary.kill();
        shop.wait_until(|| ask(port, "POST /items/coal/orders").0 == 503);
        let (before, promoted) = (count(), Instant::now());
        standby.promote();
        shop.wait_until(|| count() > before + 30);
        println!(
            "30 more orders took {:?} from the order to promote",
            promoted.elapsed()
        );
    });

    let stored = standby.sql("SELECT id FROM shop_orders WHERE item = 'tea'");
    let stored: Vec<_> = stored.lines().collect();
    let orders = orders.into_inner().unwrap();
    assert!(
        orders.iter().all(|id| stored.contains(&id.as_str())),
        "an order was lost"
    );
    let sold = standby.sql("SELECT 100000 - count FROM shop_stock WHERE item = 'tea'");
    assert_eq!(sold, stored.len().to_string());
}
