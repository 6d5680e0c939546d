//! Servers that are slow, full, paused or overloaded, and not broken. All the work is `pg_sleep`,
//! so the speed of the machine matters little.

use std::collections::HashSet;
use std::error::Error;
use std::time::Duration;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::{CallError, CallOptions, Service};
use system_tests::pgbouncer::PgBouncer;
use system_tests::postgres::Postgres;
use system_tests::wait::until;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{Instant, interval, sleep, timeout};

use crate::postgres_pooler::driver;
use crate::support::{host, ms, postgres, select};

type Db = Service<PostgresDriver>;
type Failure = Box<dyn Error + Send + Sync>;

/// Keeps a server connection busy for so many seconds, and gives its process id.
async fn work(db: Db, seconds: f64) -> Result<i32, Failure> {
    let query = format!("SELECT pg_backend_pid(), pg_sleep({seconds})");
    Ok(db
        .get_conn()
        .await?
        .query_typed_one(&query, &[])
        .await?
        .get(0))
}

/// Runs `count` callers at once, all of whom must succeed, and counts the server connections.
async fn all_succeed(db: &Db, count: usize, seconds: f64) -> usize {
    let callers: JoinSet<_> = (0..count).map(|_| work(db.clone(), seconds)).collect();
    let results = callers.join_all().await.into_iter();
    results.map(Result::unwrap).collect::<HashSet<_>>().len()
}

fn assert_blameless(db: &Db, port: u16) {
    let host = host(db, port);
    assert_eq!((host.failures, host.ejections), (0, 0), "{host:?}");
}

#[tokio::test]
async fn slow_queries_do_not_move_writes_to_the_standby() {
    let primary = Postgres::start();
    primary.sql("CREATE TABLE marks ()");
    let standby = primary.start_standby();
    let db = postgres(&[primary.port(), standby.port()], "").into_builder("db");
    let db = db.build().unwrap();
    // Each timeout closes a connection, and on a busy machine the next host would rightly
    // overtake the dial that replaces it.
    let hurried = CallOptions::new().timeout(ms(600));
    for _ in 0..6 {
        until("it is dialled", async || host(&db, primary.port()).idle > 0).await;
        let slow = db.call_with(&hurried, async |conn| {
            Ok(conn.batch_execute("SELECT pg_sleep(60)").await?)
        });
        let error = slow.await.unwrap_err();
        assert!(matches!(error, CallError::TimedOut { .. }), "{error}");
    }
    until("it is dialled", async || host(&db, primary.port()).idle > 0).await;
    for _ in 0..20 {
        let conn = db.get_conn().await.unwrap();
        conn.execute("INSERT INTO marks DEFAULT VALUES", &[])
            .await
            .unwrap();
    }
    assert_eq!(host(&db, primary.port()).ejections, 0);
}

#[tokio::test]
async fn callers_wait_for_the_connections_that_a_full_server_allows() {
    let mut server = Postgres::start();
    server.sql("CREATE USER app PASSWORD 'a'");
    // Three are kept for superusers.
    server.sql("ALTER SYSTEM SET max_connections = 8");
    server.restart();
    let driver = postgres(&[server.port()], "user=app&password=a");
    let db = driver.into_builder("db").build().unwrap();
    assert!(all_succeed(&db, 10, 3.0).await <= 5);
    assert_blameless(&db, server.port());
    let told = host(&db, server.port()).last_error.unwrap();
    assert!(told.contains("53300"), "{told}");
}

#[tokio::test]
async fn callers_share_the_servers_of_a_busy_pgbouncer() {
    let server = Postgres::start();
    for mode in ["session", "transaction"] {
        let pooler = PgBouncer::start(
            &server,
            &format!("pool_mode = {mode}\ndefault_pool_size = 2"),
        );
        let db = driver(&pooler, "").into_builder("db").build().unwrap();
        assert!(all_succeed(&db, 6, 1.2).await <= 2, "{mode}");
        assert_blameless(&db, pooler.port());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_call_fails_while_pgbouncer_is_paused() {
    let server = Postgres::start();
    let by_query = "auth_user = postgres\nauth_type = scram-sha-256";
    server.sql("CREATE USER app PASSWORD 'a'");
    // The second must ask the server for each password, and so holds logins too.
    let setups = [("", ""), (by_query, "user=app password=a")].map(|(settings, login)| {
        let pooler = PgBouncer::start(&server, &format!("pool_mode = transaction\n{settings}"));
        let driver = driver(&pooler, &format!("target_session_attrs=read-write {login}"));
        (
            driver.into_builder("db").prespawn_conns(4).build().unwrap(),
            pooler,
        )
    });
    for (db, pooler) in &setups {
        until("four are warm", async || host(db, pooler.port()).idle == 4).await;
    }
    let tell = |command| {
        block_in_place(|| {
            setups
                .iter()
                .for_each(|(_, pooler)| drop(pooler.admin(command)))
        })
    };
    tell("PAUSE");
    // So that every connection is due for a check of its role.
    sleep(ms(1000)).await;
    let mut callers = JoinSet::new();
    for _ in 0..76 {
        for (db, _) in &setups {
            callers.spawn(work(db.clone(), 0.0));
        }
        sleep(ms(105)).await;
    }
    assert!(
        callers.try_join_next().is_none(),
        "a call ended during the pause"
    );
    tell("RESUME");
    let failures: Vec<_> = callers
        .join_all()
        .await
        .into_iter()
        .filter_map(Result::err)
        .collect();
    assert!(
        failures.is_empty(),
        "{} failed, as with {}",
        failures.len(),
        failures[0]
    );
    for (db, pooler) in &setups {
        assert_blameless(db, pooler.port());
    }
}

const CONNS: u32 = 4;
const WORK: Duration = ms(50);
const DEADLINE: Duration = ms(700);
const RUN: Duration = ms(10_000);

/// Makes a request at three times the rate that the connections could serve, and counts those
/// that succeed before `end`.
async fn overload<F>(end: Instant, request: impl Fn() -> F) -> usize
where
    F: Future<Output = bool> + Send + 'static,
{
    let (mut ticks, mut requests) = (interval(WORK / (3 * CONNS)), JoinSet::new());
    while ticks.tick().await < end {
        let request = request();
        requests.spawn(async move { request.await && Instant::now() < end });
    }
    requests
        .join_all()
        .await
        .into_iter()
        .filter(|is_served| *is_served)
        .count()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn goodput_holds_at_three_times_capacity() {
    let server = Postgres::start();
    let [steady, told, untold] = [(); 3].map(|()| {
        let builder = postgres(&[server.port()], "").into_builder("db");
        builder
            .max_conns(CONNS as usize)
            .prespawn_conns(CONNS as usize)
            .build()
            .unwrap()
    });
    for db in [&steady, &told, &untold] {
        until("all are warm", async || {
            host(db, server.port()).idle == CONNS as usize
        })
        .await;
    }
    let (seconds, end) = (WORK.as_secs_f64(), Instant::now() + RUN);
    // Measured at the same time, so that a busy machine slows all three alike.
    let keep_busy = |db: Db| async move {
        let mut served = 0;
        while work(db.clone(), seconds).await.is_ok() && Instant::now() < end {
            served += 1;
        }
        served
    };
    let capacity: JoinSet<usize> = (0..CONNS).map(|_| keep_busy(steady.clone())).collect();
    let with_deadline = overload(end, || {
        let db = told.clone();
        async move {
            let (options, query) = (
                CallOptions::new().timeout(DEADLINE),
                format!("SELECT pg_sleep({seconds})"),
            );
            let call = db.call_with(&options, async |conn| {
                Ok(conn.batch_execute(&query).await?)
            });
            call.await.is_ok()
        }
    });
    let inside_timeout = overload(end, || {
        let working = timeout(DEADLINE, work(untold.clone(), seconds));
        async { working.await.is_ok_and(|result| result.is_ok()) }
    });
    let (capacity, with_deadline, inside_timeout) =
        tokio::join!(capacity.join_all(), with_deadline, inside_timeout);
    let capacity: usize = capacity.into_iter().sum();
    let shares = [with_deadline, inside_timeout].map(|served| served as f64 / capacity as f64);
    println!("of a capacity of {capacity}, call_with and get_conn served {shares:.3?}");
    assert!(
        capacity > 100 && shares.iter().all(|share| *share >= 0.9),
        "{shares:?} of {capacity}"
    );
    for db in [&told, &untold] {
        assert_eq!(select(db, "1").await, "1");
        assert_eq!(host(db, server.port()).ejections, 0);
    }
}
