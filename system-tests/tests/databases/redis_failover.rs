use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use banditpool::driver::redis::redis::{self, AsyncTypedCommands};
use banditpool::driver::redis::{RedisDriver, Role};
use banditpool::select::First;
use banditpool::{CallOptions, HostState};
use system_tests::redis::Redis;
use system_tests::wait::until;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::sleep;

use crate::redis_support::{Cache, driver, follow, port_lent};
use crate::support::{host, ms};

/// Every request is different, so a reply meant for any other shows.
async fn read_and_verify(cache: Cache, reader: usize, stop: Arc<AtomicBool>) {
    let options = CallOptions::new().idempotent().attempt_timeout(ms(500));
    for turn in (0..).take_while(|_| !stop.load(SeqCst)) {
        let (mark, mut request) = (format!("{reader}/{turn}"), redis::pipe());
        request
            .get(format!("key:{}", turn % 100))
            .cmd("ECHO")
            .arg(&mark);
        let reply = cache.call_with(&options, async |conn| request.query_async(conn).await);
        let reply: (String, String) = reply.await.unwrap();
        assert_eq!(reply, (format!("value:{}", turn % 100), mark));
        sleep(ms(2)).await;
    }
}

async fn until_all_have_their_share(cache: &Cache) {
    let counts = || cache.status().hosts.into_iter().map(|host| host.requests);
    until("each host has a fifth of the requests", async || {
        let before = counts();
        sleep(ms(500)).await;
        let taken: Vec<_> = counts()
            .zip(before)
            .map(|(after, before)| after - before)
            .collect();
        let total: u64 = taken.iter().sum();
        total >= 100 && taken.iter().all(|count| count * 5 >= total)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_read_fails_while_one_server_is_killed_and_another_stopped() {
    kill_one_and_stop_another(|driver| driver).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_multiplexed_read_fails_while_one_server_is_killed_and_another_stopped() {
    kill_one_and_stop_another(RedisDriver::multiplexed).await;
}

async fn kill_one_and_stop_another(mode: fn(RedisDriver) -> RedisDriver) {
    let mut servers = [(); 3].map(|()| Redis::start(&["enable-debug-command yes"]));
    for server in &servers {
        server.cli(&["DEBUG", "POPULATE", "100"]);
        server.cli(&["SAVE"]);
    }
    let cache = mode(driver(&servers))
        .into_builder("cache")
        .seed(1)
        .build()
        .unwrap();
    let (stop, mut readers) = (Arc::<AtomicBool>::default(), JoinSet::new());
    for reader in 0..16 {
        readers.spawn(read_and_verify(cache.clone(), reader, stop.clone()));
    }
    until_all_have_their_share(&cache).await;

    servers[0].process().kill();
    servers[1].process().signal("STOP");
    let served = host(&cache, servers[2].port()).requests;
    sleep(ms(2000)).await;
    assert_ne!(host(&cache, servers[0].port()).state, HostState::Up);
    assert!(host(&cache, servers[2].port()).requests > served + 100);

    block_in_place(|| servers[0].restart());
    servers[1].process().signal("CONT");
    until_all_have_their_share(&cache).await;
    stop.store(true, SeqCst);
    readers.join_all().await;
}

#[tokio::test]
async fn a_hedge_overtakes_a_stopped_server_whose_late_reply_reaches_no_one() {
    let mut servers = [(); 2].map(|()| Redis::start(&[]));
    let builder = driver(&servers).check_interval(ms(600_000));
    let builder = builder.into_builder("cache").selecter(First::new());
    let cache = builder.hedge_budget(1.0).build().unwrap();
    let is_warm = async || host(&cache, servers[0].port()).idle > 0;
    until("the first is dialled", is_warm).await;
    let hedged = CallOptions::new().hedged();
    let echo = async |mark: usize| {
        let command = redis::cmd("ECHO").arg(mark).take();
        let reply = cache.call_with(&hedged, async |conn| command.query_async(conn).await);
        assert_eq!(reply.await.ok(), Some(mark));
    };
    // Enough to learn the usual latency.
    for mark in 0..32 {
        echo(mark).await;
    }
    servers[0].process().signal("STOP");
    echo(32).await;
    servers[0].process().signal("CONT");
    for mark in 33..40 {
        echo(mark).await;
    }
    assert!(cache.status().hosts.iter().all(|host| host.failures == 0));
}

#[tokio::test]
async fn a_swap_of_roles_costs_one_write_at_most() {
    let servers = [(); 2].map(|()| Redis::start(&[]));
    // Found by the first refused write, or by a check of the role before it.
    for (check_interval, refusals) in [(ms(600_000), 1), (ms(0), 0)] {
        follow(&servers[1], &servers[0]);
        let driver = driver(&servers)
            .role(Role::Primary)
            .check_interval(check_interval);
        let cache = driver
            .into_builder("writes")
            .prespawn_conns(5)
            .build()
            .unwrap();
        until("five are warm", async || {
            host(&cache, servers[0].port()).idle == 5
        })
        .await;
        follow(&servers[0], &servers[1]);

        servers[1].cli(&["DEL", "count"]);
        let mut refused = 0;
        for _ in 0..20 {
            if let Err(error) = cache.call(async |conn| conn.incr("count", 1).await).await {
                assert_eq!(
                    error.error().and_then(|error| error.code()),
                    Some("READONLY"),
                    "{error}"
                );
                refused += 1;
            }
        }
        assert_eq!(refused, refusals);
        assert_eq!(
            servers[1].cli(&["GET", "count"]),
            (20 - refused).to_string()
        );
    }
}

#[tokio::test]
async fn a_blocked_command_follows_a_swap_of_roles() {
    let servers = [(); 2].map(|()| Redis::start(&[]));
    follow(&servers[1], &servers[0]);
    let builder = driver(&servers).role(Role::Primary).into_builder("jobs");
    let (jobs, again) = (builder.build().unwrap(), CallOptions::new().idempotent());
    let swap = async {
        let is_blocked = async || servers[0].cli(&["INFO"]).contains("blocked_clients:1");
        until("it blocks", is_blocked).await;
        follow(&servers[0], &servers[1]);
        servers[1].cli(&["RPUSH", "jobs", "tea"]);
    };
    let pop = jobs.call_with(&again, async |conn| conn.blpop("jobs", 0.0).await);
    assert_eq!(tokio::join!(pop, swap).0.unwrap().unwrap()[1], "tea");
}

#[tokio::test]
async fn reads_prefer_a_replica_and_fall_back_only_if_allowed() {
    let mut servers = [(); 2].map(|()| Redis::start(&[]));
    follow(&servers[1], &servers[0]);
    until("the replica has synced", async || servers[1].has_synced()).await;
    let (primary, replica) = (servers[0].port(), servers[1].port());
    let [strict, preferring] = [Role::Replica, Role::PreferReplica].map(|role| {
        driver(&servers)
            .role(role)
            .into_builder("reads")
            .build()
            .unwrap()
    });
    until("the replica is dialled", async || {
        host(&preferring, replica).idle > 0
    })
    .await;
    for _ in 0..20 {
        assert_eq!(
            [port_lent(&strict).await, port_lent(&preferring).await],
            [replica; 2]
        );
    }
    servers[1].process().kill();
    sleep(ms(50)).await;
    assert_eq!(port_lent(&preferring).await, primary);
    let error = strict.get_conn().await.unwrap_err();
    assert!(error.to_string().contains("a replica is wanted"), "{error}");
}

#[tokio::test]
async fn a_replica_that_must_not_serve_stale_data_is_left_out() {
    let orphan = format!("replicaof 127.0.0.1 {}", system_tests::process::free_port());
    let servers = [
        Redis::start(&[&orphan, "replica-serve-stale-data no"]),
        Redis::start(&[]),
    ];
    let cache = driver(&servers).into_builder("reads").build().unwrap();
    for _ in 0..20 {
        cache.call(async |conn| conn.get("a").await).await.unwrap();
    }
    let error = || {
        host(&cache, servers[0].port())
            .last_error
            .unwrap_or_default()
    };
    until("the cause is told", async || {
        error().contains("Link with MASTER is down")
    })
    .await;
}
