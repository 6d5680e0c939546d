//! One primary at a time, with no Sentinel to ask, and the ways that a demotion shows.

use banditpool::Driver;
use banditpool::driver::redis::Role;
use banditpool::driver::redis::redis::{self, AsyncTypedCommands, Script};
use banditpool::select::RoundRobin;
use system_tests::redis::{Redis, Version};
use system_tests::wait::until;
use tokio::time::sleep;

use crate::redis_support::{Cache, build, command, driver, follow, port_lent, until_lent};
use crate::support::{host, ms};

fn writes(servers: &[Redis]) -> Cache {
    let builder = driver(servers).role(Role::Primary).into_builder("writes");
    builder.selecter(RoundRobin::new()).build().unwrap()
}

async fn until_refused(cache: &Cache, server: &Redis) {
    until("the second primary is refused", async || {
        let error = host(cache, server.port()).last_error;
        error.is_some_and(|error| error.contains("is the primary in use"))
    })
    .await;
}

async fn assert_only_lends(cache: &Cache, server: &Redis) {
    let mut held = Vec::new();
    for _ in 0..10 {
        held.push(cache.get_conn().await.unwrap());
    }
    let ports: Vec<_> = held.iter().map(|conn| conn.address().port()).collect();
    assert_eq!(ports, [Some(server.port()); 10]);
}

async fn synced_pair(settings: &[&str]) -> [Redis; 2] {
    let servers = [(); 2].map(|()| Redis::start(settings));
    follow(&servers[1], &servers[0]);
    until("the replica has synced", async || servers[1].has_synced()).await;
    servers
}

#[tokio::test]
async fn the_primary_in_use_stays_while_it_is_one_and_no_longer() {
    let servers = synced_pair(&[]).await;
    let cache = writes(&servers);
    assert_eq!(port_lent(&cache).await, servers[0].port());
    servers[1].cli(&["REPLICAOF", "NO", "ONE"]);
    servers[0].cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    until_refused(&cache, &servers[1]).await;
    assert_only_lends(&cache, &servers[0]).await;
    follow(&servers[0], &servers[1]);
    until_lent(&cache, &servers[1]).await;
}

#[tokio::test]
async fn a_primary_that_restarted_unnoticed_loses_to_its_promoted_replica() {
    let mut servers = synced_pair(&[]).await;
    servers[0].cli(&["SET", "a", "1"]);
    until("it is replicated", async || {
        servers[1].cli(&["GET", "a"]) == "1"
    })
    .await;
    let cache = writes(&servers);
    assert_eq!(port_lent(&cache).await, servers[0].port());
    // This thread is the runtime, so the service sees none of it.
    servers[0].process().kill();
    servers[1].cli(&["REPLICAOF", "NO", "ONE"]);
    servers[0].restart();
    sleep(ms(50)).await;
    until("a connection is lent", async || {
        cache.get_conn().await.is_ok()
    })
    .await;
    assert_only_lends(&cache, &servers[1]).await;
    // So it is for a process that starts only now.
    assert_only_lends(&writes(&servers), &servers[1]).await;
}

#[tokio::test]
async fn a_frozen_primary_is_replaced_and_takes_no_write_when_it_thaws() {
    let mut servers = synced_pair(&[]).await;
    let builder = driver(&servers).role(Role::Primary).into_builder("writes");
    // Shorter than the time for which a silent primary keeps its place.
    let cache = builder.dial_timeout(ms(1000)).build().unwrap();
    until_lent(&cache, &servers[0]).await;
    let mut held = cache.get_conn().await.unwrap();
    let mut waiting = cache.get_conn().await.unwrap();
    servers[0].process().signal("STOP");
    servers[1].cli(&["REPLICAOF", "NO", "ONE"]);
    let (read, ()) = tokio::join!(waiting.get("a"), until_lent(&cache, &servers[1]));
    assert!(read.unwrap_err().to_string().contains("no longer"));
    servers[0].process().signal("CONT");
    let error = held.set("a", 1).await.unwrap_err();
    assert!(
        error.to_string().contains("no longer the primary"),
        "{error}"
    );
    assert_eq!(servers[0].cli(&["EXISTS", "a"]), "0");
    until_refused(&cache, &servers[0]).await;
    assert_only_lends(&cache, &servers[1]).await;
}

#[tokio::test]
async fn one_primary_is_kept_to_by_a_user_who_may_not_ask_for_role_or_info() {
    let servers = [(); 2].map(|()| Redis::start(&["user default on nopass ~* +@all -@dangerous"]));
    let cache = writes(&servers);
    until_refused(&cache, &servers[1]).await;
    assert_only_lends(&cache, &servers[0]).await;
}

#[tokio::test]
async fn a_primary_that_is_removed_from_the_service_gives_up_its_place() {
    let servers = [(); 2].map(|()| Redis::start(&[]));
    let cache = writes(&servers[..1]);
    assert_eq!(port_lent(&cache).await, servers[0].port());
    cache.set_hosts([servers[1].address()]).unwrap();
    until_lent(&cache, &servers[1]).await;
}

#[tokio::test]
async fn two_addresses_of_one_primary_are_both_used() {
    let servers = [Redis::start(&[])];
    let cache = writes(&servers);
    cache.add(servers[0].socket().to_str().unwrap()).unwrap();
    until("both are dialled", async || {
        cache.status().hosts.iter().all(|host| host.idle > 0)
    })
    .await;
}

#[tokio::test]
async fn each_form_of_a_refused_write_shows_the_demotion_on_each_version() {
    let forms = [
        "command",
        "pipeline",
        "atomic pipeline",
        "script",
        "script with pcall",
        "script in a transaction",
        "EXEC",
        "MASTERDOWN",
        "redirect",
    ];
    for version in Version::ALL {
        let servers = [Redis::start_version(version, &[])];
        let nowhere = system_tests::process::free_port().to_string();
        for (form, is_multiplexed) in forms.iter().flat_map(|&it| [(it, false), (it, true)]) {
            servers[0].cli(&["REPLICAOF", "NO", "ONE"]);
            let serves_stale = if form == "MASTERDOWN" { "no" } else { "yes" };
            servers[0].cli(&["CONFIG", "SET", "replica-serve-stale-data", serves_stale]);
            let cache = match (driver(&servers).role(Role::Primary), is_multiplexed) {
                (driver, true) => build(driver.multiplexed()),
                (driver, false) => build(driver),
            };
            let (mut conn, sibling) = (cache.get_conn().await.unwrap(), cache.get_conn().await);
            drop(sibling.unwrap());
            let preparation = match form {
                "EXEC" => &["MULTI", "SET a 1"][..],
                "redirect" if version == Version::Valkey => &["CLIENT CAPA redirect"],
                _ => &[],
            };
            for words in preparation {
                command(words).exec_async(&mut *conn).await.unwrap();
            }
            servers[0].cli(&["REPLICAOF", "127.0.0.1", &nowhere]);

            let (wire, mut pipe) = (&mut *conn, redis::pipe());
            let script = |call| format!("return redis.{call}('SET', 'a', 1)");
            let result = match form {
                "pipeline" => pipe.get("a").set("a", 1).exec_async(wire).await,
                "atomic pipeline" => pipe.atomic().set("a", 1).exec_async(wire).await,
                "script" => Script::new(&script("call")).invoke_async(wire).await,
                "script with pcall" => Script::new(&script("pcall")).invoke_async(wire).await,
                "script in a transaction" => {
                    let eval = pipe.atomic().cmd("EVAL").arg(script("call")).arg(0);
                    eval.exec_async(wire).await
                }
                "EXEC" => command("EXEC").exec_async(wire).await,
                "MASTERDOWN" => wire.get("a").await.map(drop),
                _ => wire.set("a", 1).await,
            };
            let error = result.unwrap_err();
            let case = format!("{version:?}, {form}, multiplexed {is_multiplexed}: {error}");
            assert!(cache.driver().retires_host(&conn, &error), "{case}");
            // A plain drop is enough to retire the idle sibling.
            drop(conn);
            assert_eq!(cache.status().hosts[0].idle, 0, "{case}");
            assert_eq!(cache.status().hosts[0].failures, 0, "{case}");
        }
    }
}

#[tokio::test]
async fn a_blocked_command_that_a_demotion_ends_shows_it_on_each_version() {
    for version in Version::ALL {
        let servers = [Redis::start_version(version, &[])];
        let cache = build(driver(&servers).role(Role::Primary));
        let mut conn = cache.get_conn().await.unwrap();
        let demote = async {
            let is_blocked = async || servers[0].cli(&["INFO"]).contains("blocked_clients:1");
            until("it blocks", is_blocked).await;
            let nowhere = system_tests::process::free_port().to_string();
            servers[0].cli(&["REPLICAOF", "127.0.0.1", &nowhere]);
        };
        let error = tokio::join!(conn.blpop("jobs", 0.0), demote).0.unwrap_err();
        let retires = cache.driver().retires_host(&conn, &error);
        assert!(retires, "{version:?}: {error}");
    }
}

#[tokio::test]
async fn a_refused_write_says_that_it_was_not_processed_unless_an_earlier_one_was() {
    let servers = [Redis::start(&[])];
    let nowhere = system_tests::process::free_port().to_string();
    for (before, may_have_arrived) in [("GET a", false), ("MULTI", false), ("INCR n", true)] {
        for driver in [driver(&servers), driver(&servers).multiplexed()] {
            servers[0].cli(&["REPLICAOF", "NO", "ONE"]);
            let cache = build(driver.role(Role::Primary));
            let write = cache.call(async |conn| {
                command(before).exec_async(conn).await?;
                servers[0].cli(&["REPLICAOF", "127.0.0.1", &nowhere]);
                conn.set("a", 1).await
            });
            let error = write.await.unwrap_err();
            assert_eq!(error.may_have_arrived(), may_have_arrived, "{error}");
            let says_so = error.to_string().contains("was not processed");
            assert_eq!(says_so, !may_have_arrived, "{error}");
        }
    }
}
