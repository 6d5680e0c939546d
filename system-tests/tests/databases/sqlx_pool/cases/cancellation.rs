//! Work that is dropped before it ends.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use system_tests::wait::until;
use tokio::time::{sleep, timeout};

use super::sqlx::{Connection, Error};
use super::*;
use crate::relay::Relay;
use crate::support::{host, ms};

const LOCK_FIRST: &str = "UPDATE stock SET amount = amount + 100 WHERE id = 1";
const LOCK_SECOND: &str = "UPDATE stock SET amount = amount + 100 WHERE id = 2";

/// Fails if the row stays locked, or has been changed.
fn expect_first_row_free(server: &Server) {
    let amount = server.admin("SELECT amount FROM stock WHERE id = 1 FOR UPDATE");
    assert_eq!(amount, "10");
}

pub async fn a_dropped_transaction_frees_its_locks(server: &Server) {
    let db = single(server);
    let mut transaction = db.begin().await.unwrap();
    transaction.execute(LOCK_FIRST).await.unwrap();
    drop(transaction);
    expect_first_row_free(server);

    let mut conn = db.get_conn().await.unwrap();
    let mut transaction = conn.begin().await.unwrap();
    transaction.execute(LOCK_FIRST).await.unwrap();
    drop(transaction);
    drop(conn);
    expect_first_row_free(server);
    assert_eq!(host(&db, server.port()).failures, 0);
}

/// Each borrower has locked the first row, and is waiting for the second, when it gives up.
pub async fn an_abandoned_statement_is_stopped(server: &Server) {
    let (db, other) = (single(server), single(server));
    let mut blocker = other.begin().await.unwrap();
    blocker.execute(LOCK_SECOND).await.unwrap();
    let both = sql(format!("BEGIN; {LOCK_FIRST}; {LOCK_SECOND}"));
    let one_statement = "UPDATE stock SET amount = amount + 100 WHERE id IN (1, 2)";
    for way in 0..5 {
        let db = db.clone();
        let work = tokio::spawn(async move {
            match way {
                0 => db.execute(one_statement).await,
                1 => db.execute(both).await,
                2 => db.get_conn().await?.execute(both).await,
                3 => db.run(async |conn| (&mut **conn).execute(both).await).await,
                _ => db.begin().await?.execute(one_statement).await,
            }
        });
        let free_first = "SELECT id FROM stock WHERE id = 1 FOR UPDATE SKIP LOCKED";
        until("it is locked", async || server.admin(free_first).is_empty()).await;
        work.abort();
        assert!(work.await.unwrap_err().is_cancelled());
        expect_first_row_free(server);
    }
    assert_eq!(number(&db, Server::OPEN_TRANSACTIONS).await, 0);
}

/// The driver cannot tell a statement that was cancelled there from one that returned early.
pub async fn work_that_is_left_on_an_acquired_connection_finishes(server: &Server) {
    let (db, other) = (single(server), single(server));
    let mut blocker = other.begin().await.unwrap();
    blocker
        .execute("SELECT id FROM stock WHERE id = 2 FOR UPDATE")
        .await
        .unwrap();
    let mut conn = db.acquire().await.unwrap();
    let session = number(&mut *conn, Server::SESSION).await;
    let change = conn.execute("UPDATE stock SET amount = 21 WHERE id = 2");
    timeout(ms(100), change).await.unwrap_err();
    drop(conn);
    // This is longer than a transaction's time to roll back, and than `test_timeout`.
    sleep(ms(1200)).await;
    blocker.rollback().await.unwrap();
    assert_eq!(number(&db, Server::SESSION).await, session);
    assert_eq!(server.admin("SELECT amount FROM stock WHERE id = 2"), "21");
}

/// With one connection, a plain `BEGIN` on the pool works in sqlx, so nothing may roll it back.
pub async fn a_transaction_by_hand_is_left_alone(server: &Server) {
    let db = single(server);
    db.acquire().await.unwrap().execute("BEGIN").await.unwrap();
    db.execute("INSERT INTO stock VALUES (30, 0); SAVEPOINT here")
        .await
        .unwrap();
    db.execute("INSERT INTO stock VALUES (30, 0)")
        .await
        .unwrap_err();
    db.execute("ROLLBACK TO here; COMMIT").await.unwrap();
    assert_eq!(
        server.admin("SELECT COUNT(*) FROM stock WHERE id = 30"),
        "1"
    );
}

pub async fn call_timeout_ends_a_query_on_the_pool(server: &Server) {
    let other = single(server);
    let mut blocker = other.begin().await.unwrap();
    blocker.execute(LOCK_SECOND).await.unwrap();
    let builder = driver(&[server]).into_builder("db");
    let db = builder.call_timeout(ms(300)).build().unwrap();
    let both = "UPDATE stock SET amount = amount + 100 WHERE id IN (1, 2)";
    until(
        "the query, and not the wait for its connection, times out",
        async || {
            let error = db.execute(both).await.unwrap_err();
            matches!(error, Error::Io(error) if error.kind() == std::io::ErrorKind::TimedOut)
        },
    )
    .await;
    expect_first_row_free(server);
}

/// Drops `work` at its `wait`th wait. Tells whether it finished before that.
async fn finishes_before(wait: usize, work: impl Future<Output = Result<(), Error>>) -> bool {
    let (mut work, mut waits): (Pin<Box<_>>, _) = (Box::pin(work), 0);
    poll_fn(|cx| {
        let progress = work.as_mut().poll(cx).map(|result| result.unwrap());
        waits += 1;
        match progress {
            Poll::Pending if waits < wait => Poll::Pending,
            progress => Poll::Ready(progress.is_ready()),
        }
    })
    .await
}

/// `acquire` is not among them, as its connection comes back as it does to sqlx's own pool.
const WAYS: usize = 7;

async fn work(db: &Pool, way: usize, serial: usize) -> Result<(), Error> {
    // A text that is new has to be prepared.
    let argument = Server::ARGUMENT;
    let text = format!("SELECT id, {serial} FROM stock WHERE id > {argument}");
    let query = sqlx::query(sql(text)).bind(0_i32);
    match way {
        0 => query.fetch_all(db).await.map(drop),
        1 => query.fetch_one(db).await.map(drop),
        2 => query.fetch_all(&mut **db.get_conn().await?).await.map(drop),
        3 => query.fetch_one(&mut *db.get_conn().await?).await.map(drop),
        4 => db.get_conn().await?.ping().await,
        5 => db.get_conn().await?.begin().await?.rollback().await,
        _ => {
            let mut transaction = db.begin().await?;
            let mut inner = transaction.begin().await?;
            query.execute(&mut *inner).await?;
            inner.commit().await?;
            transaction.commit().await
        }
    }
}

/// Runs on one thread with a relay, so that every round trip has to wait.
pub fn nothing_cancelled_reaches_the_next_borrower(server: &Server) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(async {
        let relay = Relay::start(server.port(), 0).await;
        let driver = SqlxDriver::new(&Server::url("app", &[relay.port])).unwrap();
        let db = driver.into_builder("db").max_conns(1).build().unwrap();
        cancel_each_way_at_each_wait(&db).await;
        assert_eq!(host(&db, relay.port).failures, 0);
        cancel_and_then_commit(&db, server.port()).await;
    });
}

async fn cancel_each_way_at_each_wait(db: &Pool) {
    let mut serial = 0;
    for way in 0..WAYS {
        let mut cancelled = 0;
        for wait in 1.. {
            serial += 1;
            let has_finished = finishes_before(wait, work(db, way, serial)).await;
            let echo = sql(format!(
                "SELECT COUNT(*) + {serial} FROM stock WHERE id < 0"
            ));
            let at = format!("way {way}, wait {wait}");
            assert_eq!(number(db, echo).await, serial as i64, "{at}");
            assert_eq!(number(db, Server::OPEN_TRANSACTIONS).await, 0, "{at}");
            if has_finished {
                break;
            }
            cancelled += 1;
        }
        assert!(cancelled > 0, "way {way} never waited");
    }
}

/// The borrower carries on with a connection on which sqlx may have lost its place.
async fn cancel_and_then_commit(db: &Pool, port: u16) {
    for wait in 1.. {
        let mut transaction = db.begin().await.unwrap();
        let text = format!(
            "SELECT id, {wait} FROM stock WHERE id > {}",
            Server::ARGUMENT
        );
        let query = sqlx::query(sql(text)).bind(0_i32);
        let work = async { query.fetch_all(&mut *transaction).await.map(drop) };
        let has_finished = finishes_before(wait, work).await;
        // sqlx may fail this, or panic.
        let _ = tokio::spawn(transaction.commit()).await;
        assert_eq!(number(db, Server::PORT).await, i64::from(port));
        assert_eq!(number(db, Server::OPEN_TRANSACTIONS).await, 0);
        if has_finished {
            break;
        }
    }
}
