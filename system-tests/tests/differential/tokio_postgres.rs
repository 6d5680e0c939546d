//! `PostgresDriver` beside deadpool-postgres.

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::postgres::tokio_postgres::{Client, Error, NoTls};
use bytes::Bytes;
use futures_util::{SinkExt, Stream};
use system_tests::postgres::{Postgres, psql};
use tokio::time::timeout;

use crate::dice::{Dice, Differences, seeds};

const STEPS: usize = 40;
const SCHEMA: &str = "CREATE TABLE items (id int8 PRIMARY KEY); CREATE TABLE log (id int8); \
    CREATE FUNCTION log_slowly(int8) RETURNS void LANGUAGE sql \
    AS 'INSERT INTO log VALUES ($1); SELECT pg_sleep(0.05)'";

#[derive(Clone, Copy, Debug)]
enum Step {
    Insert(i64),
    Select,
    Script(i64, i64),
    Pipelined(i64, i64),
    /// Writes a row for each that it selects, and reads only the first.
    PartlyRead(i64),
    Cancelled,
    Commit(i64),
    DroppedTransaction(i64),
    DroppedSavepoint(i64, i64),
    Copy(i64),
    DroppedCopy(i64),
    CopyOut,
}

fn draw_step(dice: &mut Dice) -> Step {
    let id = dice.below(40) as i64;
    let other = dice.below(40) as i64;
    dice.pick(&[
        Step::Insert(id),
        Step::Select,
        Step::Select,
        Step::Script(id, other),
        Step::Pipelined(id, other),
        Step::PartlyRead(id),
        Step::Cancelled,
        Step::Commit(id),
        Step::DroppedTransaction(id),
        Step::DroppedSavepoint(id, other),
        Step::Copy(id),
        Step::DroppedCopy(id),
        Step::CopyOut,
    ])
}

fn insert(id: i64) -> String {
    format!("INSERT INTO items VALUES ({id})")
}

async fn copy(client: &Client, table: &str, id: i64, is_finished: bool) -> Result<u64, Error> {
    let mut sink = pin!(client.copy_in(&format!("COPY {table} FROM STDIN")).await?);
    sink.send(Bytes::from(format!("{id}\n"))).await?;
    if !is_finished {
        return Ok(0);
    }
    sink.finish().await
}

async fn take(client: &mut Client, step: Step) -> Result<u64, Error> {
    match step {
        Step::Insert(id) => client.execute(&insert(id), &[]).await,
        Step::Select => client.execute("TABLE items", &[]).await,
        Step::Script(id, other) => {
            let script = format!("{}; {}", insert(id), insert(other));
            client.batch_execute(&script).await.map(|()| 0)
        }
        Step::Pipelined(id, other) => {
            let both = [insert(id), insert(other)];
            let (first, second) = tokio::join!(biased; client.batch_execute(&both[0]), client.batch_execute(&both[1]));
            Ok(u64::from(first.is_ok()) + 2 * u64::from(second.is_ok()))
        }
        Step::PartlyRead(id) => {
            let sql = "SELECT repeat('x', 50000), log_slowly($1) FROM generate_series(1, 4)";
            let mut rows = pin!(client.query_raw(sql, [id]).await?);
            let first = poll_fn(|cx| rows.as_mut().poll_next(cx)).await;
            first.unwrap().map(|_| 1)
        }
        Step::Cancelled => {
            let sleep = client.batch_execute("SELECT pg_sleep(0.05)");
            let _ = timeout(Duration::from_millis(5), sleep).await;
            Ok(0)
        }
        Step::Commit(id) | Step::DroppedTransaction(id) => {
            let transaction = client.transaction().await?;
            let count = transaction.execute(&insert(id), &[]).await?;
            if let Step::Commit(_) = step {
                transaction.commit().await?;
            }
            Ok(count)
        }
        Step::DroppedSavepoint(id, other) => {
            let mut transaction = client.transaction().await?;
            let savepoint = transaction.transaction().await?;
            let is_new = savepoint.execute(&insert(id), &[]).await.is_ok();
            drop(savepoint);
            transaction.execute(&insert(other), &[]).await?;
            transaction.commit().await.map(|()| u64::from(is_new))
        }
        Step::Copy(id) => copy(client, "items", id, true).await,
        Step::DroppedCopy(id) => copy(client, "log", id, false).await,
        Step::CopyOut => client.copy_out("COPY items TO STDOUT").await.map(|_| 0),
    }
}

fn told(result: Result<u64, Error>) -> String {
    let result = result.map_err(|error| error.code().cloned().ok_or(error.to_string()));
    format!("{result:?}")
}

/// What has been committed, which is then deleted for the next seed. The lock waits for any
/// statement that is still running.
fn take_data(url: &str) -> String {
    let sql = "LOCK log; SELECT array_agg(id ORDER BY id), (SELECT sum(id) FROM log) FROM items; \
        TRUNCATE items, log";
    psql(url, sql).unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn results_and_data_agree() {
    let (server, _process) = crate::sqlx_postgres::dialect::start();
    let [our_url, their_url] = ["ours", "theirs"].map(|name| {
        psql(&server, &format!("DROP DATABASE IF EXISTS {name}")).unwrap();
        psql(&server, &format!("CREATE DATABASE {name}")).unwrap();
        let url = format!("{server}/{name}");
        psql(&url, SCHEMA).unwrap();
        url
    });
    let mut differences = Differences::default();
    for seed in seeds(3) {
        let mut dice = Dice(seed);
        let steps: Vec<_> = (0..STEPS).map(|_| draw_step(&mut dice)).collect();
        let builder = PostgresDriver::new(&our_url).unwrap().into_builder("ours");
        let db = builder.max_conns(1).build().unwrap();
        let manager = deadpool_postgres::Manager::new(their_url.parse().unwrap(), NoTls);
        let pool = deadpool_postgres::Pool::builder(manager).max_size(1);
        let pool = pool.build().unwrap();

        let mut ours = Vec::new();
        let mut theirs = Vec::new();
        for &step in &steps {
            ours.push(told(take(&mut db.get_conn().await.unwrap(), step).await));
            theirs.push(told(take(&mut pool.get().await.unwrap(), step).await));
        }
        ours.push(take_data(&our_url));
        theirs.push(take_data(&their_url));
        differences.compare(seed, &steps, &ours, &theirs);
    }
    differences.assert_none();
}

/// tokio-postgres itself loses its place after these, so its pools are no guide.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_copy_that_is_refused_costs_the_next_borrower_nothing() {
    let server = Postgres::start();
    server.sql(
        "CREATE VIEW shown AS SELECT 1 AS id; CREATE TABLE guarded (id int8); \
         CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$; \
         CREATE TRIGGER refuse BEFORE INSERT ON guarded EXECUTE FUNCTION refuse()",
    );
    let driver = PostgresDriver::new(&server.connection_string()).unwrap();
    let db = driver.into_builder("db").max_conns(1).build().unwrap();
    for table in ["shown", "guarded", "missing"].repeat(20) {
        copy(&db.get_conn().await.unwrap(), table, 1, true)
            .await
            .unwrap_err();
        let next = db.get_conn().await.unwrap();
        assert_eq!(
            next.query("SELECT 1", &[]).await.unwrap().len(),
            1,
            "{table}"
        );
    }
    assert_eq!(db.status().hosts[0].failures, 0);
}
