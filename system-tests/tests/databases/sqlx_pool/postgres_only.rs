//! What only PostgreSQL has, or is tested on it alone.

use banditpool::driver::sqlx::{PgPool, Role, SqlxDriver};
use sqlx::postgres::{PgListener, PgPoolOptions};
use sqlx::{Executor, Row};
use system_tests::pgbouncer::PgBouncer;
use system_tests::postgres::Postgres;

use super::servers::TestServer;
use crate::support::{Certificates, host, ms, until};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_sqlx_has_for_postgres_works() {
    let mut server = Postgres::with_shop();
    let db = PgPool::connect(&Postgres::url("app", &[server.port()]))
        .await
        .unwrap();
    a_listener_hears(&db).await;
    a_copy_that_is_dropped_adds_nothing(&db).await;
    for mode in ["session", "transaction"] {
        pgbouncer_is_passed_through(&server, mode).await;
    }

    let files = Certificates::new();
    server.write("server.crt", &files.text("localhost.pem"));
    server.write("server.key", &files.text("localhost.key"));
    server.set("ssl", "on");
    server.restart();
    tls_verifies_the_name_of_each_host(&server, &files).await;
}

async fn a_listener_hears(db: &PgPool) {
    let options = db.get_conn().await.unwrap().connect_options();
    let own = PgPoolOptions::new().connect_lazy_with(options);
    let mut listener = PgListener::connect_with(&own).await.unwrap();
    listener.listen("orders").await.unwrap();
    db.execute("NOTIFY orders, 'tea'").await.unwrap();
    assert_eq!(listener.recv().await.unwrap().payload(), "tea");
}

async fn a_copy_that_is_dropped_adds_nothing(db: &PgPool) {
    // One connection, so that the second copy gets what the first has left.
    db.set_max_conns(1).unwrap();
    db.execute("CREATE TABLE copied (n INT)").await.unwrap();
    for is_finished in [false, true] {
        let mut conn = db.acquire().await.unwrap();
        let mut copy = conn.copy_in_raw("COPY copied FROM STDIN").await.unwrap();
        copy.send(&b"1\n2\n"[..]).await.unwrap();
        if is_finished {
            copy.finish().await.unwrap();
        }
    }
    assert_eq!(db.fetch_all("SELECT * FROM copied").await.unwrap().len(), 2);
}

async fn pgbouncer_is_passed_through(server: &Postgres, mode: &str) {
    let settings = format!("pool_mode = {mode}\nignore_startup_parameters = extra_float_digits");
    let pooler = PgBouncer::start(server, &settings);
    let port = pooler.port();
    let url = format!("postgres://postgres:pw@127.0.0.1:{port}?target_session_attrs=read-write");
    let db = PgPool::connect(&url).await.unwrap();
    let lock = "SELECT pg_advisory_xact_lock(7)";
    let is_free = async || server.sql("SELECT pg_try_advisory_lock(7)") == "t";

    let mut transaction = db.begin().await.unwrap();
    transaction.execute(lock).await.unwrap();
    assert!(!is_free().await);
    drop(transaction);
    until("a drop frees the lock", is_free).await;

    let sleeper = db.clone();
    let work = "SELECT pg_advisory_xact_lock(7), pg_sleep(600)";
    let work = tokio::spawn(async move { sleeper.execute(work).await });
    until("it is locked", async || !is_free().await).await;
    work.abort();
    until("a cancellation frees the lock", is_free).await;
    db.execute(lock).await.unwrap();
    assert_eq!(host(&db, port).failures, 0);
}

async fn tls_verifies_the_name_of_each_host(server: &Postgres, files: &Certificates) {
    let port = server.port();
    let connect = async |hosts: &str, root: &str| {
        let options = format!(
            "port={port}&sslmode=verify-full&sslrootcert={}",
            files.path(root)
        );
        let url = format!("postgres://postgres@{hosts}?{options}");
        let db: PgPool = SqlxDriver::new(&url)?.into_builder("db").build()?;
        let mut conn = db.get_conn().await?;
        let is_on = conn.fetch_one("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
        assert!(is_on.await?.get::<bool, _>(0));
        Ok::<_, sqlx::Error>(conn.connect_options().get_host().to_owned())
    };
    // The certificate is for the name alone.
    assert_eq!(
        connect("127.0.0.1,localhost", "ca.pem").await.unwrap(),
        "localhost"
    );
    let error = connect("localhost", "other-ca.pem").await.unwrap_err();
    assert!(error.to_string().contains("UnknownIssuer"), "{error}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_standby_is_left_while_it_lags_and_kept_when_its_primary_is_down() {
    let mut primary = Postgres::with_shop();
    let standby = primary.follower();
    let url = Postgres::url("app", &[primary.port(), standby.port()]);
    let driver = SqlxDriver::new(&url).unwrap().role(Role::PreferReplica);
    let builder = driver.max_replica_lag(ms(500)).into_builder("db");
    let db: PgPool = builder.build().unwrap();
    let is_on = async |server: &Postgres| {
        let row = db.fetch_one(Postgres::PORT).await;
        row.is_ok_and(|row| row.get::<i64, _>(0) == i64::from(server.port()))
    };
    until("the standby serves", async || is_on(&standby).await).await;

    standby.sql("SELECT pg_wal_replay_pause()");
    primary.sql("CREATE TABLE missed ()");
    until("the primary serves", async || is_on(&primary).await).await;
    standby.sql("SELECT pg_wal_replay_resume()");
    until("the standby is back", async || is_on(&standby).await).await;

    primary.stop();
    for _ in 0..25 {
        assert!(is_on(&standby).await);
        tokio::time::sleep(ms(100)).await;
    }
}
