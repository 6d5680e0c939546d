//! Behind a real PgBouncer.

use banditpool::driver::postgres::tokio_postgres::types::Type;
use banditpool::driver::postgres::{PostgresConn, PostgresDriver, PostgresError};
use banditpool::{Driver, Fault, Service};
use system_tests::pgbouncer::PgBouncer;
use system_tests::postgres::{Postgres, psql};
use system_tests::wait::until;
use tokio::time::timeout;

use crate::support::{has_run_with, host, ms};

const SLEEPERS: &str = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";

pub fn driver(pooler: &PgBouncer, options: &str) -> PostgresDriver {
    PostgresDriver::new(&format!("{} {options}", pooler.connection_string())).unwrap()
}

async fn dial(driver: &PostgresDriver) -> Result<PostgresConn, PostgresError> {
    driver.dial(driver.hosts()[0].address()).await
}

/// Dials as a pool does, for as long as the pooler is only full.
async fn dial_while_held(driver: &PostgresDriver) -> Result<PostgresConn, PostgresError> {
    for _ in 0..100 {
        match dial(driver).await {
            Err(PostgresError::Held) => {}
            result => return result,
        }
    }
    panic!("the pooler never let go");
}

#[tokio::test]
async fn an_abandoned_statement_is_cancelled_through_pgbouncer() {
    let server = Postgres::start();
    for mode in ["session", "transaction"] {
        let pooler = PgBouncer::start(&server, &format!("pool_mode = {mode}"));
        let db = driver(&pooler, "").into_builder("db").build().unwrap();
        for round in 0..10 {
            let sleep = async || {
                db.get_conn()
                    .await
                    .unwrap()
                    .batch_execute("SELECT pg_sleep(600)")
                    .await
            };
            tokio::select! {
                ended = sleep() => panic!("it ended with {ended:?}"),
                () = until("it sleeps", async || server.sql(SLEEPERS) == "1") => {}
            }
            until("it is cancelled", async || server.sql(SLEEPERS) == "0").await;
            // Given up so soon that the first request to cancel may overtake the statement.
            let conn = db.get_conn().await.unwrap();
            timeout(ms(round), conn.batch_execute("SELECT pg_sleep(600)"))
                .await
                .unwrap_err();
            drop(conn);
            until("no server is in use", async || {
                server.sql(SLEEPERS) == "0" && host(&db, pooler.port()).lent == 0
            })
            .await;
        }
        db.close().await;
        until("all are cancelled", async || server.sql(SLEEPERS) == "0").await;
        assert!(pooler.admin("SHOW VERSION").contains("PgBouncer"));
    }
}

#[test]
fn variables_set_a_session_as_they_do_for_psql() {
    const WANTED: &str = "SQL, DMY Asia/Tokyo";
    if has_run_with(&[("PGTZ", "Asia/Tokyo"), ("PGDATESTYLE", "SQL, DMY")]) {
        return;
    }
    let server = Postgres::start();
    let poolers = ["session", "transaction"]
        .map(|mode| PgBouncer::start(&server, &format!("pool_mode = {mode}")));
    let direct = format!("{} options=-ctimezone=UTC", server.connection_string());
    let query = "SELECT current_setting('datestyle') || ' ' || current_setting('timezone')";
    for text in poolers
        .iter()
        .map(PgBouncer::connection_string)
        .chain([direct])
    {
        let ours: String = tokio::runtime::Runtime::new().unwrap().block_on(async {
            let conn = dial_while_held(&PostgresDriver::new(&text).unwrap())
                .await
                .unwrap();
            conn.query_typed_one(query, &[]).await.unwrap().get(0)
        });
        assert_eq!(
            (psql(&text, query).unwrap().as_str(), ours.as_str()),
            (WANTED, WANTED)
        );
    }
}

#[tokio::test]
async fn pgbouncers_answers_are_understood() {
    let mut server = Postgres::start();
    a_refused_login_is_permanent(&server).await;
    too_many_clients_is_full(&server).await;
    a_timeout_of_its_own_blames_no_host(&server).await;
    unnamed_statements_work_in_transaction_mode(&server).await;
    a_held_dial_keeps_its_place_in_the_queue(&server).await;
    a_frozen_pooler_is_not_taken_for_a_full_one(&server).await;
    a_dead_server_is_not_taken_for_a_busy_one(&mut server).await;
}

async fn a_refused_login_is_permanent(server: &Postgres) {
    let pooler = PgBouncer::start(server, "");
    for options in [
        "password=wrong",
        "user=nobody",
        "dbname=nowhere",
        "options=-cgeqo=off",
    ] {
        let driver = driver(&pooler, options);
        let error = dial(&driver).await.unwrap_err();
        assert!(driver.is_permanent(&error), "{options}: {error}");
    }
    dial_while_held(&driver(&pooler, "dbname=pgbouncer"))
        .await
        .unwrap();
}

async fn too_many_clients_is_full(server: &Postgres) {
    let pooler = PgBouncer::start(server, "max_client_conn = 2");
    let (driver, mut conns) = (driver(&pooler, ""), Vec::new());
    let error = loop {
        match dial_while_held(&driver).await {
            Ok(conn) => conns.push(conn),
            Err(error) => break error,
        }
    };
    assert!(
        driver.is_full(&error) && !driver.is_permanent(&error),
        "{error}"
    );
}

async fn a_timeout_of_its_own_blames_no_host(server: &Postgres) {
    let pooler = PgBouncer::start(server, "pool_mode = transaction");
    let driver = driver(&pooler, "");
    let conn = dial_while_held(&driver).await.unwrap();
    pooler.admin("SET query_wait_timeout = '0.1'");
    pooler.admin("PAUSE");
    let error = conn.batch_execute("SELECT").await.unwrap_err().into();
    assert_eq!(driver.classify(&error), Fault::Stale, "{error}");
}

async fn unnamed_statements_work_in_transaction_mode(server: &Postgres) {
    let pooler = PgBouncer::start(server, "pool_mode = transaction\nserver_round_robin = 1");
    let driver = driver(&pooler, "target_session_attrs=read-write");
    let db: Service<PostgresDriver> = driver.into_builder("db").build().unwrap();
    let (mut one, other) = (db.get_conn().await.unwrap(), db.get_conn().await.unwrap());
    // So that there are two server connections, which then take turns.
    let transaction = one.transaction().await.unwrap();
    other.batch_execute("SELECT").await.unwrap();
    let inside = transaction.query_one("SELECT $1::int", &[&7]).await;
    assert_eq!(inside.unwrap().get::<_, i32>(0), 7);
    transaction.commit().await.unwrap();
    for number in 0..10 {
        let row = one
            .query_typed_one("SELECT $1", &[(&number, Type::INT4)])
            .await;
        assert_eq!(row.unwrap().get::<_, i32>(0), number);
    }
    let error = PostgresError::from(one.execute("SELECT", &[]).await.unwrap_err());
    assert!(error.to_string().contains("use query_typed"), "{error}");
}

async fn a_held_dial_keeps_its_place_in_the_queue(server: &Postgres) {
    let pooler = PgBouncer::start(server, "pool_mode = transaction\ndefault_pool_size = 1");
    let (ours, theirs) = (driver(&pooler, ""), driver(&pooler, ""));
    let [a, b, c] = [
        dial_while_held(&theirs).await.unwrap(),
        dial_while_held(&theirs).await.unwrap(),
        dial_while_held(&theirs).await.unwrap(),
    ];
    // The queue is never shorter than two of these, which is more than one dial waits.
    let keep_busy = async |conn: PostgresConn| loop {
        conn.batch_execute("SELECT pg_sleep(0.4)").await.unwrap();
    };
    let dialling = async {
        until("two wait", async || {
            pooler.admin("SHOW CLIENTS").matches("|waiting|").count() == 2
        })
        .await;
        let error = dial(&ours).await.unwrap_err();
        assert!(ours.is_full(&error), "{error}");
        dial_while_held(&ours).await.unwrap();
    };
    tokio::select! {
        _ = async { tokio::join!(keep_busy(a), keep_busy(b), keep_busy(c)) } => {}
        () = dialling => {}
    }
}

async fn a_frozen_pooler_is_not_taken_for_a_full_one(server: &Postgres) {
    let pooler = PgBouncer::start(server, "pool_mode = transaction");
    let driver = driver(&pooler, "");
    let mut conn = dial_while_held(&driver).await.unwrap();
    pooler.process().signal("STOP");
    driver
        .test_on_borrow(&mut conn, ms(600_000))
        .await
        .unwrap_err();
    timeout(ms(3500), dial(&driver)).await.unwrap_err();
}

async fn a_dead_server_is_not_taken_for_a_busy_one(server: &mut Postgres) {
    let pooler = PgBouncer::start(server, "pool_mode = transaction");
    let driver = driver(&pooler, "");
    dial_while_held(&driver).await.unwrap();
    server.stop();
    let error = timeout(ms(20_000), dial_while_held(&driver))
        .await
        .unwrap()
        .unwrap_err();
    assert!(
        !driver.is_full(&error) && !driver.is_permanent(&error),
        "{error}"
    );
}
