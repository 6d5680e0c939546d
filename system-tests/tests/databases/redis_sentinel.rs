//! Services that take their servers from real Sentinels, through real failovers.

use banditpool::HostRole;
use banditpool::driver::Tls;
use banditpool::driver::redis::redis::AsyncTypedCommands;
use banditpool::driver::redis::{RedisDriver, Role};
use system_tests::redis::{Redis, Version};
use system_tests::wait::until;
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::redis_support::{
    Writers, addresses, build, driver, follow, info, port_lent, until_lent,
};
use crate::support::{Certificates, ms};

fn by_sentinels(sentinels: &[Redis]) -> RedisDriver {
    RedisDriver::new(&format!("redis+sentinel://{}/main", addresses(sentinels))).unwrap()
}

/// A primary, its replica, and Sentinels that know of both and of each other.
async fn group<const N: usize>(version: Version, quorum: u8) -> ([Redis; 2], [Redis; N]) {
    let servers = [(); 2].map(|()| Redis::start_version(version, &[]));
    follow(&servers[1], &servers[0]);
    until("the replica has synced", async || servers[1].has_synced()).await;
    let sentinels = [(); N].map(|()| Redis::sentinel(version, &servers[0], quorum, &[]));
    for sentinel in &sentinels {
        until("the Sentinel knows the group", async || {
            let replicas = sentinel.cli(&["SENTINEL", "REPLICAS", "main"]);
            let others = format!("num-other-sentinels\n{}", N - 1);
            replicas.contains("master-link-status\nok")
                && sentinel
                    .cli(&["SENTINEL", "MASTER", "main"])
                    .contains(&others)
        })
        .await;
    }
    (servers, sentinels)
}

async fn until_named(sentinel: &Redis, server: &Redis) {
    until("Sentinel names the new primary", async || {
        let named = sentinel.cli(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "main"]);
        named.ends_with(&server.port().to_string())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_primary_that_the_sentinels_do_not_name_is_a_second_primary() {
    let (primary, stray) = (Redis::start(&[]), Redis::start(&[]));
    let sentinels = [Redis::sentinel(Version::System, &primary, 1, &[])];
    let cache = build(by_sentinels(&sentinels));
    cache.add(stray.address()).unwrap();
    until("it is reported", async || {
        let mut hosts = cache.status().hosts.into_iter();
        hosts.any(|host| host.role == Some(HostRole::SecondPrimary))
    })
    .await;
    assert_eq!(port_lent(&cache).await, primary.port());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_write_is_lost_to_an_old_primary_that_restarts_after_a_failover() {
    let (mut servers, sentinels) = group::<1>(Version::System, 1).await;
    servers[0].cli(&["SET", "a", "1"]);
    let drivers = [
        by_sentinels(&sentinels),
        by_sentinels(&sentinels).multiplexed(),
        driver(&servers).role(Role::Primary),
        driver(&servers).role(Role::Primary).multiplexed(),
    ];
    let services = drivers.clone().map(build);
    let reads = build(by_sentinels(&sentinels).role(Role::PreferReplica));
    for cache in &services {
        assert_eq!(port_lent(cache).await, servers[0].port());
    }
    until("it is replicated", async || {
        servers[1].cli(&["GET", "a"]) == "1"
    })
    .await;

    servers[0].process().kill();
    let mut writers = Writers::default();
    services.iter().for_each(|cache| writers.start(cache));
    until_named(&sentinels[0], &servers[1]).await;
    block_in_place(|| servers[0].restart());
    // These services start while there are two primaries.
    for cache in drivers.map(build) {
        writers.start(&cache);
    }
    until("the old primary is demoted and wiped", async || {
        if let Ok(value) = reads.call(async |conn| conn.get("a").await).await {
            assert_eq!(value.as_deref(), Some("1"));
        }
        servers[0].has_synced()
    })
    .await;
    writers.assert_none_lost(&servers[1]).await;
    until_lent(&reads, &servers[0]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_write_is_lost_in_a_failover_that_an_operator_asks_for_on_each_version() {
    let run = async |version| {
        let (servers, sentinels) = group::<2>(version, 2).await;
        // The Sentinel that leads the failover is one that the service must learn of.
        let named = by_sentinels(&sentinels[..1]);
        let services = [named.clone(), named.multiplexed()].map(build);
        let mut writers = Writers::default();
        services.iter().for_each(|cache| writers.start(cache));
        until("both services watch the other Sentinel", async || {
            let clients = sentinels[1].cli(&["CLIENT", "LIST"]);
            clients.matches("psub=1").count() == 2
        })
        .await;
        until("the failover begins", async || {
            sentinels[1].cli(&["SENTINEL", "FAILOVER", "main"]) == "OK"
        })
        .await;
        for cache in &services {
            until_lent(cache, &servers[1]).await;
        }
        sleep(ms(300)).await;
        writers.assert_none_lost(&servers[1]).await;
    };
    tokio::join!(run(Version::Redis6), run(Version::Valkey));
}

/// What Redis's manual lets a client of Sentinel do. It may not subscribe.
const CLIENT_USER: &str = "user client on >pw -@all +auth +client|getname +client|id \
    +client|setname +command +hello +ping +role +sentinel|get-master-addr-by-name \
    +sentinel|master +sentinel|myid +sentinel|replicas +sentinel|sentinels";

#[tokio::test]
async fn a_sentinel_that_refuses_a_subscription_is_polled_often() {
    let server = Redis::start(&[]);
    let sentinel = Redis::sentinel(Version::System, &server, 1, &[CLIENT_USER]);
    let login = "sentinel_user=client&sentinel_password=pw";
    let url = format!("redis+sentinel://{}/main?{login}", sentinel.address());
    let cache = build(RedisDriver::new(&url).unwrap());
    assert_eq!(port_lent(&cache).await, server.port());
    // At one poll a second, each of four commands, this would take 100 s.
    let mut looks = 0;
    until("it has been polled", async || {
        // Each look is a command too.
        looks += 1;
        info(&sentinel, "total_commands_processed") > 400 + looks
    })
    .await;
}

#[tokio::test]
async fn a_dead_a_frozen_and_an_outdated_sentinel_do_not_mislead() {
    let servers = [(); 2].map(|()| Redis::start(&[]));
    let sentinel = |server, settings| Redis::sentinel(Version::System, server, 2, settings);
    let mut sentinels = [
        sentinel(&servers[0], &[][..]),
        sentinel(&servers[0], &[]),
        sentinel(&servers[0], &[]),
        sentinel(&servers[1], &["sentinel config-epoch main 5"]),
    ];
    sentinels[0].process().kill();
    sentinels[1].process().signal("STOP");
    let cache = build(by_sentinels(&sentinels));
    until_lent(&cache, &servers[1]).await;
    assert_eq!(cache.status().hosts.len(), 1);
}

#[tokio::test]
async fn each_role_gets_its_servers_from_sentinel() {
    let (servers, sentinels) = group::<1>(Version::System, 1).await;
    for (role, hosts, server) in [
        (Role::Primary, 1, &servers[0]),
        (Role::Replica, 1, &servers[1]),
        (Role::PreferReplica, 2, &servers[1]),
    ] {
        let cache = build(by_sentinels(&sentinels).role(role));
        until_lent(&cache, server).await;
        assert_eq!(cache.status().hosts.len(), hosts, "{role:?}");
        cache.close().await;
        until("the closed service has left the Sentinel", async || {
            info(&sentinels[0], "connected_clients") == 1
        })
        .await;
    }
}

#[tokio::test]
async fn an_error_tells_an_unknown_name_from_sentinels_out_of_reach() {
    let server = Redis::start(&[]);
    let sentinel = Redis::sentinel(Version::System, &server, 1, &["requirepass own"]);
    let (address, nowhere) = (sentinel.address(), system_tests::process::free_port());
    for (rest, told) in [
        (
            format!("{address}/other?sentinel_password=own"),
            "no Sentinel knows a primary named \"other\"",
        ),
        (
            format!("127.0.0.1:{nowhere}/main"),
            "no Sentinel is reachable",
        ),
        (
            format!("{address}/main?sentinel_password=marker"),
            "WRONGPASS",
        ),
        (format!(":marker@{address}/main"), "NOAUTH"),
        (format!("{}/main", server.address()), "unknown command"),
    ] {
        let cache = build(RedisDriver::new(&format!("redis+sentinel://{rest}")).unwrap());
        let error = cache.get_conn().await.unwrap_err();
        let printed = format!("{error} {error:?} {:?}", cache.status());
        assert!(error.to_string().contains(told), "{error}");
        assert!(!printed.contains("marker"), "{printed}");
    }
}

#[tokio::test]
async fn sentinels_have_their_own_password_and_tls() {
    let files = Certificates::new();
    let server = Redis::start(&["requirepass theirs"]);
    let port = system_tests::process::free_port();
    let settings = [
        "requirepass own",
        "sentinel auth-pass main theirs",
        "tls-auth-clients no",
        &format!("tls-port {port}"),
        &format!("tls-cert-file {}", files.path("localhost.pem")),
        &format!("tls-key-file {}", files.path("localhost.key")),
    ];
    let _sentinel = Redis::sentinel(Version::System, &server, 1, &settings);
    let url = format!("redis+sentinel://:theirs@localhost:{port}/main/2?sentinel_password=own");
    let tls = Tls::with_roots(files.text("ca.pem")).unwrap();
    let cache = build(RedisDriver::new(&url).unwrap().sentinel_tls(tls));
    cache.get_conn().await.unwrap().set("a", 1).await.unwrap();
    assert_eq!(server.cli(&["-a", "theirs", "-n", "2", "GET", "a"]), "1");

    let untrusting = build(RedisDriver::new(&format!("{url}&sentinel_tls=true")).unwrap());
    let error = untrusting.get_conn().await.unwrap_err();
    assert!(error.to_string().contains("UnknownIssuer"), "{error}");
}

#[tokio::test]
async fn a_sentinel_without_resp3_is_polled() {
    let server = Redis::start(&[]);
    let sentinel = Redis::sentinel(Version::System, &server, 1, &["rename-command HELLO ''"]);
    assert!(sentinel.cli(&["HELLO"]).contains("unknown command"));
    let cache = build(by_sentinels(std::slice::from_ref(&sentinel)));
    assert_eq!(port_lent(&cache).await, server.port());
}

#[tokio::test]
async fn a_sentinel_that_fails_each_question_is_not_hammered() {
    let not_a_sentinel = [Redis::start(&[])];
    let started = std::time::Instant::now();
    let _cache = build(by_sentinels(&not_a_sentinel));
    sleep(ms(1500)).await;
    let connections = info(&not_a_sentinel[0], "total_connections_received");
    let most = 5 * (1 + started.elapsed().as_secs() as usize);
    assert!(connections <= most, "{connections} connections");
}
