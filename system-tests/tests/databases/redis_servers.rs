//! Servers that can do only part of their job, and proxies.

use std::io;
use std::sync::{Arc, Mutex};

use banditpool::Driver;
use banditpool::driver::redis::redis::{AsyncTypedCommands, Script};
use banditpool::driver::redis::{Credentials, RedisDriver, Role};
use banditpool::select::RoundRobin;
use system_tests::redis::{Redis, Twemproxy, Version};
use system_tests::wait::until;

use crate::redis_support::{Cache, build, driver, follow, until_lent};
use crate::support::{host, ms};

async fn read(cache: &Cache) -> Option<String> {
    cache.get_conn().await.unwrap().get("a").await.unwrap()
}

#[tokio::test]
async fn a_replica_gets_no_reads_until_it_has_synced_and_keeps_them_when_cut_off_on_each_version() {
    for version in Version::ALL {
        let slow_to_sync = [
            "repl-diskless-sync yes",
            "repl-diskless-sync-delay 600",
            "user plain on >pw ~* +@all -@dangerous",
            "user curious on >pw ~* +@all -role",
        ];
        let mut servers = [(); 2].map(|()| Redis::start_version(version, &slow_to_sync));
        servers[0].cli(&["SET", "a", "1"]);
        follow(&servers[1], &servers[0]);
        let hosts = crate::redis_support::addresses(&servers);
        for login in ["", "curious:pw@", "plain:pw@"] {
            for role in [Role::Any, Role::PreferReplica] {
                let driver = RedisDriver::new(&format!("redis://{login}{hosts}")).unwrap();
                let builder = driver.role(role).into_builder("reads");
                let cache = builder.selecter(RoundRobin::new()).build().unwrap();
                until("both have been dialled", async || {
                    let hosts = cache.status().hosts;
                    hosts
                        .iter()
                        .all(|host| host.idle > 0 || host.dial_failures > 0)
                })
                .await;
                for _ in 0..20 {
                    assert!(read(&cache).await.is_some(), "{version:?} {login} {role:?}");
                }
            }
        }
        let strict = build(driver(&servers).role(Role::Replica));
        let error = strict.get_conn().await.unwrap_err();
        assert!(error.to_string().contains("not yet synced"), "{error}");

        servers[0].cli(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
        until_lent(&strict, &servers[1]).await;
        assert!(read(&strict).await.is_some());

        servers[0].process().kill();
        until("the link is down", async || !servers[1].has_synced()).await;
        let cut_off = build(driver(&servers).role(Role::Replica));
        assert!(read(&cut_off).await.is_some(), "{version:?}");
    }
}

/// A server whose snapshot has failed, so that it refuses writes and `PING` with `MISCONF`.
async fn with_failed_snapshot(version: Version) -> Redis {
    let server = Redis::start_version(version, &["save 3600 1000"]);
    server.cli(&["SET", "a", "1"]);
    std::fs::create_dir(server.socket().with_file_name("dump.rdb")).unwrap();
    server.cli(&["BGSAVE"]);
    until("the snapshot fails", async || {
        server.cli(&["PING"]).contains("MISCONF")
    })
    .await;
    server
}

#[tokio::test]
async fn a_server_that_refuses_writes_still_serves_reads_on_each_version() {
    for version in Version::ALL {
        let servers = [with_failed_snapshot(version).await];
        for role in [Role::Any, Role::Primary] {
            let cache = build(driver(&servers).role(role).check_interval(ms(0)));
            for _ in 0..20 {
                let error = cache.get_conn().await.unwrap().set("a", 2).await;
                assert_eq!(error.unwrap_err().code(), Some("MISCONF"));
                assert_eq!(read(&cache).await.unwrap(), "1", "{version:?}");
            }
        }
    }
}

#[tokio::test]
async fn plain_use_and_drop_moves_writes_away_from_a_server_that_refuses_them() {
    let servers = [
        with_failed_snapshot(Version::System).await,
        Redis::start(&[]),
    ];
    for driver in [driver(&servers), driver(&servers).multiplexed()] {
        let builder = driver.into_builder("plain").selecter(RoundRobin::new());
        let cache = builder.build().unwrap();
        let mut failed = 0;
        for _ in 0..400 {
            let written = cache.get_conn().await.unwrap().set("a", 2).await;
            failed += usize::from(written.is_err());
        }
        assert!((1..=20).contains(&failed), "{failed} of 400 failed");
        let error = host(&cache, servers[0].port()).last_error.unwrap();
        assert!(error.contains("MISCONF"), "{error}");
    }
}

#[tokio::test]
async fn a_server_with_no_room_for_clients_is_full_however_it_is_dialled() {
    let server = Redis::start(&["maxclients 1"]);
    let (tcp, unix) = (server.address(), server.socket().display().to_string());
    let first = RedisDriver::new(&format!("redis://{tcp}")).unwrap();
    let _only_client = first.dial(first.hosts()[0].address()).await.unwrap();
    for url in [
        format!("redis://{tcp}"),
        format!("redis://{tcp}/1"),
        format!("redis://:pw@{tcp}"),
        format!("redis://{tcp}?protocol=resp3"),
        format!("unix://{unix}"),
    ] {
        let driver = RedisDriver::new(&url).unwrap();
        let drivers = [driver.clone(), driver.multiplexed()];
        for driver in drivers.iter().cycle().take(40) {
            let error = driver.dial(driver.hosts()[0].address()).await.unwrap_err();
            let is_full = driver.is_full(&error) && !driver.is_permanent(&error);
            assert!(is_full, "{url}: {error}");
        }
    }
}

#[tokio::test]
async fn callers_wait_for_the_connections_that_a_full_server_has_given() {
    let servers = [Redis::start(&["maxclients 2"])];
    let (cache, mut callers) = (build(driver(&servers)), tokio::task::JoinSet::new());
    for cache in std::iter::repeat_n(cache.clone(), 4) {
        callers.spawn(async move { cache.call(async |conn| conn.blpop("no", 1.5).await).await });
    }
    for popped in callers.join_all().await {
        assert_eq!(popped.unwrap(), None);
    }
    assert_eq!(cache.status().hosts[0].failures, 0);
}

#[tokio::test]
async fn it_works_behind_twemproxy() {
    for (password, login) in [(None, ""), (Some("open"), ":open@")] {
        let server = Redis::start(&[&format!("requirepass '{}'", password.unwrap_or(""))]);
        let proxy = Twemproxy::start(&server, password);
        let url = format!("redis://{login}{}", proxy.address());
        let driver = RedisDriver::new(&url).unwrap().check_interval(ms(0));
        for cache in [driver.clone(), driver.clone().multiplexed()].map(build) {
            for value in ["1", "2", "3"] {
                cache
                    .get_conn()
                    .await
                    .unwrap()
                    .set("a", value)
                    .await
                    .unwrap();
                assert_eq!(read(&cache).await.unwrap(), value);
            }
            let host = cache.status().hosts.remove(0);
            assert_eq!((host.failures, host.dial_failures), (0, 0));
        }
        for (driver, told) in [
            (driver.role(Role::Primary), "a proxy needs Role::Any"),
            (RedisDriver::new(&format!("{url}/1")).unwrap(), "database 0"),
        ] {
            let error = build(driver).get_conn().await.unwrap_err();
            assert!(error.to_string().contains(told), "{error}");
        }
    }
}

#[tokio::test]
async fn a_script_is_loaded_on_each_server_that_lacks_it() {
    let servers = [(); 2].map(|()| Redis::start(&[]));
    let script = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    for driver in [driver(&servers), driver(&servers).multiplexed()] {
        for server in &servers {
            server.cli(&["SCRIPT", "FLUSH"]);
            server.cli(&["DEL", "n"]);
        }
        let builder = driver.into_builder("scripts").selecter(RoundRobin::new());
        let cache = builder.build().unwrap();
        until("each has run it", async || {
            let run = cache.call(async |conn| script.key("n").arg(2).invoke_async(conn).await);
            let sum: u32 = run.await.unwrap();
            assert!(sum >= 2);
            servers.iter().all(|it| it.cli(&["EXISTS", "n"]) == "1")
        })
        .await;
        assert!(cache.status().hosts.iter().all(|host| host.failures == 0));
    }
}

#[tokio::test]
async fn credentials_are_fetched_for_each_dial() {
    let servers = [Redis::start(&["user ann on >first ~* +@all"])];
    let token = Arc::new(Mutex::new(Some("first")));
    let current = token.clone();
    let driver = driver(&servers).credentials(move |_| {
        let token = current
            .lock()
            .unwrap()
            .ok_or(io::Error::other("the vault is sealed"));
        async move { token.map(|token| Credentials::new(token).user("ann")) }
    });
    let cache = build(driver.clone());
    let whoami = async || {
        let mut conn = cache.get_conn().await.unwrap();
        let command = crate::redis_support::command("ACL WHOAMI");
        command.query_async::<String>(&mut *conn).await.unwrap()
    };
    assert_eq!(whoami().await, "ann");
    servers[0].cli(&["ACL", "SETUSER", "ann", "resetpass", ">second"]);
    *token.lock().unwrap() = Some("second");
    cache.retire_conns();
    assert_eq!(whoami().await, "ann");

    *token.lock().unwrap() = None;
    let error = build(driver).get_conn().await.unwrap_err();
    assert!(error.to_string().contains("vault is sealed"), "{error}");
}
