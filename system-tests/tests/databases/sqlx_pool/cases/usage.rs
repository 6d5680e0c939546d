//! Code that was written for sqlx's own pool.

use std::future::poll_fn;

use system_tests::wait::until;
use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};

use super::sqlx::pool::PoolConnection;
use super::sqlx::{Acquire, Connection, Error, Transaction};
use super::*;
use crate::support::{host, ms};

pub async fn queries_and_streams_share_one_session(server: &Server) {
    let db = single(server);
    let by_id = sql(format!(
        "SELECT amount FROM stock WHERE id = {}",
        Server::ARGUMENT
    ));
    let amount = |id: i32| sqlx::query_scalar::<_, i32>(by_id).bind(id);
    let session = number(&db, Server::SESSION).await;
    assert_eq!(amount(2).fetch_one(&db).await.unwrap(), 20);
    assert_eq!(amount(3).fetch_optional(&db).await.unwrap(), None);
    assert!(matches!(
        amount(3).fetch_one(&db).await,
        Err(Error::RowNotFound)
    ));
    let rows = sqlx::query(Server::MANY_ROWS).fetch_all(&db).await.unwrap();
    assert_eq!(rows.len(), 5000);
    assert_eq!(number(&db, Server::MANY_ROWS).await, 1);
    assert_eq!(number(&db, Server::SESSION).await, session);
    assert_eq!(host(&db, server.port()).failures, 0);

    let mut stream = sqlx::query(Server::MANY_ROWS).fetch(&db.clone());
    for expected in 1..=3_i64 {
        let row = poll_fn(|cx| stream.as_mut().poll_next(cx)).await;
        assert_eq!(row.unwrap().unwrap().get::<i64, _>(0), expected);
    }
    drop(stream);
    assert_eq!(amount(1).fetch_one(&db).await.unwrap(), 10);

    for _ in 0..10 {
        let twice = "BEGIN; INSERT INTO stock VALUES (1, 0); COMMIT";
        let error = db.execute(twice).await.unwrap_err();
        assert!(error.as_database_error().unwrap().is_unique_violation());
        assert_eq!(number(&db, Server::OPEN_TRANSACTIONS).await, 0);
    }
    assert_eq!(host(&db, server.port()).failures, 0);
}

async fn add(transaction: &mut Transaction<'_, Db>, id: i32) -> Result<(), Error> {
    let insert = sql(format!("INSERT INTO stock VALUES ({id}, 0)"));
    sqlx::query(insert).execute(&mut **transaction).await?;
    Ok(())
}

async fn add_through<'a>(source: impl Acquire<'a, Database = Db>, id: i32) -> Result<(), Error> {
    let mut transaction = source.begin().await?;
    add(&mut transaction, id).await?;
    transaction.commit().await
}

pub async fn transactions_are_those_of_sqlx(server: &Server) {
    let db = single(server);
    let mut outer: Transaction<'static, Db> = db.begin().await.unwrap();
    add(&mut outer, 11).await.unwrap();
    add_through(&mut outer, 12).await.unwrap();
    let mut undone = Acquire::begin(&mut outer).await.unwrap();
    add(&mut undone, 13).await.unwrap();
    drop(undone);
    tokio::spawn(outer.commit()).await.unwrap().unwrap();

    add_through(&db, 14).await.unwrap();
    add_through(&mut db.acquire().await.unwrap(), 15)
        .await
        .unwrap();
    let mut undone = db.begin().await.unwrap();
    add(&mut undone, 16).await.unwrap();
    undone.rollback().await.unwrap();
    let mut read_only = db.begin_with(Server::BEGIN_READ_ONLY).await.unwrap();
    add(&mut read_only, 17).await.unwrap_err();
    drop(read_only);
    let called = db.call(async |conn| add_through(&mut **conn, 18).await);
    called.await.unwrap();

    let added = server.admin("SELECT id FROM stock WHERE id > 10 ORDER BY id");
    assert_eq!(added, "11\n12\n14\n15\n18");
    assert_eq!(host(&db, server.port()).failures, 0);
}

pub async fn a_connection_can_be_taken_for_good(server: &Server) {
    let db = single(server);
    let conn: PoolConnection<Db> = db.acquire().await.unwrap();
    let mut kept = conn.detach();
    let session = number(&mut kept, Server::SESSION).await;
    db.acquire().await.unwrap().close().await.unwrap();
    db.acquire().await.unwrap().close_on_drop();
    assert_ne!(number(&db, Server::SESSION).await, session);
    kept.ping().await.unwrap();
    assert_eq!(host(&db, server.port()).failures, 0);
}

pub async fn a_session_that_ended_while_idle_costs_no_query(server: &Server) {
    let db = single(server);
    let session = number(&db, Server::SESSION).await;
    server.end_session(session);
    assert_ne!(number(&db, Server::SESSION).await, session);
    assert_eq!(host(&db, server.port()).failures, 0);

    // One that ends in a transaction does count.
    let mut transaction = db.begin().await.unwrap();
    server.end_session(number(&mut *transaction, Server::SESSION).await);
    transaction.commit().await.unwrap_err();
    until("it counts", async || host(&db, server.port()).failures == 1).await;
}

pub async fn timeouts_and_closing_give_the_errors_of_sqlx(server: &Server) {
    let builder = driver(&[server]).into_builder("db").max_conns(1);
    let db = builder.wait_timeout(ms(100)).build().unwrap();
    until("it is dialled", async || host(&db, server.port()).idle > 0).await;
    let mut held = None;
    until("it is lent", async || {
        held = db.begin().await.ok();
        held.is_some()
    })
    .await;
    assert!(matches!(
        db.execute("SELECT 1").await,
        Err(Error::PoolTimedOut)
    ));
    assert!(matches!(db.begin().await, Err(Error::PoolTimedOut)));
    drop(held);
    assert_eq!(db.close().await.unreturned, 0);
    assert!(matches!(
        db.fetch_one("SELECT 1").await,
        Err(Error::PoolClosed)
    ));
    assert!(matches!(db.acquire().await, Err(Error::PoolClosed)));
}

pub async fn a_full_server_is_no_fault(server: &Server) {
    let url = Server::url("few", &[server.port()]);
    let db = Pool::connect(&url).await.unwrap();
    let held = [db.acquire().await.unwrap(), db.acquire().await.unwrap()];
    let waiter = db.clone();
    let waiter = tokio::spawn(async move { waiter.execute("SELECT 1").await });
    let is_refused = async || host(&db, server.port()).last_error.is_some();
    until("a dial is refused", is_refused).await;
    assert!(!waiter.is_finished());
    drop(held);
    waiter.await.unwrap().unwrap();
    let status = host(&db, server.port());
    assert_eq!((status.failures, status.ejections), (0, 0));
}

pub async fn a_refused_login_is_told_without_the_password(server: &Server) {
    let url = Server::url("app", &[server.port()]).replace("s3cr", "hunter2");
    let connecting = tokio::time::timeout(ms(20_000), Pool::connect(&url));
    let error = connecting.await.unwrap().unwrap_err();
    let told = format!("{error} {error:?}");
    assert!(told.contains("Access denied") || told.contains("authentication failed"));
    assert!(!told.contains("hunter2"), "{told}");
}

pub async fn hooks_and_sockets_work(server: &Server) {
    let db = Pool::connect(&server.socket_url()).await.unwrap();
    assert_eq!(number(&db, Server::PORT).await, i64::from(server.port()));

    let driver = SqlxDriver::<Db>::new(&Server::url("nobody", &[server.port()])).unwrap();
    let driver = driver.connect_options(|options| options.username("app"));
    let driver = driver.after_connect(|conn| {
        Box::pin(async {
            conn.execute("CREATE TEMPORARY TABLE mine (n INT)")
                .await
                .map(drop)
        })
    });
    let db = driver.into_builder("db").build().unwrap();
    assert_eq!(number(&db, "SELECT COUNT(*) FROM mine").await, 0);
}

pub async fn an_ipv6_host_is_reached(server: &Server) {
    let listener = TcpListener::bind("[::1]:0").await.unwrap();
    let (front, back) = (listener.local_addr().unwrap().port(), server.port());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", back)).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    });
    let url = Server::url("app", &[front]).replace("127.0.0.1", "[::1]");
    let db = Pool::connect(&url).await.unwrap();
    assert_eq!(number(&db, Server::PORT).await, i64::from(back));
}

pub async fn tls_that_is_required_is_not_done_without(server: &Server) {
    let url = Server::url("app", &[server.port()]) + Server::REQUIRE_TLS;
    let error = Pool::connect(&url).await.unwrap_err();
    assert!(error.to_string().contains("TLS"), "{error}");
}

pub fn a_pool_outlives_its_runtime(server: &Server) {
    let driver = driver(&[server]);
    let thread = std::thread::spawn(|| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let pool_and_loan = runtime.block_on(async {
            let db = driver.into_builder("db").prespawn_conns(2).build().unwrap();
            (db.get_conn().await.unwrap(), db)
        });
        drop(runtime);
        drop(pool_and_loan);
    });
    thread.join().expect("dropping them does not panic");
}
