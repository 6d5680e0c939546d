//! Each rule of docs/failover.md by itself, where the drill does not show it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::sqlx::{MySqlPool, Role, SqlxDriver};
use banditpool::{EventKind, Service};
use sqlx::{Connection, Executor};
use system_tests::mariadb::MariaDb;
use system_tests::postgres::Postgres;
use system_tests::wait::until_blocking;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::load::next_id;
use crate::logs;
use crate::node::{Node, ms};
use crate::writers::{self, Way, Writer};

/// One service for each way of borrowing.
struct Clients {
    writers: Vec<Writer>,
    runtime: Runtime,
}

impl Clients {
    fn new<N: Node>(nodes: &[&N], options: &str) -> Self {
        let runtime = Runtime::new().unwrap();
        let ports: Vec<_> = nodes.iter().map(|node| node.port()).collect();
        let writer = |&way: &Way| runtime.block_on(async { N::writer(way, &ports, options) });
        let writers = N::WAYS.iter().map(writer).collect();
        Self { writers, runtime }
    }

    /// The servers that acknowledge a write by each way within `limit` milliseconds.
    fn write(&self, limit: u64) -> Vec<u16> {
        self.runtime.block_on(async {
            let write = |it: &Writer| timeout(ms(limit), it.write(next_id()));
            let writes: tokio::task::JoinSet<_> = self.writers.iter().map(write).collect();
            let results = writes.join_all().await.into_iter();
            results.filter_map(|result| result.ok()?.ok()).collect()
        })
    }

    /// Writes until every way gets through, and fails if any other server takes one.
    fn reach_only(&self, node: &impl Node) {
        until_blocking("every way gets a write through", || {
            let ports = self.write(30_000);
            assert!(ports.iter().all(|&port| port == node.port()), "{ports:?}");
            ports.len() == self.writers.len()
        });
    }
}

fn a_superseded_primary_is_reported_and_refused_until_it_is_new<N: Node>() {
    let mut old = N::primary();
    let mut new = old.standby();
    let clients = Clients::new(&[&old, &new], "");
    let mut events: Vec<_> = clients.writers.iter().map(Writer::subscribe).collect();
    clients.reach_only(&old);
    old.kill();
    new.promote();
    old.launch();
    clients.reach_only(&new);
    let late_starters = Clients::new(&[&old, &new], "");
    late_starters.reach_only(&new);

    new.kill();
    assert_eq!(clients.write(1500), [0; 0]);
    assert_eq!(late_starters.write(1500), [0; 0]);
    for events in &mut events {
        let event = std::iter::from_fn(|| events.try_next())
            .find(|event| event.kind == EventKind::SecondPrimary);
        assert_eq!(event.unwrap().address.port(), Some(old.port()));
    }
    // An operator goes back on purpose.
    late_starters
        .writers
        .iter()
        .for_each(Writer::forget_primary);
    late_starters.reach_only(&old);
    drop(late_starters);

    new.launch();
    clients.reach_only(&new);
    old.follow(&new);
    new.kill();
    old.promote();
    clients.reach_only(&old);
}

#[test]
fn a_superseded_postgres_primary_is_reported_and_refused_until_it_is_new() {
    a_superseded_primary_is_reported_and_refused_until_it_is_new::<Postgres>();
}

#[test]
fn a_superseded_mariadb_primary_is_reported_and_refused_until_it_is_new() {
    a_superseded_primary_is_reported_and_refused_until_it_is_new::<MariaDb>();
}

#[tokio::test]
async fn a_second_primary_shows_in_a_gauge_and_as_an_error_in_the_log() {
    logs::install();
    let first = Postgres::primary();
    let second = first.standby();
    Node::promote(&second);
    let statsd = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let url = writers::url("postgres", &[first.port(), second.port()], "postgres", "");
    let builder = PostgresDriver::new(&url).unwrap().into_builder("db");
    let _db = builder
        .statsd(statsd.local_addr().unwrap().to_string())
        .build()
        .unwrap();
    let hear = async {
        let mut datagram = vec![0; 65_536];
        loop {
            let length = statsd.recv(&mut datagram).await.unwrap();
            if String::from_utf8_lossy(&datagram[..length]).contains("hosts.second_primaries:1|g") {
                return;
            }
        }
    };
    timeout(ms(60_000), hear).await.unwrap();
    let (lines, stray) = (logs::take(), format!(":{}", first.port()));
    let tells = |line: &String| line.starts_with("ERROR") && line.contains(&stray);
    assert!(lines.iter().any(tells), "{lines:#?}");
}

fn assert_both_take_writes<N: Node>(first: &N, second: &N) {
    let sharing = Clients::new(&[first, second], "&load_balance_hosts=random");
    let mut events = sharing.writers[0].subscribe();
    let mut used = BTreeSet::new();
    until_blocking("one service has used both", || {
        let port = sharing
            .runtime
            .block_on(sharing.writers[0].write(next_id()));
        used.insert(port.unwrap());
        used.len() == 2
    });
    assert!(std::iter::from_fn(|| events.try_next()).all(|it| it.kind != EventKind::SecondPrimary));
}

#[test]
fn mariadb_primaries_that_replicate_from_each_other_are_no_rivals() {
    let first = MariaDb::primary();
    let second = first.standby();
    second.sql("SET GLOBAL read_only = OFF");
    first.sql(&format!(
        "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root'; \
         START REPLICA",
        second.port()
    ));
    until_blocking("both replicate", || {
        first
            .sql("SHOW STATUS LIKE 'Slave_running'")
            .ends_with("ON")
    });
    assert_both_take_writes(&first, &second);
}

/// Servers that only speak PostgreSQL's protocol refuse the question too.
#[test]
fn servers_that_will_not_tell_their_timelines_are_no_rivals() {
    let first = Postgres::primary();
    first.sql("REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC");
    let second = first.standby();
    Node::promote(&second);
    assert_both_take_writes(&first, &second);
}

fn unrelated_servers_are_no_rivals<N: Node>() {
    let (mut first, mut second) = (N::primary(), N::primary());
    assert_both_take_writes(&first, &second);

    let in_order = Clients::new(&[&first, &second], "");
    first.kill();
    in_order.reach_only(&second);
    first.launch();
    second.kill();
    in_order.reach_only(&first);
}

#[test]
fn unrelated_postgres_servers_are_no_rivals() {
    unrelated_servers_are_no_rivals::<Postgres>();
}

#[test]
fn unrelated_mariadb_servers_are_no_rivals() {
    unrelated_servers_are_no_rivals::<MariaDb>();
}

/// One address that leads to whichever port `target` holds when a connection is made.
async fn moving_name(target: Arc<AtomicU16>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let port = target.load(SeqCst);
            tokio::spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
                tokio::io::copy_bidirectional(&mut client, &mut server).await
            });
        }
    });
    port
}

fn work_on_a_hung_primary_ends_when_its_address_moves<N: Node>() {
    let old = N::primary();
    let new = old.standby();
    let (runtime, target) = (
        Runtime::new().unwrap(),
        Arc::new(AtomicU16::new(old.port())),
    );
    let port = runtime.block_on(moving_name(target.clone()));
    let _inside = runtime.enter();
    let ways = N::WAYS.iter().filter(|way| way.can_be_cut_short());
    let writers: Vec<_> = ways.map(|&way| N::writer(way, &[port], "")).collect();
    for writer in &writers {
        assert_eq!(
            runtime.block_on(writer.write(next_id())).unwrap(),
            old.port()
        );
    }

    // Every connection is lent to a write that has reached the server when it freezes.
    old.sql(N::STALL_WRITES);
    let stuck = writers.iter().flat_map(|writer| [writer; 4]);
    let stuck: Vec<_> = stuck.map(|it| tokio::spawn(it.write(next_id()))).collect();
    until_blocking("they have stalled", || {
        old.sql(N::STALLED_WRITES) == stuck.len().to_string()
    });
    old.freeze();
    new.promote();
    target.store(new.port(), SeqCst);
    for writer in &writers {
        assert_eq!(
            runtime.block_on(writer.write(next_id())).unwrap(),
            new.port()
        );
    }
    for write in stuck {
        runtime.block_on(write).unwrap().unwrap_err();
    }
}

#[test]
fn work_on_a_hung_postgres_primary_ends_when_its_address_moves() {
    work_on_a_hung_primary_ends_when_its_address_moves::<Postgres>();
}

#[test]
fn work_on_a_hung_mariadb_primary_ends_when_its_address_moves() {
    work_on_a_hung_primary_ends_when_its_address_moves::<MariaDb>();
}

const WRITE: &str = "INSERT INTO writes (id) VALUES (0)";

#[test]
fn transactions_follow_a_name_that_moves_some_time_after_its_server_turns_read_only() {
    let mut old = MariaDb::primary();
    let new = old.standby();
    let (runtime, target) = (
        Runtime::new().unwrap(),
        Arc::new(AtomicU16::new(old.port())),
    );
    let port = runtime.block_on(moving_name(target.clone()));
    let url = format!("mysql://app:pw@127.0.0.1:{port}/app");
    let db = runtime.block_on(MySqlPool::connect(&url)).unwrap();
    let write = || {
        runtime.block_on(async {
            let mut transaction = db.begin().await?;
            transaction.execute(WRITE).await?;
            transaction.commit().await
        })
    };
    write().unwrap();
    old.step_down();
    new.promote();
    for _ in 0..10 {
        write().unwrap_err();
    }
    target.store(new.port(), SeqCst);
    let failures = (0..20).filter(|_| write().is_err()).count();
    assert!(failures <= 2, "{failures}");
}

#[test]
fn a_server_whose_sessions_are_read_only_is_passed_over() {
    let (first, second) = (MariaDb::primary(), MariaDb::primary());
    first.sql("SET GLOBAL tx_read_only = ON");
    let clients = Clients::new(&[&first, &second], "");
    assert_eq!(clients.write(30_000), [second.port(); 4]);
}

/// Fails a write in a read-only transaction, by each way that the driver can see.
macro_rules! own_read_only_transactions_retire_nothing {
    ($database:ty, $url:expr) => {
        let driver = SqlxDriver::<$database>::new($url)
            .unwrap()
            .role(Role::Primary);
        let dials = Arc::new(AtomicU16::new(0));
        let counted = dials.clone();
        let driver = driver.after_connect(move |_| {
            counted.fetch_add(1, SeqCst);
            Box::pin(async { Ok(()) })
        });
        let db: Service<_> = driver
            .into_builder("db")
            .prespawn_conns(8)
            .max_conns(8)
            .build()
            .unwrap();
        let until_all_idle = async || {
            while db.status().hosts[0].idle < 8 {
                tokio::time::sleep(ms(10)).await;
            }
        };
        until_all_idle().await;

        let script = "START TRANSACTION READ ONLY; INSERT INTO writes (id) VALUES (0)";
        db.execute(script).await.unwrap_err();
        let mut conn = db.get_conn().await.unwrap();
        conn.execute("START TRANSACTION READ ONLY").await.unwrap();
        conn.execute(WRITE).await.unwrap_err();
        drop(conn);
        let failing = db.run(async |conn| {
            let mut transaction = conn.begin_with("START TRANSACTION READ ONLY").await?;
            transaction.execute(WRITE).await
        });
        let error: sqlx::Error = failing.await.unwrap_err();
        assert!(
            error
                .to_string()
                .to_lowercase()
                .contains("only transaction"),
            "{error}"
        );
        db.execute(WRITE).await.unwrap();
        until_all_idle().await;
        assert_eq!(dials.load(SeqCst), 8);
    };
}

#[tokio::test]
async fn a_write_in_the_callers_own_read_only_transaction_retires_nothing() {
    let (postgres, mariadb) = (Postgres::primary(), MariaDb::primary());
    let url = format!("postgres://app@127.0.0.1:{}/postgres", postgres.port());
    own_read_only_transactions_retire_nothing!(sqlx::Postgres, &url);
    let url = format!("mysql://app:pw@127.0.0.1:{}/app", mariadb.port());
    own_read_only_transactions_retire_nothing!(sqlx::MySql, &url);
}
