//! Queries a second through banditpool and through deadpool-postgres, on one healthy server.
//!
//! The contenders take many short turns, in an order that rotates, so that a drift of the machine
//! falls on all alike. A second deadpool-postgres pool shows how far two equals can differ.
//!
//! The argument, `cached` or `text`, says whether the statement is prepared once for each
//! connection or given as text each time. With `tokens`, reads from a standby that carry a token are
//! compared with reads that do not.

use std::error::Error;
use std::time::{Duration, Instant};

use banditpool::Service;
use banditpool::driver::Position;
use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::postgres::tokio_postgres::NoTls;
use deadpool_postgres::{Manager, Pool};
use system_tests::postgres::Postgres;
use tokio::task::JoinSet;

const CONNS: usize = 16;
const ROUNDS: usize = 100;
const TURN: Duration = Duration::from_millis(30);
const QUERY: &str = "SELECT $1::int";

type Failure = Box<dyn Error + Send + Sync>;

#[derive(Clone)]
enum Contender {
    Deadpool(Pool),
    GetConn(Service<PostgresDriver>),
    Call(Service<PostgresDriver>),
    After(Service<PostgresDriver>, Position),
}

/// The two pools' connections have the same methods, but no trait in common.
macro_rules! query {
    ($conn:ident, $is_cached:ident) => {
        match $is_cached {
            true => {
                $conn
                    .query_one(&$conn.prepare_cached(QUERY).await?, &[&7])
                    .await?
            }
            false => $conn.query_one(QUERY, &[&7]).await?,
        }
    };
}

impl Contender {
    async fn query(&self, is_cached: bool) -> Result<i32, Failure> {
        let row = match self {
            Self::Deadpool(pool) => {
                let conn = pool.get().await?;
                query!(conn, is_cached)
            }
            Self::GetConn(db) => {
                let conn = db.get_conn().await?;
                query!(conn, is_cached)
            }
            Self::After(db, position) => {
                let conn = db.get_conn_after(*position).await?;
                query!(conn, is_cached)
            }
            Self::Call(db) => db.call(async |conn| Ok(query!(conn, is_cached))).await?,
        };
        Ok(row.get(0))
    }

    async fn rate(&self, tasks: usize, is_cached: bool) -> f64 {
        let (started, mut running) = (Instant::now(), JoinSet::new());
        for contender in std::iter::repeat_n(self.clone(), tasks) {
            running.spawn(async move {
                let mut count = 0;
                while started.elapsed() < TURN {
                    assert_eq!(contender.query(is_cached).await.expect("it succeeds"), 7);
                    count += 1;
                }
                count
            });
        }
        let count: u32 = running.join_all().await.into_iter().sum();
        f64::from(count) / started.elapsed().as_secs_f64()
    }
}

#[tokio::main]
async fn main() -> Result<(), Failure> {
    let is_cached = match std::env::args().nth(1).as_deref() {
        Some("cached") => true,
        Some("text") => false,
        Some("tokens") => return compare_tokens().await,
        _ => return Err("usage: postgres-throughput cached|text|tokens".into()),
    };
    let server = Postgres::start();
    let text = server.connection_string();
    let theirs = || -> Result<_, Failure> {
        let manager = Manager::new(text.parse()?, NoTls);
        Ok(Contender::Deadpool(
            Pool::builder(manager).max_size(CONNS).build()?,
        ))
    };
    let ours = || {
        PostgresDriver::new(&text)?
            .into_builder("bench")
            .max_conns(CONNS)
            .build()
    };
    let contenders = [
        ("deadpool-postgres", theirs()?),
        ("deadpool-postgres again", theirs()?),
        ("banditpool, get_conn", Contender::GetConn(ours()?)),
        ("banditpool, call", Contender::Call(ours()?)),
    ];
    compare(&contenders, is_cached).await;
    Ok(())
}

async fn compare_tokens() -> Result<(), Failure> {
    let primary = Postgres::start();
    let standby = primary.start_standby();
    let open = |target| {
        let (first, second) = (primary.port(), standby.port());
        let hosts = format!("host=127.0.0.1,127.0.0.1 port={first},{second}");
        PostgresDriver::new(&format!(
            "{hosts} user=postgres target_session_attrs={target}"
        ))?
        .into_builder("bench")
        .max_conns(CONNS)
        .build()
    };
    primary.sql("CREATE TABLE written ()");
    let position = open("read-write")?.position().await?;
    let reads = || open("prefer-standby");
    let contenders = [
        ("no token", Contender::GetConn(reads()?)),
        ("no token again", Contender::GetConn(reads()?)),
        ("a token", Contender::After(reads()?, position)),
    ];
    compare(&contenders, true).await;
    Ok(())
}

async fn compare(contenders: &[(&str, Contender)], is_cached: bool) {
    println!("{CONNS} connections; median of {ROUNDS} turns of {TURN:?}");
    println!(
        "{:>5}  {:<26}{:>10}{:>7}  quartiles of ratio",
        "tasks", "pool", "queries/s", "ratio"
    );
    for tasks in [1, 16, 256] {
        let mut rounds = Vec::new();
        for round in 0..ROUNDS + 4 {
            let mut rates = vec![0.0; contenders.len()];
            for turn in 0..contenders.len() {
                let index = (round + turn) % contenders.len();
                rates[index] = contenders[index].1.rate(tasks, is_cached).await;
            }
            rounds.push(rates);
        }
        // The first rounds open the connections.
        let quartiles = |figure: &dyn Fn(&Vec<f64>) -> f64| {
            let mut figures: Vec<_> = rounds[4..].iter().map(figure).collect();
            figures.sort_by(f64::total_cmp);
            [1, 2, 3].map(|quarter| figures[quarter * ROUNDS / 4])
        };
        for (index, (name, _)) in contenders.iter().enumerate() {
            let [_, rate, _] = quartiles(&|rates| rates[index]);
            let [low, ratio, high] = quartiles(&|rates| rates[index] / rates[0]);
            println!("{tasks:>5}  {name:<26}{rate:>10.0}{ratio:>7.2}  {low:.2}-{high:.2}");
        }
    }
}
