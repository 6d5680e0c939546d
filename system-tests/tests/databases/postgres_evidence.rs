//! What the pool learns, and what it keeps, when a borrower only uses `?` and drops.

use std::error::Error;
use std::time::Instant;

use banditpool::Service;
use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::postgres::tokio_postgres::IsolationLevel;
use banditpool::driver::postgres::tokio_postgres::types::Type;
use system_tests::postgres::Postgres;
use system_tests::wait::until;
use tokio::time::sleep;

use crate::support::{host, ms, postgres, select};

type Db = Service<PostgresDriver>;

fn single(server: &Postgres) -> Db {
    let builder = postgres(&[server.port()], "").into_builder("db");
    builder.max_conns(1).build().unwrap()
}

async fn execute(db: &Db, sql: &str) -> Result<u64, Box<dyn Error>> {
    Ok(db.get_conn().await?.execute(sql, &[]).await?)
}

#[tokio::test]
async fn a_dropped_connection_teaches_what_really_happened() {
    let [sick, sound] = [Postgres::start(), Postgres::start()];
    for (server, body) in [(&sick, "RAISE disk_full;"), (&sound, "")] {
        server.sql(&format!(
            "CREATE PROCEDURE work() LANGUAGE plpgsql AS $$ BEGIN {body} END $$"
        ));
    }
    a_host_with_a_full_disk_is_left(&sick, &sound).await;
    only_the_hosts_own_faults_count_against_it(&sound).await;
    a_held_connection_is_not_a_slow_host(&sound).await;
    an_open_transaction_is_rolled_back_and_its_connection_kept(&sound).await;
    statements_are_cached_inside_a_transaction(&sound).await;
    a_refused_write_retires_a_demoted_primary(&sick, &sound).await;
}

async fn a_host_with_a_full_disk_is_left(sick: &Postgres, sound: &Postgres) {
    for order in ["disable", "random"] {
        let driver = postgres(
            &[sick.port(), sound.port()],
            &format!("load_balance_hosts={order}"),
        );
        let db = driver.into_builder("db").build().unwrap();
        until("it is dialled", async || host(&db, sick.port()).idle > 0).await;
        let mut failed = 0;
        for _ in 0..400 {
            failed += u32::from(execute(&db, "CALL work()").await.is_err());
        }
        println!("{failed} of 400 failed under load_balance_hosts={order}");
        assert!(failed <= 20, "{failed}");
        let told = host(&db, sick.port()).last_error.unwrap_or_default();
        assert_eq!(told.contains("53100"), failed > 0, "{told}");
    }
}

async fn only_the_hosts_own_faults_count_against_it(server: &Postgres) {
    let db = single(server);
    let before = select(&db, "pg_backend_pid()").await;
    for _ in 0..30 {
        execute(&db, "SELECT 1/0").await.unwrap_err();
    }
    assert_eq!(select(&db, "pg_backend_pid()").await, before);
    assert_eq!(host(&db, server.port()).failures, 0);
    execute(&db, "SELECT pg_terminate_backend(pg_backend_pid())")
        .await
        .unwrap_err();
    assert_eq!(host(&db, server.port()).failures, 1);
}

async fn a_held_connection_is_not_a_slow_host(server: &Postgres) {
    let db = single(server);
    let conn = db.get_conn().await.unwrap();
    let mut waited = ms(0);
    for sql in ["LISTEN news; BEGIN", "SELECT pg_sleep(0.05)", "COMMIT"] {
        let began = Instant::now();
        conn.batch_execute(sql).await.unwrap();
        waited += began.elapsed();
        sleep(ms(300)).await;
    }
    drop(conn);
    let latency = host(&db, server.port()).latency.unwrap();
    assert!(
        ms(40) < latency && latency < waited * 5 / 4,
        "{latency:?} of {waited:?}"
    );
}

async fn an_open_transaction_is_rolled_back_and_its_connection_kept(server: &Postgres) {
    server.sql("CREATE TABLE stock AS SELECT 1 AS count");
    let (db, rival) = (single(server), single(server));
    let before = select(&db, "pg_backend_pid()").await;
    for last in [None, Some("SELECT 1"), Some("SELECT 1/0")] {
        let mut conn = db.get_conn().await.unwrap();
        if let Some(last) = last {
            conn.batch_execute("BEGIN; UPDATE stock SET count = 0")
                .await
                .unwrap();
            let _ = conn.batch_execute(last).await;
        } else {
            let transaction = conn.transaction().await.unwrap();
            transaction
                .execute("UPDATE stock SET count = 0", &[])
                .await
                .unwrap();
        }
        drop(conn);
        // Well short of the pool's first sweep, and nobody borrows from it meanwhile.
        let lock = "SET lock_timeout = '3s'; SELECT FROM stock FOR UPDATE";
        let (rival, dropped) = (rival.get_conn().await.unwrap(), Instant::now());
        rival.batch_execute(lock).await.unwrap();
        println!("the lock was had {:?} after the drop", dropped.elapsed());
        assert_eq!(select(&db, "SELECT count FROM stock").await, "1");
        assert_eq!(select(&db, "pg_backend_pid()").await, before);
    }
}

async fn statements_are_cached_inside_a_transaction(server: &Postgres) {
    const INSERT: &str = "INSERT INTO marks VALUES ($1)";
    server.sql("CREATE TABLE marks (mark bigint)");
    let db = single(server);
    let mut conn = db.get_conn().await.unwrap();
    for mark in 1..=3_i64 {
        let mut transaction = conn.transaction_cached().await.unwrap();
        let insert = transaction.prepare_cached(INSERT).await.unwrap();
        transaction.execute(&insert, &[&mark]).await.unwrap();
        let nested = transaction.savepoint("inner_part").await.unwrap();
        let insert = nested.prepare_cached(INSERT).await.unwrap();
        nested.execute(&insert, &[&9_i64]).await.unwrap();
        drop(nested);
        match mark {
            1 => transaction.rollback().await.unwrap(),
            _ => transaction.commit().await.unwrap(),
        }
    }
    let _same = conn.prepare_cached(INSERT).await.unwrap();
    let runs =
        "SELECT generic_plans + custom_plans FROM pg_prepared_statements WHERE statement = $1";
    assert_eq!(
        conn.query_one(runs, &[&INSERT])
            .await
            .unwrap()
            .get::<_, i64>(0),
        6
    );
    assert_eq!(server.sql("TABLE marks"), "2\n3");

    let strict =
        conn.transaction_cached_with(|modes| modes.isolation_level(IsolationLevel::Serializable));
    let strict = strict.await.unwrap();
    let level = strict.query_one("SHOW transaction_isolation", &[]).await;
    assert_eq!(level.unwrap().get::<_, &str>(0), "serializable");
    let narrow = strict.prepare_typed_cached(INSERT, &[Type::INT2]).await;
    assert_eq!(narrow.unwrap().params(), [Type::INT2]);
}

async fn a_refused_write_retires_a_demoted_primary(old: &Postgres, new: &Postgres) {
    let driver = postgres(&[old.port(), new.port()], "target_session_attrs=read-write");
    let builder = driver.check_interval(ms(600_000)).into_builder("db");
    let db = builder.prespawn_conns(3).build().unwrap();
    until("three are warm", async || host(&db, old.port()).idle == 3).await;
    old.set("default_transaction_read_only", "on");
    until("it has reloaded", async || {
        old.sql("SHOW transaction_read_only") == "on"
    })
    .await;
    let mut refused = 0;
    for _ in 0..10 {
        refused += u32::from(
            execute(&db, "CREATE TEMP TABLE t () ON COMMIT DROP")
                .await
                .is_err(),
        );
    }
    assert_eq!(refused, 1);
}
