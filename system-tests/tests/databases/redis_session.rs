use banditpool::driver::Tls;
use banditpool::driver::redis::redis::{self, AsyncTypedCommands};
use banditpool::driver::redis::{RedisDriver, Role};
use banditpool::{CallError, Driver, Fault, GetErrorKind, Score, Service};
use system_tests::redis::Redis;
use system_tests::wait::until;
use tokio::time::timeout;

use crate::relay::Relay;
use crate::support::{Certificates, host, ms};

type Cache = Service<RedisDriver>;

fn driver(url: &str) -> RedisDriver {
    RedisDriver::new(url).unwrap()
}

fn single(driver: RedisDriver) -> Cache {
    driver.into_builder("cache").max_conns(1).build().unwrap()
}

async fn get(cache: &Cache, key: &str) -> String {
    cache
        .call(async |conn| conn.get(key).await)
        .await
        .unwrap()
        .unwrap()
}

async fn refusal(driver: RedisDriver) -> String {
    let cache = single(driver);
    let error = cache.get_conn().await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::Unreachable);
    assert!(
        cache
            .driver()
            .is_permanent(error.failures()[0].error().unwrap()),
        "{error}"
    );
    let printed = format!("{error} {error:?} {cache:?} {:?}", cache.status());
    assert!(!printed.contains("marker"), "{printed}");
    error.to_string()
}

#[tokio::test]
async fn a_url_gives_the_login_the_database_and_the_protocol() {
    let server = Redis::start(&["user ann on >p@ss ~* +@all -@dangerous"]);
    server.cli(&["-n", "3", "SET", "where", "three"]);
    server.cli(&["CONFIG", "SET", "requirepass", "open"]);
    let address = server.address();
    for url in [
        format!("redis://:open@{address}/3"),
        format!("redis://ann:p%40ss@{address}/3"),
        format!("redis://ann:p@ss@{address}/3?protocol=resp3"),
        format!("unix://{}?db=3&pass=open", server.socket().display()),
    ] {
        // Ann may not run ROLE.
        let driver = driver(&url).role(Role::Primary);
        for cache in [driver.clone(), driver.multiplexed()].map(single) {
            assert_eq!(get(&cache, "where").await, "three");
        }
    }
    for (url, told) in [
        (format!("redis://:marker@{address}"), "WRONGPASS"),
        (
            format!("redis://ann:marker@{address}?protocol=3"),
            "WRONGPASS",
        ),
        (format!("redis://{address}"), "NOAUTH"),
        (format!("redis://{address}/3"), "Authentication required"),
        (format!("redis://:open@{address}/99"), "out of range"),
    ] {
        let error = refusal(driver(&url)).await;
        assert!(error.contains(told), "{error}");
    }
}

#[tokio::test]
async fn rediss_verifies_the_server_and_shows_a_certificate() {
    let files = Certificates::new();
    let server = Redis::start(&[
        "port 0",
        "tls-port PORT",
        &format!("tls-cert-file {}", files.path("localhost.pem")),
        &format!("tls-key-file {}", files.path("localhost.key")),
        &format!("tls-ca-cert-file {}", files.path("ca.pem")),
    ]);
    server.cli(&["SET", "a", "1"]);
    let tls = Tls::with_roots(files.text("ca.pem")).unwrap();
    let tls = tls
        .client_certificate(files.text("certified.pem"), files.text("certified.key"))
        .unwrap();
    let by_name = driver(&format!("rediss://localhost:{}", server.port()));
    for driver in [by_name.clone(), by_name.clone().multiplexed()] {
        assert_eq!(get(&single(driver.tls(tls.clone())), "a").await, "1");
    }
    assert!(refusal(by_name).await.contains("UnknownIssuer"));
    let by_ip = driver(&format!("rediss://{}", server.address())).tls(tls);
    assert!(refusal(by_ip).await.contains("not valid for name"));
}

#[tokio::test]
async fn a_url_can_ask_for_tls_in_an_option_and_accept_any_certificate() {
    let files = Certificates::new();
    let server = Redis::start(&[
        "port 0",
        "tls-port PORT",
        "tls-auth-clients no",
        &format!("tls-cert-file {}", files.path("localhost.pem")),
        &format!("tls-key-file {}", files.path("localhost.key")),
    ]);
    server.cli(&["SET", "a", "1"]);
    let address = server.address();
    let insecure = driver(&format!("rediss://{address}/0#insecure"));
    assert_eq!(get(&single(insecure), "a").await, "1");
    for url in [
        format!("redis://{address}?ssl=true"),
        format!("rediss://{address}?ssl_cert_reqs=none"),
    ] {
        assert!(refusal(driver(&url)).await.contains("UnknownIssuer"));
    }
}

#[tokio::test]
async fn a_borrower_never_inherits_a_reply_or_a_changed_session() {
    let server = Redis::start(&[]);
    server.cli(&["SET", "b", "mine"]);
    let cache = single(driver(&format!("redis://{}", server.address())));
    for (commands, is_kept) in [
        ("BLPOP a 0", false),
        ("CLIENT REPLY OFF", false),
        ("SUBSCRIBE x y", false),
        ("MONITOR", false),
        ("select 5", false),
        ("MULTI", false),
        ("WATCH b", false),
        ("WATCH b,EXEC", false),
        ("WATCH b,UNWATCH", true),
        ("WATCH b,MULTI,GET b,EXEC", true),
        ("LPOP b", true),
    ] {
        let mut conn = cache.get_conn().await.unwrap();
        for command in commands.split(',') {
            let patience = if is_kept { ms(60_000) } else { ms(200) };
            let command = redis::Cmd::new()
                .arg(command.split(' ').collect::<Vec<_>>())
                .take();
            // Whatever came of it, the borrower claims that all is well.
            let _ = timeout(patience, command.exec_async(&mut *conn)).await;
        }
        conn.release(None, Score::UP);
        let mut conn = cache.get_conn().await.unwrap();
        assert_eq!(conn.is_reused(), is_kept, "{commands}");
        assert_eq!(conn.get("b").await.unwrap().unwrap(), "mine", "{commands}");
        conn.release(None, Score::UP);
    }
}

#[tokio::test]
async fn closed_connections_cost_no_call_and_forgotten_ones_at_most_one() {
    let server = Redis::start(&[]);
    server.cli(&["SET", "a", "1"]);
    let relay = Relay::start(server.port(), 0).await;
    let warm = async |check_interval| {
        let driver =
            driver(&format!("redis://127.0.0.1:{}", relay.port)).check_interval(check_interval);
        let cache = driver
            .into_builder("cache")
            .prespawn_conns(10)
            .build()
            .unwrap();
        until("ten are warm", async || host(&cache, relay.port).idle == 10).await;
        cache
    };
    let failures = async |cache: &Cache| {
        let mut failures = 0;
        for _ in 0..20 {
            failures += usize::from(cache.call(async |conn| conn.get("a").await).await.is_err());
        }
        failures
    };

    let trusting = warm(ms(600_000)).await;
    server.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    tokio::time::sleep(ms(100)).await;
    assert_eq!(failures(&trusting).await, 0);

    let (checking, trusting) = (warm(ms(0)).await, warm(ms(600_000)).await);
    relay.forget();
    assert_eq!(failures(&checking).await, 0);
    assert_eq!(failures(&trusting).await, 1);
}

#[tokio::test]
async fn a_server_that_cannot_serve_is_blamed_and_keeps_its_connection() {
    let server = Redis::start(&[]);
    let cache = single(driver(&format!("redis://{}", server.address())));
    for (setting, code) in [
        ("maxmemory", "OOM"),
        ("min-replicas-to-write", "NOREPLICAS"),
    ] {
        server.cli(&["CONFIG", "SET", setting, "1"]);
        let error = cache
            .call(async |conn| conn.set("a", 1).await)
            .await
            .unwrap_err();
        assert_eq!(error.error().unwrap().code(), Some(code));
        assert!(matches!(
            error,
            CallError::Failed {
                fault: Fault::Temporary,
                ..
            }
        ));
        server.cli(&["CONFIG", "SET", setting, "0"]);
    }
    assert!(cache.get_conn().await.unwrap().is_reused());
    assert_eq!(host(&cache, server.port()).failures, 2);
}

#[tokio::test]
async fn a_server_that_lacks_the_login_command_does_not_get_the_password_printed() {
    let server = Redis::start(&["rename-command AUTH ''", "rename-command HELLO ''"]);
    for protocol in ["resp2", "resp3"] {
        let url = format!("redis://:marker@{}?protocol={protocol}", server.address());
        let error = refusal(driver(&url)).await;
        assert!(error.contains("the command that logs in"), "{error}");
    }
}
