//! Operations a second through banditpool and through sqlx's own pool, on one healthy server.
//!
//! The pools take many short turns, in an order that rotates, so that a drift of the machine falls
//! on all alike. sqlx's pool runs twice: as it comes, and without its ping before each loan.

use std::time::{Duration, Instant};

use banditpool::Service;
use banditpool::driver::sqlx::SqlxDriver;
use sqlx::pool::PoolOptions;
use sqlx::{MySql, Postgres};
use system_tests::mariadb::MariaDb;
use tokio::task::JoinSet;

const CONNS: u32 = 16;
const ROUNDS: usize = 60;
/// The rounds before those, which open the connections.
const WARM_UP: usize = 4;
const TURN: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug)]
enum Operation {
    /// `fetch_one(&db)`.
    Query,
    /// `begin`, a query and `commit`.
    Transaction,
    /// `acquire` and a query.
    Acquire,
}

/// Operations a second, when `tasks` repeat `operation` for one turn.
async fn rate<F>(tasks: usize, operation: impl Fn() -> F + Clone + Send + 'static) -> f64
where
    F: Future<Output = sqlx::Result<i64>> + Send,
{
    let (started, mut running) = (Instant::now(), JoinSet::new());
    for operation in std::iter::repeat_n(operation, tasks) {
        running.spawn(async move {
            let mut done = 0_u32;
            while started.elapsed() < TURN {
                assert_eq!(operation().await.expect("it succeeds"), 7);
                done += 1;
            }
            done
        });
    }
    let done: u32 = running.join_all().await.into_iter().sum();
    let rate = f64::from(done) / started.elapsed().as_secs_f64();
    // Pools clean up in the background, which must not fall in the next one's turn.
    tokio::time::sleep(Duration::from_millis(1)).await;
    rate
}

/// One turn. The pools have the same methods, but no trait in common.
macro_rules! turn {
    ($db:expr, $sql:expr, $operation:expr, $tasks:expr) => {
        rate($tasks, move || async move {
            let query = sqlx::query_scalar($sql).bind(7_i64);
            match $operation {
                Operation::Query => query.fetch_one($db).await,
                Operation::Acquire => query.fetch_one(&mut *$db.acquire().await?).await,
                Operation::Transaction => {
                    let mut transaction = $db.begin().await?;
                    let answer = query.fetch_one(&mut *transaction).await?;
                    transaction.commit().await.map(|()| answer)
                }
            }
        })
        .await
    };
}

macro_rules! compare {
    ($DB:ty, $url:expr, $sql:expr) => {{
        let theirs = PoolOptions::<$DB>::new().max_connections(CONNS);
        let unchecked = theirs.clone().test_before_acquire(false);
        let ours = SqlxDriver::<$DB>::new(&$url)?.into_builder("bench");
        let ours: &Service<_> = Box::leak(Box::new(ours.max_conns(CONNS as usize).build()?));
        let theirs = &*Box::leak(Box::new(theirs.connect(&$url).await?));
        let unchecked = &*Box::leak(Box::new(unchecked.connect(&$url).await?));
        for operation in [Operation::Query, Operation::Transaction, Operation::Acquire] {
            for tasks in [1, 16, 256] {
                let mut rounds = vec![[0.0; 3]; WARM_UP + ROUNDS];
                for (round, rates) in rounds.iter_mut().enumerate() {
                    for pool in [round % 3, (round + 1) % 3, (round + 2) % 3] {
                        rates[pool] = match pool {
                            0 => turn!(ours, $sql, operation, tasks),
                            1 => turn!(theirs, $sql, operation, tasks),
                            _ => turn!(unchecked, $sql, operation, tasks),
                        };
                    }
                }
                report(operation, tasks, &rounds[WARM_UP..]);
            }
        }
    }};
}

fn report(operation: Operation, tasks: usize, rounds: &[[f64; 3]]) {
    let spread = |figure: fn(&[f64; 3]) -> f64, digits: usize| {
        let mut sorted: Vec<_> = rounds.iter().map(figure).collect();
        sorted.sort_by(f64::total_cmp);
        let [low, median, high] = [1, 2, 3].map(|quarter| sorted[quarter * ROUNDS / 4]);
        format!("{median:.digits$} ({low:.digits$}-{high:.digits$})")
    };
    println!(
        "{:<12}{tasks:>5}{:>22}{:>20}{:>20}",
        format!("{operation:?}"),
        spread(|rates| rates[0], 0),
        spread(|rates| rates[0] / rates[1], 2),
        spread(|rates| rates[0] / rates[2], 2),
    );
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let database = std::env::args().nth(1).unwrap_or_default();
    if database != "postgres" && database != "mysql" {
        return Err("usage: sqlx-throughput postgres|mysql".into());
    }
    println!("{CONNS} connections; median (quartiles) of {ROUNDS} turns of {TURN:?}");
    println!(
        "{:<12}{:>5}{:>22}{:>20}{:>20}",
        "operation", "tasks", "banditpool, a second", "ratio to sqlx", "to sqlx, no ping"
    );
    if database == "postgres" {
        let server = system_tests::postgres::Postgres::start();
        let url = format!("postgres://postgres@127.0.0.1:{}/postgres", server.port());
        compare!(Postgres, url, "SELECT $1::int8");
    } else {
        let server = MariaDb::start();
        let url = format!("mysql://root@127.0.0.1:{}", server.port());
        compare!(MySql, url, "SELECT CAST(? AS SIGNED)");
    }
    Ok(())
}
