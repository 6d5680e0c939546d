//! What one borrower leaves for the next. The cases share a server, which is slow to make.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Waker};

use banditpool::driver::deadpool::DeadpoolDriver;
use banditpool::driver::postgres::tokio_postgres::{self, NoTls};
use banditpool::driver::postgres::{PostgresDriver, PostgresError};
use banditpool::{CallError, CallOptions, Driver, Fault, Score, Service};
use deadpool_postgres::Manager;
use system_tests::postgres::Postgres;
use system_tests::process::free_port;
use system_tests::wait::until;
use tokio::time::timeout;

use crate::relay::Relay;
use crate::support::{host, ms, postgres, select};

type Db = Service<PostgresDriver>;

const OUTSIDE_TRANSACTION: &str = "now() = statement_timestamp()";

fn single(driver: PostgresDriver) -> Db {
    driver.into_builder("db").max_conns(1).build().unwrap()
}

async fn assert_no_transaction(db: &Db) {
    // Only in the first statement of a transaction are the two times equal.
    let query = format!("DO $$ BEGIN ASSERT {OUTSIDE_TRANSACTION}; END $$");
    db.call(async |conn| Ok(conn.batch_execute(&query).await?))
        .await
        .unwrap();
}

async fn until_unlocked(server: &Postgres) {
    let locks = "SELECT count(*) FROM pg_locks WHERE relation = 'notes'::regclass";
    until("the locks are freed", async || server.sql(locks) == "0").await;
}

#[tokio::test]
async fn a_session_is_never_lent_dirty() {
    let server = Postgres::start();
    server.sql("CREATE TABLE notes (text text)");
    for tests_on_borrow in [true, false] {
        let builder = postgres(&[server.port()], "")
            .into_builder("db")
            .max_conns(1);
        let db = builder.test_on_borrow(tests_on_borrow).build().unwrap();
        a_cancelled_begin_is_not_inherited(&db).await;
        an_open_or_aborted_transaction_is_ended(&db, &server).await;
        a_running_statement_is_cancelled(&db, &server).await;
        a_tidy_borrower_keeps_the_connection(&db).await;
        assert_eq!(host(&db, server.port()).failures, 0);
    }
}

async fn a_cancelled_begin_is_not_inherited(db: &Db) {
    for is_on_the_wire in [false, true] {
        let conn = db.get_conn().await.unwrap();
        let begun = pin!(conn.batch_execute("BEGIN")).poll(&mut Context::from_waker(Waker::noop()));
        assert!(begun.is_pending());
        if is_on_the_wire {
            tokio::task::yield_now().await;
        }
        conn.release(None, Score::UP);
        assert_no_transaction(db).await;
    }
}

async fn an_open_or_aborted_transaction_is_ended(db: &Db, server: &Postgres) {
    for last in ["SELECT 1", "SELECT 1/0"] {
        let conn = db.get_conn().await.unwrap();
        conn.batch_execute("BEGIN; LOCK notes; SAVEPOINT kept")
            .await
            .unwrap();
        let error = conn.execute(last, &[]).await.err().map(PostgresError::from);
        conn.release(error.as_ref(), Score::UP);
        until_unlocked(server).await;
        assert_no_transaction(db).await;
    }
}

async fn a_running_statement_is_cancelled(db: &Db, server: &Postgres) {
    let conn = db.get_conn().await.unwrap();
    conn.batch_execute("BEGIN; LOCK notes").await.unwrap();
    assert!(
        timeout(ms(20), conn.batch_execute("SELECT pg_sleep(600)"))
            .await
            .is_err()
    );
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    until("it sleeps", async || server.sql(sleepers) == "1").await;
    drop(conn);
    assert_no_transaction(db).await;
    until_unlocked(server).await;
}

async fn a_tidy_borrower_keeps_the_connection(db: &Db) {
    let before = select(db, "pg_backend_pid()").await;
    for _ in 0..20 {
        let rolled_back = db.call(async |conn| {
            let transaction = conn.transaction().await?;
            transaction
                .execute("INSERT INTO notes VALUES ('lost')", &[])
                .await?;
            Ok(transaction.execute("SELECT 1/0", &[]).await?)
        });
        assert!(
            rolled_back
                .await
                .unwrap_err()
                .to_string()
                .contains("division by zero")
        );
        db.call(async |conn| Ok(conn.batch_execute("SELEC").await?))
            .await
            .unwrap_err();
        assert_no_transaction(db).await;
    }
    let copied = db.call(async |conn| {
        let sink = conn.copy_in::<_, &[u8]>("COPY notes FROM STDIN").await?;
        Ok(pin!(sink).finish().await?)
    });
    copied.await.unwrap();
    assert_eq!(select(db, "SELECT count(*) FROM notes").await, "0");
    assert_eq!(select(db, "pg_backend_pid()").await, before);
}

#[tokio::test]
async fn statements_errors_and_lost_connections_are_handled() {
    let server = Postgres::start();
    the_cache_is_bounded_and_outlives_a_change_of_schema(&server).await;
    errors_are_classified_by_sqlstate(&server).await;
    a_write_in_a_read_only_transaction_is_no_demotion(&server).await;
    a_row_quoted_in_an_error_is_not_printed(&server).await;
    a_hedge_wins_and_the_slow_statement_is_cancelled(&server).await;
    a_borrow_costs_no_round_trip(&server).await;
    sessions_that_the_server_ended_cost_no_call(&server).await;
    forgotten_connections_cost_no_call_when_checked(&server).await;
    a_hung_handshake_ends_at_connect_timeout(&server).await;
    deadpool_postgres_becomes_multi_host(&server).await;
}

async fn the_cache_is_bounded_and_outlives_a_change_of_schema(server: &Postgres) {
    server.sql("CREATE TABLE wide (a int)");
    let db = single(postgres(&[server.port()], "").max_cached_statements(2));
    let run = async |query: &str| {
        db.call(async |conn| Ok(conn.query(&conn.prepare_cached(query).await?, &[]).await?))
            .await
    };
    for query in ["TABLE wide", "VALUES (1)", "TABLE wide", "VALUES (2)"] {
        run(query).await.unwrap();
    }
    let kept = "SELECT string_agg(statement, ',' ORDER BY prepare_time) \
                FROM pg_prepared_statements WHERE statement !~ 'SELECT'";
    assert_eq!(select(&db, kept).await, "TABLE wide,VALUES (2)");

    server.sql("ALTER TABLE wide ADD b int");
    assert!(
        run("TABLE wide")
            .await
            .unwrap_err()
            .to_string()
            .contains("cached plan")
    );
    run("TABLE wide").await.unwrap();
    assert_eq!(host(&db, server.port()).failures, 0);
}

async fn errors_are_classified_by_sqlstate(server: &Postgres) {
    let driver = postgres(&[server.port()], "");
    let raise = |condition| format!("DO $$ BEGIN RAISE {condition}; END $$");
    for (sql, fault) in [
        ("SELEC".to_owned(), Fault::Request),
        ("SELECT '\0'".to_owned(), Fault::Request),
        (
            "SET statement_timeout = 50; SELECT pg_sleep(60)".to_owned(),
            Fault::Request,
        ),
        (raise("unique_violation"), Fault::Request),
        (raise("serialization_failure"), Fault::Request),
        (raise("deadlock_detected"), Fault::Request),
        (raise("configuration_limit_exceeded"), Fault::Request),
        (raise("disk_full"), Fault::Temporary),
        (raise("out_of_memory"), Fault::Temporary),
        (raise("io_error"), Fault::Temporary),
        (raise("data_corrupted"), Fault::Temporary),
        ("EXECUTE missing".to_owned(), Fault::Stale),
        (
            "SELECT pg_terminate_backend(pg_backend_pid())".to_owned(),
            Fault::Fatal,
        ),
    ] {
        let conn = driver.dial(driver.hosts()[0].address()).await.unwrap();
        let error = conn.batch_execute(&sql).await.unwrap_err().into();
        assert_eq!(driver.classify(&error), fault, "{error}");
    }
}

fn fault_of<T>(result: Result<T, CallError<PostgresError>>) -> Option<Fault> {
    match result {
        Err(CallError::Failed { fault, .. }) => Some(fault),
        _ => None,
    }
}

async fn a_write_in_a_read_only_transaction_is_no_demotion(server: &Postgres) {
    const WRITE: &str = "CREATE TABLE never ()";
    let db = postgres(&[server.port()], "").into_builder("db");
    let db = db.build().unwrap();
    let bystander = db.get_conn().await.unwrap();
    let refused = db.call(async |conn| {
        let transaction = conn.build_transaction().read_only(true).start().await?;
        Ok(transaction.execute(WRITE, &[]).await?)
    });
    assert_eq!(fault_of(refused.await), Some(Fault::Request));
    for start in [
        "begin read only",
        "BEGIN; SET TRANSACTION READ ONLY",
        "BEGIN; SET LOCAL transaction_read_only = on",
    ] {
        let batch = format!("{start}; {WRITE}");
        let refused = db.call(async |conn| Ok(conn.batch_execute(&batch).await?));
        assert_eq!(fault_of(refused.await), Some(Fault::Request), "{start}");
    }
    bystander.release(None, Score::UP);
    assert!(db.get_conn().await.unwrap().is_reused());

    // A read-only transaction that has ended excuses no later refusal.
    let options = "options=-c%20default_transaction_read_only%3Don";
    let db = single(postgres(&[server.port()], options));
    let refused = db.call(async |conn| {
        conn.execute("BEGIN READ ONLY", &[]).await?;
        conn.batch_execute("COMMIT").await?;
        Ok(conn.batch_execute(WRITE).await?)
    });
    assert_eq!(fault_of(refused.await), Some(Fault::Stale));
}

async fn a_row_quoted_in_an_error_is_not_printed(server: &Postgres) {
    let db = single(postgres(&[server.port()], ""));
    let sql = "DO $$ BEGIN RAISE disk_full USING DETAIL = 'marker'; END $$";
    let failed = db.call(async |conn| Ok(conn.batch_execute(sql).await?));
    let error = failed.await.unwrap_err();
    let printed = format!("{error} {:?}", db.status());
    assert!(printed.contains("53100"), "{printed}");
    assert!(!printed.contains("marker"), "{printed}");
    let report = error.error().unwrap().as_db_error().unwrap();
    assert_eq!(report.detail(), Some("marker"));
}

async fn a_hedge_wins_and_the_slow_statement_is_cancelled(server: &Postgres) {
    let relay = Relay::start(server.port(), 0).await;
    let db = postgres(&[server.port(), relay.port], "").into_builder("db");
    let db = db.hedge_budget(1.0).build().unwrap();
    let hedged = CallOptions::new().hedged();
    // Enough to learn the usual latency.
    for _ in 0..32 {
        let quick = db.call_with(&hedged, async |conn| Ok(conn.batch_execute("").await?));
        quick.await.unwrap();
    }
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    let has_begun = AtomicBool::new(false);
    let raced = db.call_with(&hedged, async |conn| {
        if has_begun.swap(true, SeqCst) {
            while conn.query_one(sleepers, &[]).await?.get::<_, i64>(0) == 0 {}
        } else {
            conn.batch_execute("SELECT pg_sleep(600)").await?;
        }
        Ok(())
    });
    raced.await.unwrap();
    until("it is cancelled", async || server.sql(sleepers) == "0").await;
    assert!(db.status().hosts.iter().all(|host| host.failures == 0));
}

async fn a_borrow_costs_no_round_trip(server: &Postgres) {
    let relay = Relay::start(server.port(), 0).await;
    let db = single(postgres(&[relay.port], "").check_interval(ms(600_000)));
    assert_no_transaction(&db).await;
    let before = relay.writes();
    for _ in 0..10 {
        assert_no_transaction(&db).await;
    }
    assert_eq!(relay.writes() - before, 10);
}

async fn sessions_that_the_server_ended_cost_no_call(server: &Postgres) {
    let db = single(postgres(&[server.port()], "").check_interval(ms(600_000)));
    let first = select(&db, "pg_backend_pid()").await;
    server.sql(&format!("SELECT pg_terminate_backend({first}, 60000)"));
    tokio::time::sleep(ms(10)).await;
    assert_ne!(select(&db, "pg_backend_pid()").await, first);
    assert_eq!(host(&db, server.port()).failures, 0);
}

async fn forgotten_connections_cost_no_call_when_checked(server: &Postgres) {
    let relay = Relay::start(server.port(), 0).await;
    let builder = postgres(&[relay.port], "")
        .check_interval(ms(0))
        .into_builder("db");
    let db = builder.prespawn_conns(10).build().unwrap();
    until("ten are warm", async || host(&db, relay.port).idle == 10).await;
    relay.forget();
    for _ in 0..20 {
        assert_eq!(select(&db, "1").await, "1");
    }
    assert_eq!(host(&db, relay.port).failures, 0);
}

async fn a_hung_handshake_ends_at_connect_timeout(server: &Postgres) {
    let relay = Relay::start(server.port(), 1).await;
    let db = single(postgres(&[relay.port], "connect_timeout=1"));
    until("the pool has refilled", async || {
        host(&db, relay.port).idle == 1
    })
    .await;
    let error = host(&db, relay.port).last_error.unwrap();
    assert!(error.contains("timed out after 1s"), "{error}");
    assert_eq!(select(&db, "1").await, "1");
}

async fn deadpool_postgres_becomes_multi_host(server: &Postgres) {
    let driver = DeadpoolDriver::new(|address| {
        let mut config = tokio_postgres::Config::new();
        config
            .user("postgres")
            .host(address.host().unwrap())
            .port(address.port().unwrap());
        Manager::new(config, NoTls)
    });
    let driver = driver.classifier(|error| error.code().map_or(Fault::Fatal, |_| Fault::Request));
    let hosts = [free_port(), server.port()].map(|port| format!("127.0.0.1:{port}"));
    let db = Service::builder("db", driver)
        .hosts(hosts)
        .max_conns(1)
        .build()
        .unwrap();
    let run = async |query: &str| {
        let row = db.call(async |conn| {
            Ok(conn
                .query_one(&conn.prepare_cached(query).await?, &[])
                .await?)
        });
        row.await.map(|row| row.get::<_, i32>(0))
    };
    let first = run("SELECT pg_backend_pid()").await.unwrap();
    run("SELEC").await.unwrap_err();
    assert_eq!(run("SELECT pg_backend_pid()").await.unwrap(), first);
    server.sql(&format!("SELECT pg_terminate_backend({first}, 60000)"));
    tokio::time::sleep(ms(10)).await;
    assert_ne!(run("SELECT pg_backend_pid()").await.unwrap(), first);
    assert_eq!(host(&db, server.port()).failures, 0);
}
