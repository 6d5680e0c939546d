use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use banditpool::Service;
use banditpool::driver::redis::RedisDriver;
use banditpool::driver::redis::redis::{self, AsyncTypedCommands, Cmd};
use system_tests::redis::Redis;
use system_tests::wait::until;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::ms;

pub type Cache = Service<RedisDriver>;

pub fn addresses(servers: &[Redis]) -> String {
    let hosts: Vec<_> = servers.iter().map(Redis::address).collect();
    hosts.join(",")
}

pub fn driver(servers: &[Redis]) -> RedisDriver {
    RedisDriver::new(&format!("redis://{}", addresses(servers))).unwrap()
}

pub fn build(driver: RedisDriver) -> Cache {
    driver.into_builder("cache").build().unwrap()
}

pub fn command(words: &str) -> Cmd {
    let words: Vec<_> = words.split(' ').collect();
    redis::Cmd::new().arg(words).take()
}

pub fn follow(replica: &Redis, primary: &Redis) {
    primary.cli(&["REPLICAOF", "NO", "ONE"]);
    replica.cli(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()]);
}

pub async fn port_lent(cache: &Cache) -> u16 {
    cache.get_conn().await.unwrap().address().port().unwrap()
}

pub async fn until_lent(cache: &Cache, server: &Redis) {
    until("the server is the one lent", async || {
        let lent = cache.get_conn().await;
        lent.is_ok_and(|conn| conn.address().port() == Some(server.port()))
    })
    .await;
}

/// A number from `INFO`.
pub fn info(server: &Redis, name: &str) -> usize {
    let info = server.cli(&["INFO"]);
    let line = info.lines().find_map(|line| line.strip_prefix(name));
    line.unwrap()[1..].parse().unwrap()
}

/// Tasks that keep adding new members to the set `written`.
#[derive(Default)]
pub struct Writers {
    stop: Arc<AtomicBool>,
    tasks: JoinSet<Vec<String>>,
}

impl Writers {
    pub fn start(&mut self, cache: &Cache) {
        for _ in 0..4 {
            let (cache, stop, writer) = (cache.clone(), self.stop.clone(), self.tasks.len());
            self.tasks.spawn(async move {
                let mut acknowledged = Vec::new();
                for turn in (0..).take_while(|_| !stop.load(SeqCst)) {
                    let member = format!("{writer}/{turn}");
                    let write = cache.call(async |conn| conn.sadd("written", &member).await);
                    if write.await.is_ok() {
                        acknowledged.push(member);
                    }
                    sleep(ms(10)).await;
                }
                acknowledged
            });
        }
    }

    /// Stops them, and checks that each had writes acknowledged and `server` holds them all.
    pub async fn assert_none_lost(self, server: &Redis) {
        self.stop.store(true, SeqCst);
        let acknowledged = self.tasks.join_all().await;
        let held = server.cli(&["SMEMBERS", "written"]);
        let held: std::collections::HashSet<_> = held.lines().collect();
        for members in acknowledged {
            assert!(!members.is_empty());
            let lost: Vec<_> = members.iter().filter(|it| !held.contains(&***it)).collect();
            assert!(lost.is_empty(), "lost {lost:?} of {}", members.len());
        }
    }
}
