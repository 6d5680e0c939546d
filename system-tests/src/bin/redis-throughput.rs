//! Redis `GET`s a second through banditpool and through deadpool-redis, on one healthy server.
//!
//! The contenders take turns, so that a drift of the machine falls on all alike.

use std::time::{Duration, Instant};

use banditpool::Service;
use banditpool::driver::redis::RedisDriver;
use deadpool_redis::redis::AsyncTypedCommands;
use deadpool_redis::{Config, Pool, PoolConfig, Runtime};
use system_tests::redis::Redis;
use tokio::task::JoinSet;

const CONNS: usize = 16;
const ROUNDS: usize = 7;
const TURN: Duration = Duration::from_millis(500);

#[derive(Clone)]
enum Contender {
    Banditpool(Service<RedisDriver>),
    Deadpool(Pool),
}

impl Contender {
    async fn get(&self) -> Option<String> {
        match self {
            Self::Banditpool(service) => {
                let reply = service.call(async |conn| conn.get("key").await);
                reply.await.expect("GET succeeds")
            }
            Self::Deadpool(pool) => {
                let mut conn = pool.get().await.expect("a connection is had");
                conn.get("key").await.expect("GET succeeds")
            }
        }
    }

    async fn rate(&self, tasks: usize) -> f64 {
        let (started, mut running) = (Instant::now(), JoinSet::new());
        for contender in std::iter::repeat_n(self.clone(), tasks) {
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

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = Redis::start(&[]);
    server.cli(&["SET", "key", "value"]);
    let url = format!("redis://{}", server.address());
    let ours = |driver: RedisDriver| {
        let service = driver.into_builder("bench").max_conns(CONNS).build();
        service.map(Contender::Banditpool)
    };
    let mut config = Config::from_url(&url);
    config.pool = Some(PoolConfig::new(CONNS));
    let driver = RedisDriver::new(&url)?;
    let contenders = [
        (
            "deadpool-redis",
            Contender::Deadpool(config.create_pool(Some(Runtime::Tokio1))?),
        ),
        ("banditpool", ours(driver.clone())?),
        // deadpool-redis pings at every borrow.
        (
            "banditpool, ping at every borrow",
            ours(driver.check_interval(Duration::ZERO))?,
        ),
    ];

    println!("{CONNS} connections; median of {ROUNDS} turns of {TURN:?}");
    println!(
        "{:>5}  {:<34}{:>9}{:>7}  range of ratio",
        "tasks", "pool", "GET/s", "ratio"
    );
    for tasks in [1, 16, 64] {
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
    Ok(())
}
