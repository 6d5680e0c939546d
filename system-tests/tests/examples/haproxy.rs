//! The `axum_shop` example through four drills, beside a copy of itself that knows only an HAProxy.
//! The test points HAProxy at each new primary, as a failover script would.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use system_tests::postgres::{Postgres, psql};
use system_tests::process::{Process, free_port};
use tempfile::TempDir;

use crate::shop::{SetOnDrop, ask};

const ORDER_INTERVAL: Duration = Duration::from_millis(83);
/// The length of each step of a drill.
const STEP: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Drill {
    OldPrimaryReturns,
    FrozenPrimaryThaws,
    HangWithAllLent,
    Restart,
}

struct HaProxy {
    _process: Process,
    port: u16,
    home: TempDir,
}

impl HaProxy {
    fn start(server: u16) -> Self {
        let (home, port) = (TempDir::new().unwrap(), free_port());
        let settings = format!(
            "global\n stats socket {}/admin level admin\n maxconn 200\n\
             listen db\n bind 127.0.0.1:{port}\n timeout connect 5s\n timeout client 1m\n \
             timeout server 1m\n server primary 127.0.0.1:{server}\n",
            home.path().display()
        );
        let file = home.path().join("haproxy.cfg");
        std::fs::write(&file, settings).unwrap();
        let mut command = Command::new("haproxy");
        let mut process = Process::start(command.arg("-f").arg(file), &home.path().join("log"));
        process.wait_for_port(port);
        Self {
            _process: process,
            port,
            home,
        }
    }

    fn point_at(&self, server: u16) {
        let mut admin = UnixStream::connect(self.home.path().join("admin")).unwrap();
        let change = format!("set server db/primary addr 127.0.0.1 port {server}");
        writeln!(admin, "{change}; shutdown sessions server db/primary").unwrap();
        let mut answer = String::new();
        admin.read_to_string(&mut answer).unwrap();
        assert!(answer.contains("port changed"), "{answer}");
    }
}

struct Shop {
    _process: Process,
    port: u16,
    /// No other shop sells it.
    item: &'static str,
    /// When each order began, and its number if it was acknowledged.
    orders: Mutex<Vec<(Instant, Option<String>)>>,
    _home: TempDir,
}

#[derive(Debug)]
struct Tally {
    orders: usize,
    failed: usize,
    lost: usize,
}

impl Shop {
    fn start(item: &'static str, ports: &[u16], primary: &Postgres) -> Self {
        let (home, port) = (TempDir::new().unwrap(), free_port());
        let hosts = vec!["127.0.0.1"; ports.len()].join(",");
        let ports: Vec<_> = ports.iter().map(u16::to_string).collect();
        let mut command = crate::example("axum_shop");
        command.arg(format!("127.0.0.1:{port}"));
        command.arg(format!(
            "host={hosts} port={} user=postgres",
            ports.join(",")
        ));
        let mut process = Process::start(&mut command, &home.path().join("log"));
        process.wait_for_port(port);
        primary.sql(&format!("INSERT INTO shop_stock VALUES ('{item}', 100000)"));
        Self {
            _process: process,
            port,
            item,
            orders: Mutex::default(),
            _home: home,
        }
    }

    fn order(&self) {
        let began = Instant::now();
        let (status, id) = ask(self.port, &format!("POST /items/{}/orders", self.item));
        self.orders
            .lock()
            .unwrap()
            .push((began, (status == 200).then_some(id)));
    }

    /// Replication is asynchronous, so only the orders that began `since` the fault must survive.
    fn tally(&self, primary: &Postgres, since: Instant) -> Tally {
        let stored = primary.sql(&format!(
            "SELECT id FROM shop_orders WHERE item = '{}'",
            self.item
        ));
        let mut stored: std::collections::HashSet<_> = stored.lines().collect();
        let orders = self.orders.lock().unwrap();
        let later = orders.iter().filter(|(began, _)| *began > since);
        let acknowledged = later.filter_map(|(_, id)| id.as_deref());
        Tally {
            orders: orders.len(),
            failed: orders.iter().filter(|(_, id)| id.is_none()).count(),
            // Two primaries can give one number twice.
            lost: acknowledged.filter(|id| !stored.remove(id)).count(),
        }
    }
}

/// Holds the rows that orders need, until both shops have all their 30 connections waiting.
fn fill_the_pools(primary: &Postgres) {
    let login = primary.connection_string();
    let hold = "BEGIN; SELECT FROM shop_stock FOR UPDATE; SELECT pg_sleep(60)";
    std::thread::spawn(move || psql(&login, hold));
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
    let started = Instant::now();
    while primary.sql(waiting) != "60" {
        assert!(started.elapsed().as_secs() < 50, "the pools did not fill");
        sleep(ORDER_INTERVAL);
    }
}

/// Returns the time of the fault.
fn play(drill: Drill, old: &mut Postgres, new: &Postgres, proxy: &HaProxy) -> Instant {
    sleep(STEP / 2);
    if drill == Drill::HangWithAllLent {
        fill_the_pools(old);
    }
    match drill {
        Drill::OldPrimaryReturns => old.kill(),
        Drill::FrozenPrimaryThaws | Drill::HangWithAllLent => old.freeze(),
        Drill::Restart => old.stop(),
    }
    let failed_at = Instant::now();
    sleep(STEP);
    if drill != Drill::Restart {
        new.sql("SELECT pg_promote()");
        proxy.point_at(new.port());
        sleep(STEP);
    }
    match drill {
        Drill::OldPrimaryReturns | Drill::Restart => old.launch(),
        Drill::FrozenPrimaryThaws => old.thaw(),
        Drill::HangWithAllLent => {}
    }
    sleep(STEP * 2);
    failed_at
}

/// The tallies of the shop that knows both servers, and of the one behind HAProxy.
fn run(drill: Drill) -> [Tally; 2] {
    let mut old = Postgres::start();
    let new = old.start_standby();
    let proxy = HaProxy::start(old.port());
    let shops = [
        Shop::start("direct", &[old.port(), new.port()], &old),
        Shop::start("proxied", &[proxy.port], &old),
    ];
    let is_over = AtomicBool::new(false);
    let failed_at = scope(|scope| {
        let _stop = SetOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                for shop in &shops {
                    scope.spawn(|| shop.order());
                }
                sleep(ORDER_INTERVAL);
            }
        });
        let failed_at = play(drill, &mut old, &new, &proxy);
        if drill == Drill::HangWithAllLent {
            old.kill();
        }
        failed_at
    });
    let primary = if drill == Drill::Restart { &old } else { &new };
    shops.map(|shop| shop.tally(primary, failed_at))
}

#[test]
fn the_shop_loses_nothing_and_fails_as_seldom_as_behind_haproxy() {
    let drills = [
        Drill::OldPrimaryReturns,
        Drill::FrozenPrimaryThaws,
        Drill::HangWithAllLent,
        Drill::Restart,
    ];
    let tallies = scope(|scope| {
        let running = drills.map(|drill| scope.spawn(move || run(drill)));
        running.map(|thread| thread.join().unwrap())
    });
    for (drill, [direct, proxied]) in drills.iter().zip(&tallies) {
        println!("{drill:?}: directly {direct:?}, behind HAProxy {proxied:?}");
    }
    for [direct, proxied] in &tallies {
        assert!(direct.orders > 50 && direct.lost == 0);
        // An order that is under way at the fault fails, and which shop has one is chance.
        assert!(direct.failed <= proxied.failed + 2);
    }
}
