//! Reading from a standby: its lag, and its conflicts with recovery.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use banditpool::driver::postgres::{PostgresDriver, PostgresError};
use banditpool::{CallOptions, Driver};
use system_tests::postgres::Postgres;
use system_tests::wait::until;
use tokio::time::sleep;

use crate::support::{host, ms, postgres, select};

const LIMIT: u64 = 1000;

/// For a user with no privileges.
fn limited(ports: &[u16]) -> PostgresDriver {
    let options = "user=reader&password=r&target_session_attrs=standby";
    postgres(ports, options).max_replica_lag(ms(LIMIT))
}

/// What a dial of the driver's first host finds.
async fn verdict(driver: &PostgresDriver) -> Result<(), PostgresError> {
    driver.dial(driver.hosts()[0].address()).await.map(drop)
}

async fn until_level(primary: &Postgres, standby: &Postgres) {
    until("the standby is level", async || {
        standby.sql("SELECT pg_last_wal_replay_lsn(), count(*) FROM pg_stat_wal_receiver")
            == primary.sql("SELECT pg_current_wal_flush_lsn(), 1")
    })
    .await;
}

async fn until_not_streaming(standby: &Postgres) {
    let receivers = "SELECT count(*), pg_last_wal_receive_lsn() <= pg_last_wal_replay_lsn() \
                     FROM pg_stat_wal_receiver";
    until("the stream ends", async || standby.sql(receivers) == "0|t").await;
}

#[tokio::test]
async fn a_standby_is_read_while_it_lacks_nothing_old() {
    let mut primary = Postgres::start();
    primary.sql("CREATE USER reader PASSWORD 'r'; CREATE TABLE notes AS SELECT 1 AS id");
    let standby = primary.start_standby();
    // By default, a standby that loses its stream twice in 5 s stops replaying for that long.
    standby.set("wal_retrieve_retry_interval", "20ms");
    a_read_that_recovery_cancels_is_retried(&primary, &standby).await;
    one_long_write_is_no_lag(&primary, &standby).await;
    a_server_without_the_functions_needs_a_query(&primary, &standby).await;
    a_standby_cut_off_from_a_live_primary_is_left_out(&primary, &standby).await;
    a_primary_that_is_gone_leaves_no_lag(&mut primary, &standby).await;
}

async fn a_read_that_recovery_cancels_is_retried(primary: &Postgres, standby: &Postgres) {
    standby.set("max_standby_streaming_delay", "0");
    let db = postgres(&[standby.port()], "")
        .into_builder("db")
        .build()
        .unwrap();
    let (runs, options) = (AtomicU32::new(0), CallOptions::new().idempotent());
    let read = db.call_with(&options, async |conn| {
        let query = match runs.fetch_add(1, SeqCst) {
            0 => "SELECT pg_sleep(600) FROM notes",
            _ => "SELECT FROM notes",
        };
        Ok(conn.batch_execute(query).await?)
    });
    let vacuum = async {
        let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        until("it reads", async || standby.sql(sleepers) == "1").await;
        primary.sql("UPDATE notes SET id = 2");
        primary.sql("VACUUM notes");
    };
    tokio::join!(read, vacuum).0.unwrap();
    assert_eq!(runs.into_inner(), 2);
}

async fn one_long_write_is_no_lag(primary: &Postgres, standby: &Postgres) {
    let writer = postgres(&[primary.port()], "");
    let writer = writer.dial(writer.hosts()[0].address()).await.unwrap();
    until_level(primary, standby).await;
    writer.batch_execute("BEGIN").await.unwrap();
    sleep(ms(LIMIT)).await;
    let driver = limited(&[standby.port()]);
    let began = std::time::Instant::now();
    until("it is level", async || verdict(&driver).await.is_ok()).await;
    // Replay trails a write that has no commit, and the last commit is past the limit.
    standby.sql("SELECT pg_wal_replay_pause()");
    let write = "INSERT INTO notes SELECT generate_series(1, 5000)";
    writer.batch_execute(write).await.unwrap();
    let trails = "SELECT pg_last_wal_replay_lsn() < pg_last_wal_receive_lsn()";
    until("replay trails", async || standby.sql(trails) == "t").await;
    until("the limit is reached", async || {
        verdict(&driver).await.is_err()
    })
    .await;
    assert!(began.elapsed() > ms(LIMIT), "{:?}", began.elapsed());
    standby.sql("SELECT pg_wal_replay_resume()");
    until("it is back", async || verdict(&driver).await.is_ok()).await;
}

async fn a_server_without_the_functions_needs_a_query(primary: &Postgres, standby: &Postgres) {
    const FUNCTION: &str = "EXECUTE ON FUNCTION pg_last_wal_receive_lsn";
    primary.sql(&format!("REVOKE {FUNCTION} FROM public"));
    until_level(primary, standby).await;
    let driver = limited(&[standby.port()]);
    let error = verdict(&driver).await.unwrap_err();
    assert!(
        driver.is_permanent(&error) && error.to_string().contains("set lag_query"),
        "{error}"
    );
    verdict(&driver.clone().lag_query("SELECT 0.5"))
        .await
        .unwrap();
    for query in [
        "SELECT 1.5",
        "SELECT NULL",
        "SELECT 'NaN'",
        "SELECT 0 WHERE false",
    ] {
        let error = verdict(&driver.clone().lag_query(query)).await.unwrap_err();
        assert!(
            matches!(error, PostgresError::Lagging { .. }),
            "{query}: {error}"
        );
    }
    primary.sql(&format!("GRANT {FUNCTION} TO public"));
    until_level(primary, standby).await;
}

async fn a_standby_cut_off_from_a_live_primary_is_left_out(primary: &Postgres, standby: &Postgres) {
    standby.set("primary_conninfo", "");
    until_not_streaming(standby).await;
    primary.sql("CREATE TABLE missed ()");
    sleep(ms(LIMIT)).await;
    // With the primary to ask, and without.
    for ports in [&[standby.port(), primary.port()][..], &[standby.port()]] {
        let driver = limited(ports);
        until("it is left out", async || {
            matches!(verdict(&driver).await, Err(PostgresError::Lagging { .. }))
        })
        .await;
    }
    standby.set("primary_conninfo", &primary.connection_string());
    until_level(primary, standby).await;
}

async fn a_primary_that_is_gone_leaves_no_lag(primary: &mut Postgres, standby: &Postgres) {
    let driver = limited(&[standby.port(), primary.port()]).check_interval(ms(0));
    let db = driver
        .into_builder("db")
        .test_timeout(ms(30_000))
        .build()
        .unwrap();
    until("the primary has been seen", async || {
        host(&db, primary.port())
            .last_error
            .is_some_and(|error| error.contains("a primary"))
    })
    .await;
    sleep(ms(LIMIT)).await;
    primary.stop();
    until_not_streaming(standby).await;
    verdict(&limited(&[standby.port()])).await.unwrap();
    for _ in 0..5 {
        assert_eq!(select(&db, "pg_is_in_recovery()").await, "true");
        sleep(ms(LIMIT / 2)).await;
    }
    assert_eq!(host(&db, standby.port()).last_error, None);
}
