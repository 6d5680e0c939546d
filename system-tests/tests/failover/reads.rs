//! Reads from PostgreSQL standbys, through both drivers: lag, tokens and clean sessions.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use banditpool::driver::postgres::{PostgresConn, PostgresDriver};
use banditpool::driver::sqlx::{MySqlPool, SqlxConn, SqlxDriver};
use banditpool::driver::{Position, Replicated};
use banditpool::{GetErrorKind, Service, ServiceBuilder};
use sqlx::{AssertSqlSafe, Executor, Row};
use system_tests::mariadb::MariaDb;
use system_tests::postgres::Postgres;
use system_tests::process::free_port;
use system_tests::wait::{until, until_blocking};
use tokio::task::{JoinSet, block_in_place};
use tokio::time::sleep;

use crate::load::next_id;
use crate::node::{Node, ms};

type Sqlx = SqlxDriver<sqlx::Postgres>;

trait Client: Replicated + Sized {
    /// Its sessions are reset. Their hook sets `work_mem`.
    fn with_clean_sessions(url: &str) -> Service<Self>;
    fn builder(url: &str, max_lag: Option<u64>) -> ServiceBuilder<Self>;
    fn open(url: &str, max_lag: Option<u64>) -> Service<Self> {
        Self::builder(url, max_lag).max_conns(8).build().unwrap()
    }
    /// The one text that `sql` selects, or nothing if it has no row.
    fn select(conn: &mut Self::Conn, sql: &str) -> impl Future<Output = Option<String>> + Send;
}

const SETUP: &str = "SET work_mem = '7MB'; SET ROLE app";

impl Client for PostgresDriver {
    fn with_clean_sessions(url: &str) -> Service<Self> {
        let driver = Self::new(url)
            .unwrap()
            .reset_sessions()
            .setup(|conn| async {
                conn.batch_execute(SETUP).await?;
                Ok(conn)
            });
        let driver = driver.after_release(|conn| {
            Box::pin(async { Ok(conn.batch_execute("SET app.hook = 'ran'").await?) })
        });
        driver.into_builder("db").max_conns(1).build().unwrap()
    }

    fn builder(url: &str, max_lag: Option<u64>) -> ServiceBuilder<Self> {
        let mut driver = Self::new(url).unwrap();
        if let Some(limit) = max_lag {
            driver = driver.max_replica_lag(ms(limit));
        }
        driver.into_builder("db")
    }

    async fn select(conn: &mut PostgresConn, sql: &str) -> Option<String> {
        let rows = conn.query_typed(sql, &[]).await.unwrap();
        rows.first().map(|row| row.get(0))
    }
}

impl Client for Sqlx {
    fn with_clean_sessions(url: &str) -> Service<Self> {
        let driver = Self::new(url).unwrap().reset_sessions();
        let driver = driver
            .after_connect(|conn| Box::pin(async { conn.execute(SETUP).await.map(drop) }))
            .after_release(|conn| {
                Box::pin(async { conn.execute("SET app.hook = 'ran'").await.map(drop) })
            });
        driver.into_builder("db").max_conns(1).build().unwrap()
    }

    fn builder(url: &str, max_lag: Option<u64>) -> ServiceBuilder<Self> {
        let mut driver = Self::new(url).unwrap();
        if let Some(limit) = max_lag {
            driver = driver.max_replica_lag(ms(limit));
        }
        driver.into_builder("db")
    }

    async fn select(conn: &mut SqlxConn<sqlx::Postgres>, sql: &str) -> Option<String> {
        let rows = conn.fetch_all(AssertSqlSafe(sql.to_owned())).await.unwrap();
        rows.first().map(|row| row.get(0))
    }
}

/// For a user with no privileges.
fn url(ports: &[u16], target: &str) -> String {
    let order = if target == "read-write" {
        "disable"
    } else {
        "random"
    };
    let options = format!("&load_balance_hosts={order}");
    crate::writers::url("postgres", ports, "postgres", &options).replace("read-write", target)
}

async fn select<D: Client>(db: &Service<D>, sql: &str) -> Option<String> {
    D::select(&mut db.get_conn().await.unwrap(), sql).await
}

struct App<D: Client> {
    writes: Service<D>,
    reads: Service<D>,
}

impl<D: Client> App<D> {
    fn new(ports: &[u16]) -> Self {
        Self {
            writes: D::open(&url(ports, "read-write"), None),
            reads: D::open(&url(ports, "prefer-standby"), None),
        }
    }

    /// The token has been through text, as in a cookie.
    async fn write(&self) -> (u64, Position) {
        let id = next_id();
        select(
            &self.writes,
            &format!("INSERT INTO writes (id) VALUES ({id})"),
        )
        .await;
        let token = self.writes.position().await.unwrap().to_string();
        (id, token.parse().unwrap())
    }

    /// The port of the server that showed the write; `None` if the read missed it.
    async fn read(&self, id: u64, token: Option<Position>) -> Option<u16> {
        let conn = match token {
            Some(token) => self.reads.get_conn_after(token).await,
            None => self.reads.get_conn().await,
        };
        let sql = format!("SELECT current_setting('port') FROM writes WHERE id = {id}");
        Some(D::select(&mut conn.unwrap(), &sql).await?.parse().unwrap())
    }
}

#[derive(Debug, Default)]
struct Tally {
    pairs: AtomicUsize,
    misses: AtomicUsize,
    later: AtomicUsize,
    later_on_standby: AtomicUsize,
}

/// Makes `count` writes, and reads each back: one in four a second later, and the rest at once.
async fn write_and_read<D: Client>(
    ports: [u16; 3],
    count: usize,
    uses_tokens: bool,
    tally: Arc<Tally>,
) {
    const TASKS: usize = 50;
    let (app, mut tasks) = (Arc::new(App::<D>::new(&ports)), JoinSet::new());
    for _ in 0..TASKS {
        let (app, tally) = (app.clone(), tally.clone());
        tasks.spawn(async move {
            let mut later_reads = JoinSet::new();
            for turn in 0..count / TASKS {
                let (id, token) = app.write().await;
                let (app, tally, is_later) = (app.clone(), tally.clone(), turn % 4 == 0);
                let read = async move {
                    sleep(ms(if is_later { 1000 } else { 0 })).await;
                    let port = app.read(id, uses_tokens.then_some(token)).await;
                    tally.pairs.fetch_add(1, SeqCst);
                    tally.misses.fetch_add(port.is_none().into(), SeqCst);
                    tally.later.fetch_add(is_later.into(), SeqCst);
                    let is_on_standby = is_later && port != Some(ports[0]);
                    tally
                        .later_on_standby
                        .fetch_add(is_on_standby.into(), SeqCst);
                };
                if is_later {
                    later_reads.spawn(read);
                } else {
                    read.await;
                }
            }
            later_reads.join_all().await;
        });
    }
    tasks.join_all().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_read_with_a_token_misses_its_write_and_later_ones_use_standbys() {
    let primary = Postgres::primary();
    primary.sql("CREATE INDEX ON app.writes (id)");
    let standbys = [primary.standby(), primary.standby()];
    let ports = [primary.port(), standbys[0].port(), standbys[1].port()];
    let delay = |first: &str, second: &str| {
        standbys[0].set("recovery_min_apply_delay", first);
        standbys[1].set("recovery_min_apply_delay", second);
    };
    delay("100ms", "300ms");
    let without = Arc::<Tally>::default();
    write_and_read::<PostgresDriver>(ports, 200, false, without.clone()).await;
    assert!(without.misses.load(SeqCst) > 0, "{without:?}");

    let tally = Arc::<Tally>::default();
    let mut drivers = JoinSet::new();
    drivers.spawn(write_and_read::<PostgresDriver>(
        ports,
        5000,
        true,
        tally.clone(),
    ));
    drivers.spawn(write_and_read::<Sqlx>(ports, 5000, true, tally.clone()));
    let after = async |pairs| {
        while tally.pairs.load(SeqCst) < pairs {
            sleep(ms(20)).await;
        }
    };
    let disturb = async {
        after(2000).await;
        block_in_place(|| delay("200ms", "10ms"));
        after(4000).await;
        block_in_place(|| standbys[0].set("primary_conninfo", ""));
        after(7000).await;
        block_in_place(|| standbys[0].set("primary_conninfo", &primary.connection_string()));
        block_in_place(|| delay("0", "150ms"));
    };
    tokio::join!(drivers.join_all(), disturb);
    println!("with tokens {tally:?}, without {without:?}");
    assert_eq!(
        (tally.pairs.load(SeqCst), tally.misses.load(SeqCst)),
        (10_000, 0)
    );
    assert!(10 * tally.later_on_standby.load(SeqCst) >= 9 * tally.later.load(SeqCst));
}

async fn odd_tokens_cost_no_host_anything<D: Client>(ports: [u16; 2]) {
    let app = App::<D>::new(&ports);
    let (id, token) = app.write().await;
    let token = token.to_string();
    let parts: Vec<_> = token
        .split('-')
        .map(|it| u64::from_str_radix(it, 16).unwrap())
        .collect();
    let far_ahead = Position::new(parts[0], parts[1], u64::MAX);
    assert_eq!(app.read(id, Some(far_ahead)).await, Some(ports[0]));
    for foreign in [Position::new(parts[0], 9, 0), Position::new(1, 1, 0)] {
        let error = app.reads.get_conn_after(foreign).await.unwrap_err();
        assert_eq!(error.kind(), GetErrorKind::Behind, "{error}");
    }
    assert!(
        app.reads
            .status()
            .hosts
            .iter()
            .all(|host| host.failures == 0)
    );
}

async fn sessions_come_back_clean<D: Client>(server: &Postgres) {
    let url = format!("postgres://postgres@127.0.0.1:{}/postgres", server.port());
    let db = D::with_clean_sessions(&url);
    let mut conn = db.get_conn().await.unwrap();
    let session = D::select(&mut conn, "SELECT pg_backend_pid()::text")
        .await
        .unwrap();
    for statement in [
        "PREPARE kept AS SELECT 'kept'",
        "SET app.tenant = 'ann'",
        "SET work_mem = '9MB'",
        "RESET ROLE",
        "SELECT pg_advisory_lock(7)::text",
        "CREATE TEMP TABLE scratch ()",
    ] {
        D::select(&mut conn, statement).await;
    }
    drop(conn);
    let state = "SELECT concat_ws('|', pg_backend_pid(), current_setting('app.tenant'), \
        current_setting('work_mem'), current_user, to_regclass('scratch') IS NULL, \
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'), current_setting('app.hook'))";
    assert_eq!(
        select(&db, state).await.unwrap(),
        format!("{session}||7MB|app|t|0|ran")
    );
    assert_eq!(select(&db, "EXECUTE kept").await.unwrap(), "kept");

    // A reset inside the transaction would be undone by the next borrower's rollback.
    let mut conn = db.get_conn().await.unwrap();
    D::select(&mut conn, "SET app.tenant = 'ann'").await;
    D::select(&mut conn, "BEGIN").await;
    drop(conn);
    let mut conn = db.get_conn().await.unwrap();
    D::select(&mut conn, "ROLLBACK").await;
    let tenant = D::select(&mut conn, "SELECT current_setting('app.tenant')").await;
    assert_eq!(tenant.unwrap(), "");
}

/// The standby is frozen, so it could answer no question.
async fn a_token_that_is_known_to_be_passed_costs_no_round_trip<D: Client>(
    primary: &Postgres,
    standby: &Postgres,
) {
    let (_, token) = App::<D>::new(&[primary.port()]).write().await;
    let reads = D::builder(&url(&[standby.port()], "standby"), None);
    let reads = reads.max_conns(1).test_on_borrow(false).build().unwrap();
    until("it has the write", async || {
        reads.get_conn_after(token).await.is_ok()
    })
    .await;
    standby.freeze();
    let conn = reads.get_conn_after(token).await;
    standby.thaw();
    drop(conn.unwrap());
}

#[tokio::test]
async fn odd_tokens_and_dirty_sessions_do_no_harm() {
    let primary = Postgres::primary();
    let standby = primary.standby();
    odd_tokens_cost_no_host_anything::<PostgresDriver>([primary.port(), standby.port()]).await;
    odd_tokens_cost_no_host_anything::<Sqlx>([primary.port(), standby.port()]).await;
    sessions_come_back_clean::<PostgresDriver>(&primary).await;
    sessions_come_back_clean::<Sqlx>(&primary).await;
    a_token_that_is_known_to_be_passed_costs_no_round_trip::<PostgresDriver>(&primary, &standby)
        .await;
    a_token_that_is_known_to_be_passed_costs_no_round_trip::<Sqlx>(&primary, &standby).await;
}

#[tokio::test]
async fn a_hook_frees_the_tables_that_a_mariadb_borrower_left_locked() {
    let server = MariaDb::primary();
    let url = format!("mysql://app:pw@127.0.0.1:{}/app", server.port());
    let driver =
        SqlxDriver::new(&url)
            .unwrap()
            .after_release(|conn: &mut sqlx::MySqlConnection| {
                Box::pin(async { conn.execute("UNLOCK TABLES").await.map(drop) })
            });
    let db: MySqlPool = driver.into_builder("db").max_conns(1).build().unwrap();
    db.execute("LOCK TABLES writes READ").await.unwrap();
    db.execute("INSERT INTO writes (id) VALUES (0)")
        .await
        .unwrap();
}

/// Whether a service for `standby` alone lends a connection, with `others` to compare it with.
async fn is_used<D: Client>(standby: &Postgres, others: &[u16]) -> bool {
    let ports = [&[standby.port()], others].concat();
    let db = D::open(&url(&ports, "standby"), Some(500));
    let conn = db.get_conn().await;
    conn.is_ok_and(|conn| conn.address().port() == Some(standby.port()))
}

/// `stranded` is further along the old timeline than the tokens are along the new one.
async fn only_a_follower_serves<D: Client>(
    new: &Postgres,
    stranded: &Postgres,
    follower: &Postgres,
) {
    assert!(!is_used::<D>(stranded, &[new.port()]).await);
    while !is_used::<D>(follower, &[new.port()]).await {
        sleep(ms(100)).await;
    }
    let app = App::<D>::new(&[new.port(), stranded.port(), follower.port()]);
    let mut on_follower = 0;
    while on_follower < 20 {
        let (id, token) = app.write().await;
        let port = app
            .read(id, Some(token))
            .await
            .expect("the read sees its write");
        on_follower += usize::from(port == follower.port());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_standby_that_gets_nothing_serves_nothing() {
    let mut old = Postgres::primary();
    let (follower, new, stranded) = (old.standby(), old.standby(), old.standby());
    // In this order, so that the follower is not ahead of the one that is promoted.
    for standby in [&follower, &new] {
        standby.set("primary_conninfo", "");
        let receivers = "SELECT count(*) FROM pg_stat_wal_receiver";
        until_blocking("its stream ends", || standby.sql(receivers) == "0");
    }
    old.sql("INSERT INTO app.writes (id) SELECT -n FROM generate_series(1, 50000) n");
    until_blocking("one standby is ahead", || {
        stranded.sql("SELECT count(*) FROM app.writes") == "50000"
    });
    // The host that refuses is not the primary, which is not listed and has written on.
    sleep(ms(500)).await;
    assert!(!is_used::<PostgresDriver>(&new, &[free_port()]).await);
    assert!(!is_used::<Sqlx>(&new, &[free_port()]).await);

    old.kill();
    Node::promote(&new);
    for standby in [&follower, &stranded] {
        standby.set("primary_conninfo", &new.connection_string());
    }
    let both = async {
        only_a_follower_serves::<PostgresDriver>(&new, &stranded, &follower).await;
        only_a_follower_serves::<Sqlx>(&new, &stranded, &follower).await;
    };
    tokio::time::timeout(ms(60_000), both).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_token_holds_through_a_failover() {
    let mut old = Postgres::primary();
    let (new, late) = (old.standby(), old.standby());
    late.set("primary_conninfo", "");
    let receivers = "SELECT count(*) FROM pg_stat_wal_receiver";
    until_blocking("its stream ends", || late.sql(receivers) == "0");
    let ports = [old.port(), new.port(), late.port()];
    let apps = (App::<PostgresDriver>::new(&ports), App::<Sqlx>::new(&ports));
    let (id, token) = apps.0.write().await;
    let read = async || {
        [
            apps.0.read(id, Some(token)).await,
            apps.1.read(id, Some(token)).await,
        ]
    };
    until("one standby has it", async || {
        read().await == [Some(new.port()); 2]
    })
    .await;

    old.kill();
    Node::promote(&new);
    for _ in 0..20 {
        assert_eq!(read().await, [Some(new.port()); 2]);
    }
    late.set("primary_conninfo", &new.connection_string());
    until("the other standby serves it", async || {
        let ports = read().await;
        assert!(!ports.contains(&None));
        ports == [Some(late.port()); 2]
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn with_statistics_a_standby_of_an_old_primary_that_writes_on_serves_no_new_token() {
    let old = Postgres::primary();
    old.sql("GRANT pg_read_all_stats TO app");
    let (new, stray) = (old.standby(), old.standby());
    Node::promote(&new);
    let app = App::<PostgresDriver>::new(&[new.port(), stray.port()]);
    let end_of = |server: &Postgres| {
        let end = server.sql("SELECT pg_current_wal_flush_lsn() - '0/0'");
        end.parse::<u64>().unwrap()
    };
    // The old log grows in step with the new one, and just ahead of each token.
    for _ in 0..8 {
        let (id, token) = app.write().await;
        while end_of(&old) < end_of(&new) + 100 {
            old.sql("INSERT INTO app.writes (id) VALUES (0)");
        }
        new.sql("INSERT INTO app.writes (id) SELECT 0 FROM generate_series(1, 10)");
        sleep(ms(150)).await;
        assert_eq!(app.read(id, Some(token)).await, Some(new.port()));
    }
}
