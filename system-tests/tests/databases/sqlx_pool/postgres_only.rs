//! What only PostgreSQL has, or is tested on it alone.

use banditpool::driver::sqlx::{PgPool, Role, SqlxDriver};
use sqlx::postgres::PgListener;
use sqlx::{Executor, Row};
use system_tests::pgbouncer::PgBouncer;
use system_tests::postgres::Postgres;
use system_tests::wait::until;

use super::servers::TestServer;
use crate::support::{Certificates, host, ms};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_sqlx_has_for_postgres_works() {
    let mut server = Postgres::with_shop();
    let db = PgPool::connect(&Postgres::url("app", &[server.port()]))
        .await
        .unwrap();
    a_test_of_sqlx_needs_one_line(&server);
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

/// `#[sqlx::test]` takes its server from a variable, so the test below is run in a new process.
fn a_test_of_sqlx_needs_one_line(server: &Postgres) {
    let url = format!("postgres://postgres@127.0.0.1:{}/postgres", server.port());
    let output = std::process::Command::new(std::env::current_exe().unwrap())
        .args(["--ignored", "a_pool_for_a_test_converts"])
        .env("DATABASE_URL", url)
        .output();
    let printed = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(printed.contains("ok. 1 passed"), "{printed}");
    let left = "SELECT count(*) FROM pg_database WHERE datname LIKE '_sqlx_test%'";
    assert_eq!(server.sql(left), "0");
}

#[sqlx::test(migrations = "tests/databases/sqlx_pool/migrations")]
#[ignore = "what_sqlx_has_for_postgres_works runs it, with a server"]
async fn a_pool_for_a_test_converts(pool: sqlx::PgPool) -> sqlx::Result<()> {
    let db = PgPool::from(pool);
    let mut transaction = db.begin().await?;
    transaction
        .execute("DELETE FROM stock WHERE id = 1")
        .await?;
    transaction.commit().await?;
    assert_eq!(db.fetch_all("TABLE stock").await?.len(), 1);
    Ok(())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_listener_hears_again_after_a_promotion() {
    let mut primary = Postgres::with_shop();
    let standby = primary.follower();
    let url = Postgres::url("app", &[primary.port(), standby.port()]);
    let driver = SqlxDriver::new(&url).unwrap().role(Role::Primary);
    let db: PgPool = driver.into_builder("db").build().unwrap();
    let mut listener = PgListener::connect_with(&db.sqlx_pool(1).await.unwrap())
        .await
        .unwrap();
    listener.listen("orders").await.unwrap();
    let (sender, mut heard) = tokio::sync::mpsc::unbounded_channel();
    tokio::spawn(async move {
        loop {
            match listener.recv().await {
                Ok(notification) => drop(sender.send(notification.payload().to_owned())),
                Err(sqlx::Error::PoolClosed) => return,
                Err(_) => {}
            }
        }
    });
    db.execute("NOTIFY orders, 'before'").await.unwrap();
    assert_eq!(heard.recv().await.unwrap(), "before");

    primary.kill();
    // By now sqlx's pauses between dials have grown to their longest.
    tokio::time::sleep(ms(1500)).await;
    standby.promote();
    let promoted_at = std::time::Instant::now();
    until("the standby is a primary", async || {
        standby.admin("SELECT pg_is_in_recovery()") == "f"
    })
    .await;
    until("it hears again", async || {
        standby.admin("NOTIFY orders, 'after'");
        heard.try_recv().is_ok()
    })
    .await;
    println!("heard again after {:?}", promoted_at.elapsed());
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

    // The server's session may be another client's by now, so nothing is set on it or stops it.
    let changed = "SELECT name FROM pg_settings WHERE source = 'session' \
        AND (name LIKE 'tcp%' OR name LIKE 'client_conn%')";
    assert!(db.fetch_all(changed).await.unwrap().is_empty());
    let holder =
        PgPool::connect(&Postgres::url("app", &[server.port()]).replace("/shop", "/postgres"))
            .await;
    let mut holder = holder.unwrap().get_conn().await.unwrap().detach();
    holder.execute("SELECT pg_advisory_lock(8)").await.unwrap();
    let waiter = db.clone();
    let work = "SELECT pg_advisory_xact_lock(7), pg_advisory_xact_lock(8)";
    let work = tokio::spawn(async move { waiter.execute(work).await });
    until("it is locked", async || !is_free().await).await;
    work.abort();
    tokio::time::sleep(ms(300)).await;
    assert!(!is_free().await);
    assert_eq!(host(&db, port).lent, 1);
    drop(holder);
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
    // `connect` would otherwise keep trying for 30 s.
    let root = files.path("other-ca.pem");
    let url =
        format!("postgres://postgres@localhost:{port}?sslmode=verify-full&sslrootcert={root}");
    let connecting = tokio::time::timeout(ms(20_000), PgPool::connect(&url));
    connecting.await.unwrap().unwrap_err();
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
