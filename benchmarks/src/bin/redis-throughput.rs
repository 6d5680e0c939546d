//! Redis `GET`s a second on one healthy server, through banditpool and through its peers.
//!
//! `pooled` sets a pool of sockets beside deadpool-redis, and `multiplexed` sets shared sockets
//! beside the redis crate's own. With no argument both run. The contenders take turns, so that
//! a drift of the machine falls on all alike.

use std::error::Error;
use std::time::{Duration, Instant};

use banditpool::Service;
use banditpool::driver::redis::RedisDriver;
use deadpool_redis::redis::aio::MultiplexedConnection;
use deadpool_redis::redis::{AsyncConnectionConfig, AsyncTypedCommands, Client};
use deadpool_redis::{Config, Pool, PoolConfig, Runtime};
use system_tests::redis::Redis;
use tokio::task::JoinSet;

const CONNS: usize = 16;
const ROUNDS: usize = 11;
const TURN: Duration = Duration::from_millis(250);

/// The first contender is the one that the others are measured against.
type Contenders = Vec<(&'static str, Contender)>;

#[derive(Clone)]
enum Contender {
    Call(Service<RedisDriver>),
    GetConn(Service<RedisDriver>),
    Deadpool(Pool),
    RedisRs(MultiplexedConnection),
}

impl Contender {
    async fn get(&mut self) -> Option<String> {
        match self {
            Self::Call(service) => {
                let reply = service.call(async |conn| conn.get("key").await);
                reply.await.expect("GET succeeds")
            }
            Self::GetConn(service) => {
                let mut conn = service.get_conn().await.expect("a connection is had");
                conn.get("key").await.expect("GET succeeds")
            }
            Self::Deadpool(pool) => {
                let mut conn = pool.get().await.expect("a connection is had");
                conn.get("key").await.expect("GET succeeds")
            }
            Self::RedisRs(conn) => conn.get("key").await.expect("GET succeeds"),
        }
    }

    async fn rate(&self, tasks: usize) -> f64 {
        let (started, mut running) = (Instant::now(), JoinSet::new());
        for mut contender in std::iter::repeat_n(self.clone(), tasks) {
            running.spawn(async move {
                let mut count = 0;
                while started.elapsed() < TURN {
                    assert_eq!(contender.get().await.as_deref(), Some("value"));
                    count += 1;
                }
                count
            });
        }
        let count: u32 = running.join_all().await.into_iter().sum();
        f64::from(count) / started.elapsed().as_secs_f64()
    }
}

fn pooled(url: &str) -> Result<Contenders, Box<dyn Error>> {
    let ours = |driver: RedisDriver| {
        let service = driver.into_builder("bench").max_conns(CONNS).build();
        service.map(Contender::Call)
    };
    let mut config = Config::from_url(url);
    config.pool = Some(PoolConfig::new(CONNS));
    let theirs = config.create_pool(Some(Runtime::Tokio1))?;
    let driver = RedisDriver::new(url)?;
    // deadpool-redis makes a round trip at every borrow.
    let checking = driver.clone().check_interval(Duration::ZERO);
    Ok(vec![
        ("deadpool-redis", Contender::Deadpool(theirs)),
        ("banditpool", ours(driver)?),
        ("banditpool, check at every borrow", ours(checking)?),
    ])
}

async fn multiplexed(url: &str) -> Result<Contenders, Box<dyn Error>> {
    let client = Client::open(url)?;
    let as_it_comes = client.get_multiplexed_async_connection().await?;
    // Like our driver, it sets no timer for a command and makes no task wait to queue one.
    let config = AsyncConnectionConfig::new()
        .set_response_timeout(None)
        .set_pipeline_buffer_size(256);
    let tuned = client.get_multiplexed_async_connection_with_config(&config);
    let driver = RedisDriver::new(url)?.multiplexed();
    let ours = || driver.clone().into_builder("bench").build();
    Ok(vec![
        ("redis-rs", Contender::RedisRs(as_it_comes)),
        ("redis-rs, tuned", Contender::RedisRs(tuned.await?)),
        ("banditpool, call", Contender::Call(ours()?)),
        ("banditpool, get_conn and drop", Contender::GetConn(ours()?)),
    ])
}

async fn compare(contenders: Contenders, task_counts: [usize; 3]) {
    println!(
        "{:>5}  {:<34}{:>9}{:>7}  range of ratio",
        "tasks", "client", "GET/s", "ratio"
    );
    for tasks in task_counts {
        let mut rounds = Vec::new();
        for _ in 0..=ROUNDS {
            let mut rates = Vec::new();
            for (_, contender) in &contenders {
                rates.push(contender.rate(tasks).await);
            }
            rounds.push(rates);
        }
        // The first round opens the connections.
        let sorted = |figure: &dyn Fn(&Vec<f64>) -> f64| {
            let mut figures: Vec<_> = rounds[1..].iter().map(figure).collect();
            figures.sort_by(f64::total_cmp);
            figures
        };
        for (index, (name, _)) in contenders.iter().enumerate() {
            let rate = sorted(&|rates| rates[index])[ROUNDS / 2];
            let ratios = sorted(&|rates| rates[index] / rates[0]);
            let (least, ratio, most) = (ratios[0], ratios[ROUNDS / 2], ratios[ROUNDS - 1]);
            println!("{tasks:>5}  {name:<34}{rate:>9.0}{ratio:>7.2}  {least:.2}-{most:.2}");
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (runs_pooled, runs_multiplexed) = match std::env::args().nth(1).as_deref() {
        None => (true, true),
        Some("pooled") => (true, false),
        Some("multiplexed") => (false, true),
        Some(_) => return Err("usage: redis-throughput [pooled|multiplexed]".into()),
    };
    let server = Redis::start(&[]);
    server.cli(&["SET", "key", "value"]);
    let url = format!("redis://{}", server.address());
    println!("Each figure is the median of {ROUNDS} turns of {TURN:?}.");
    if runs_pooled {
        println!("\nPools of {CONNS} sockets");
        compare(pooled(&url)?, [1, 16, 64]).await;
    }
    if runs_multiplexed {
        println!("\nMultiplexed");
        compare(multiplexed(&url).await?, [1, 16, 256]).await;
    }
    Ok(())
}
