//! Our pool beside sqlx's. This file is compiled for each database and each version of sqlx.

use std::future::poll_fn;
use std::time::Duration;

use tokio::time::timeout;

use super::pool::SqlxDriver;
use super::sqlx::pool::PoolOptions;
use super::sqlx::{self, Acquire, Connection, Database, Execute, Executor, Row};
use super::{Db, dialect};
use crate::dice::{Dice, Differences, seeds};

type Raw = <Db as Database>::Connection;

const STEPS: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fetch {
    Execute,
    All,
    One,
    Optional,
    /// Reads the first row of a stream, and drops it.
    Partly,
    Cancelled,
}

#[derive(Debug)]
struct Statement {
    sql: &'static str,
    /// With an argument it is prepared, and without one it is sent as text.
    argument: Option<i64>,
    fetch: Fetch,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Pool,
    Acquire,
    /// `get_conn`, for which sqlx's pool has `acquire`.
    Loan,
    /// The same, through sqlx's own connection inside it.
    InsideLoan,
    Copy(usize),
    Transaction(End),
    /// The first statement is in a savepoint, and the transaction is committed.
    Savepoint(End),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Commit,
    Rollback,
    Drop,
}

#[derive(Debug)]
struct Step {
    way: Way,
    statements: Vec<Statement>,
}

fn draw_statement(dice: &mut Dice) -> Statement {
    // Ids repeat, so some inserts fail.
    let id = dice.below(40);
    let other = dice.below(40);
    let mark = dialect::ARGUMENT;
    let fetches = [
        Fetch::Execute,
        Fetch::All,
        Fetch::One,
        Fetch::Optional,
        Fetch::Partly,
    ];
    let mut fetch = dice.pick(&fetches);
    let sql = match dice.below(20) {
        0..=4 => format!("INSERT INTO items VALUES ({mark}, 1)"),
        5..=6 => format!("UPDATE items SET amount = amount + 1 WHERE id > {mark}"),
        7..=9 => format!("SELECT id * 100 + amount FROM items WHERE id > {mark} ORDER BY id"),
        10 => format!("DELETE FROM items WHERE id = {id}"),
        11 => "SELECT nothing FROM nowhere".to_owned(),
        12 => format!("INSERT INTO items VALUES ({id}, 2); INSERT INTO items VALUES ({other}, 2)"),
        13 => "SELECT COUNT(*) FROM items; SELECT nothing FROM nowhere".to_owned(),
        14..=15 => dialect::MANY_ROWS.to_owned(),
        16 => dialect::SESSION_STATE.to_owned(),
        17..=18 => dialect::rows_then_insert(id),
        _ => {
            fetch = Fetch::Cancelled;
            dialect::SLEEP.to_owned()
        }
    };
    Statement {
        argument: sql.contains(mark).then_some(id as i64),
        sql: sql.leak(),
        fetch,
    }
}

fn draw_step(dice: &mut Dice, has_transactions: bool) -> Step {
    let end = dice.pick(&[End::Commit, End::Commit, End::Rollback, End::Drop]);
    let ways = [
        Way::Pool,
        Way::Pool,
        Way::Acquire,
        Way::Loan,
        Way::InsideLoan,
        Way::Copy(dice.below(40)),
        Way::Transaction(end),
        Way::Savepoint(end),
    ];
    let way = dice.pick(&ways[..if has_transactions { 8 } else { 6 }]);
    let statements = (0..=dice.below(2)).map(|_| draw_statement(dice)).collect();
    Step { way, statements }
}

fn told(error: sqlx::Error) -> String {
    match error.as_database_error() {
        Some(error) => format!("error {:?}", error.code()),
        None => error.to_string(),
    }
}

async fn fetch<'e>(
    on: impl Executor<'e, Database = Db>,
    query: impl Execute<'static, Db> + 'static,
    how: Fetch,
) -> sqlx::Result<Vec<i64>> {
    let rows = match how {
        Fetch::Execute => return Ok(vec![on.execute(query).await?.rows_affected() as i64]),
        Fetch::All => on.fetch_all(query).await?,
        Fetch::One => vec![on.fetch_one(query).await?],
        Fetch::Optional => Vec::from_iter(on.fetch_optional(query).await?),
        Fetch::Partly => {
            let mut rows = on.fetch(query);
            let first = poll_fn(|cx| rows.as_mut().poll_next(cx)).await;
            Vec::from_iter(first.transpose()?)
        }
        Fetch::Cancelled => {
            // On a loaded machine it may end first. It changes nothing either way.
            let _ = timeout(Duration::from_millis(30), on.execute(query)).await;
            Vec::new()
        }
    };
    rows.iter().map(|row| row.try_get(0)).collect()
}

async fn send<'e>(on: impl Executor<'e, Database = Db>, statement: &Statement) -> String {
    let result = match statement.argument {
        Some(id) => fetch(on, sqlx::query(statement.sql).bind(id), statement.fetch).await,
        None => fetch(on, statement.sql, statement.fetch).await,
    };
    format!("{:?}", result.map_err(told))
}

async fn end(transaction: sqlx::Transaction<'_, Db>, how: End) -> String {
    let result = match how {
        End::Commit => transaction.commit().await,
        End::Rollback => transaction.rollback().await,
        End::Drop => Ok(()),
    };
    format!("{:?}", result.map_err(told))
}

/// Runs the steps on `$db`. The pools have the same methods, but no trait in common.
macro_rules! run {
    ($db:ident, $steps:ident, $get_conn:ident, |$conn:ident| $inside:expr) => {{
        let mut results = Vec::new();
        for Step { way, statements } in &$steps {
            let mut result = String::new();
            match *way {
                Way::Pool => {
                    for statement in statements {
                        result += &send(&$db, statement).await;
                    }
                }
                Way::Acquire => {
                    let mut conn = $db.acquire().await.unwrap();
                    for statement in statements {
                        result += &send(&mut *conn, statement).await;
                    }
                }
                Way::Loan => {
                    let mut conn = $db.$get_conn().await.unwrap();
                    for statement in statements {
                        result += &send(&mut *conn, statement).await;
                    }
                }
                Way::InsideLoan => {
                    let mut $conn = $db.$get_conn().await.unwrap();
                    for statement in statements {
                        result += &send($inside, statement).await;
                    }
                }
                Way::Copy(id) => {
                    let copied = dialect::copy(&mut $db.acquire().await.unwrap(), id).await;
                    result = format!("{:?}", copied.map_err(told));
                }
                Way::Transaction(how) => {
                    let mut transaction = $db.begin().await.unwrap();
                    for statement in statements {
                        result += &send(&mut *transaction, statement).await;
                    }
                    result += &end(transaction, how).await;
                }
                Way::Savepoint(how) => {
                    let mut transaction = $db.begin().await.unwrap();
                    let mut savepoint = Acquire::begin(&mut transaction).await.unwrap();
                    result += &send(&mut *savepoint, &statements[0]).await;
                    result += &end(savepoint, how).await;
                    for statement in &statements[1..] {
                        result += &send(&mut *transaction, statement).await;
                    }
                    result += &end(transaction, End::Commit).await;
                }
            }
            results.push(result);
        }
        // sqlx does not finish the work of a connection that comes back to a closed pool.
        $db.execute("SELECT 1").await.unwrap();
        $db.close().await;
        results
    }};
}

/// Makes a new database, and gives its URL.
async fn create(server: &str, name: &str) -> String {
    let mut admin = Raw::connect(server).await.unwrap();
    for command in ["DROP DATABASE IF EXISTS", "CREATE DATABASE"] {
        let sql: &str = format!("{command} {name}").leak();
        admin.execute(sql).await.unwrap();
    }
    let url = format!("{server}/{name}");
    let mut conn = Raw::connect(&url).await.unwrap();
    let table = "CREATE TABLE items (id BIGINT PRIMARY KEY, amount BIGINT)";
    for sql in [table].iter().chain(dialect::SETUP) {
        conn.execute(*sql).await.unwrap();
    }
    url
}

/// What has been committed, which is then deleted for the next seed.
async fn take_data(url: &str) -> String {
    let mut conn = Raw::connect(url).await.unwrap();
    let all = "SELECT id * 100 + amount FROM items ORDER BY id";
    let data = fetch(&mut conn, all, Fetch::All).await.unwrap();
    conn.execute("DELETE FROM items").await.unwrap();
    format!("{data:?}")
}

#[tokio::test]
async fn results_and_data_agree() {
    let (server, _process) = dialect::start();
    let our_url = create(&server, "ours").await;
    let their_url = create(&server, "theirs").await;
    let mut differences = Differences::default();
    for seed in seeds(3) {
        let variant = seed as usize % dialect::SESSIONS.len();
        let session = dialect::SESSIONS[variant];
        let mut dice = Dice(seed);
        let steps: Vec<_> = (0..STEPS)
            .map(|_| draw_step(&mut dice, variant == 0))
            .collect();

        // With one connection, each step gets what the last one left.
        let ours = async {
            let driver = SqlxDriver::<Db>::new(&our_url).unwrap();
            let driver = driver.after_connect(move |conn| {
                Box::pin(async move { conn.execute(session).await.map(drop) })
            });
            let builder = driver.into_builder("ours").max_conns(1);
            let db = builder
                .test_timeout(Duration::from_secs(20))
                .build()
                .unwrap();
            let mut results = run!(db, steps, get_conn, |conn| &mut **conn);
            results.push(take_data(&our_url).await);
            results
        };
        let theirs = async {
            let options = PoolOptions::<Db>::new().max_connections(1);
            let options = options.after_connect(move |conn, _| {
                Box::pin(async move { conn.execute(session).await.map(drop) })
            });
            let db = options.connect(&their_url).await.unwrap();
            let mut results = run!(db, steps, acquire, |conn| &mut *conn);
            results.push(take_data(&their_url).await);
            results
        };
        let (ours, theirs) = tokio::join!(ours, theirs);
        differences.compare(seed, &steps, &ours, &theirs);
    }
    differences.assert_none();
}
