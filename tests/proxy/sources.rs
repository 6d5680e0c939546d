//! The source address that the origin sees.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use banditpool::proxy::{Policy, Proxy};
use banditpool::select::{Choice, Selecter};
use banditpool::{ConfigError, EventKind};

use crate::support::*;

const ALL: [&str; 3] = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];

fn outgoing(policy: &str) -> String {
    format!("outgoing {{\nips {}\npolicy {policy}\n}}", ALL.join(" "))
}

async fn with_policy(policy: &str) -> (Running, SocketAddr) {
    (
        Running::with(&outgoing(policy)).await,
        Origin::new().await.spawn(),
    )
}

async fn through_tunnel(mut client: Peer, destination: &str, headers: &str) -> String {
    assert_eq!(
        client
            .ask(&format!("CONNECT {destination}"), headers)
            .await
            .status(),
        200
    );
    client.ask("GET /", "").await.body
}

fn failures(proxy: &Running) -> Vec<u64> {
    let hosts = proxy.proxy.status().unwrap().hosts;
    hosts.iter().map(|host| host.failures).collect()
}

/// Asserts that each of 40 keys keeps to one source address, and that all three are used.
async fn assert_sticky_and_spread(source_of: impl AsyncFn(u8, u8) -> String) {
    let mut seen = BTreeSet::new();
    for key in 10..50 {
        let source = source_of(key, 0).await;
        for turn in 1..3 {
            assert_eq!(source_of(key, turn).await, source);
        }
        seen.insert(source);
    }
    assert_eq!(Vec::from_iter(seen), ALL);
}

#[tokio::test]
async fn first_keeps_to_the_first_address() {
    let (proxy, origin) = with_policy("first").await;
    for _ in 0..3 {
        assert_eq!(proxy.get(origin).await.body, ALL[0]);
        assert_eq!(
            through_tunnel(proxy.client().await, &origin.to_string(), "").await,
            ALL[0]
        );
    }
}

#[tokio::test]
async fn round_robin_takes_turns_over_reused_connections_and_tunnels() {
    let (proxy, origin) = with_policy("round_robin").await;
    let (mut client, mut seen) = (proxy.client().await, Vec::new());
    for _ in 0..6 {
        seen.push(client.ask(&format!("GET http://{origin}/"), "").await.body);
        seen.push(through_tunnel(proxy.client().await, &origin.to_string(), "").await);
    }
    assert_eq!(
        seen,
        seen[..3]
            .iter()
            .cycle()
            .take(12)
            .cloned()
            .collect::<Vec<_>>()
    );
    seen[..3].sort();
    assert_eq!(seen[..3], ALL);
}

#[tokio::test]
async fn the_default_is_random() {
    let proxy = Running::with(&format!("outgoing {{\nips {}\n}}", ALL.join(" "))).await;
    let (origin, mut seen) = (Origin::new().await.spawn(), Vec::new());
    for _ in 0..150 {
        seen.push(proxy.get(origin).await.body);
    }
    for source in ALL {
        assert!((25..75).contains(&seen.iter().filter(|seen| *seen == source).count()));
    }
    assert!(seen.windows(2).any(|pair| pair[0] == pair[1]));
}

#[tokio::test]
async fn ip_hash_follows_the_client_and_the_destinations_host() {
    let (proxy, origin) = with_policy("ip_hash").await;
    let ports = [origin.port(), Origin::new().await.spawn().port()];
    let source_of = async |client: u8, host: u8, turn: u8| {
        let mut client = Peer::connect(ip(client), proxy.address).await;
        let destination = format!("h{host}.test:{}", ports[usize::from(turn % 2)]);
        match turn {
            2 => through_tunnel(client, &destination, "").await,
            _ => {
                client
                    .ask(&format!("GET http://{destination}/{turn}"), "")
                    .await
                    .body
            }
        }
    };
    assert_sticky_and_spread(async |key, turn| source_of(key, 1, turn).await).await;
    assert_sticky_and_spread(async |key, turn| source_of(1, key, turn).await).await;
}

#[tokio::test]
async fn uri_hash_follows_the_url() {
    let (proxy, origin) = with_policy("uri_hash").await;
    assert_sticky_and_spread(async |key, turn| {
        let mut client = Peer::connect(ip(turn + 1), proxy.address).await;
        client
            .ask(&format!("GET http://{origin}/page?{key}"), "")
            .await
            .body
    })
    .await;
}

#[tokio::test]
async fn header_follows_the_named_header() {
    let (proxy, origin) = with_policy("header X-Session").await;
    assert_sticky_and_spread(async |key, turn| {
        let header = format!("x-session: {key}\r\n");
        match turn {
            2 => through_tunnel(proxy.client().await, &origin.to_string(), &header).await,
            _ => {
                proxy
                    .ask(&format!("GET http://{origin}/{turn}"), &header)
                    .await
                    .body
            }
        }
    })
    .await;
    let without = proxy.get(origin).await.body;
    for _ in 0..10 {
        assert_eq!(proxy.get(origin).await.body, without);
    }
}

#[tokio::test]
async fn a_registered_policy_is_found_by_name_and_checks_its_arguments() {
    struct Nth(usize);
    impl Selecter for Nth {
        fn select(&self, _: &mut Choice<'_>) -> usize {
            self.0
        }
    }
    let read = |policy: &str| {
        let make = |arguments: &[&str]| match arguments.concat().parse() {
            Ok(index) => Ok(Policy::new(Nth(index))),
            Err(_) => Err(ConfigError::setting("nth", "a number", arguments)),
        };
        let file = format!("forwardproxy {{\n{}\n}}", outgoing(policy));
        Proxy::builder()
            .allow("127.0.0.1")
            .register_policy("Nth", make)
            .caddyfile(file)
    };
    let proxy = Running::start(read("nth 2").unwrap()).await;
    assert_eq!(proxy.get(Origin::new().await.spawn()).await.body, ALL[2]);
    let message = |policy| read(policy).unwrap_err().to_string();
    assert_eq!(
        message("NTH x"),
        "line 4: nth must be a number, not [\"x\"]"
    );
    assert!(message("mth").contains("adaptive, nth"));
}

#[tokio::test]
async fn the_source_is_of_the_destinations_ip_version() {
    let proxy = Running::with("outgoing {\nips ::1 127.0.0.2\npolicy round_robin\n}").await;
    let (v4, v6) = (
        Origin::new().await.spawn(),
        Origin::at("[::1]:0").await.spawn(),
    );
    for _ in 0..3 {
        assert_eq!(proxy.get(v4).await.body, "127.0.0.2");
    }
    assert_eq!(proxy.get(v6).await.body, "::1");
    assert_eq!(failures(&proxy), [0, 0]);

    let v4_only = Running::with(&outgoing("first")).await;
    assert_eq!(
        v4_only.get(format!("both.test:{}", v4.port())).await.body,
        ALL[0]
    );
    assert!(
        v4_only
            .get(v6)
            .await
            .body
            .contains("no source address of the destination's IP version")
    );
}

#[tokio::test]
async fn a_destination_that_is_down_is_not_blamed_on_the_source() {
    let proxy = Running::start(configured(&outgoing("first")).dial_timeout(LONG)).await;
    let (_held, refused) = refusing();
    let silent = Origin::new().await;
    silent.ignore(0, 255);
    let mut waiting = Vec::new();
    for _ in 0..10 {
        assert_eq!(proxy.get(refused).await.status(), 502);
        assert_eq!(proxy.get("unknown.test").await.status(), 502);
        let mut client = proxy.client().await;
        client
            .request(&format!("CONNECT {}", silent.address), "")
            .await;
        waiting.push(client);
    }
    let dialling = || {
        proxy
            .proxy
            .status()
            .unwrap()
            .hosts
            .iter()
            .map(|host| host.in_flight)
            .sum::<usize>()
    };
    soon(async {
        while dialling() < 30 {
            settle().await;
        }
    })
    .await;
    waiting.truncate(5);
    skip(LONG).await;
    for client in &mut waiting {
        assert_eq!(client.read().await.status(), 504);
    }
    for host in proxy.proxy.status().unwrap().hosts {
        assert_eq!((host.failures, host.ejections, host.latency), (0, 0, None));
    }
    assert_eq!(proxy.get(Origin::new().await.spawn()).await.body, ALL[0]);
}

#[tokio::test]
async fn an_address_that_stops_working_is_avoided_and_later_used_again() {
    let ejection = banditpool::Ejection::new().duration(Duration::from_secs(30));
    let proxy = Running::start(configured(&outgoing("first")).ejection(ejection)).await;
    let (origin, mut events) = (Origin::new().await, proxy.proxy.subscribe().unwrap());
    let source = async || proxy.get(format!("{}/close", origin.address)).await.body;
    let story = async {
        assert_eq!(source().await, ALL[0]);
        origin.ignore(2, 2);
        for _ in 0..20 {
            assert_eq!(source().await, ALL[1]);
        }
        assert_eq!(failures(&proxy), [5, 0, 0]);
        assert_eq!(events.try_next().unwrap().kind, EventKind::Ejected);

        origin.ignore(99, 99);
        skip(Duration::from_secs(30)).await;
        assert_eq!(source().await, ALL[0]);
        assert_eq!(events.try_next().unwrap().kind, EventKind::Restored);
    };
    tokio::select! {
        () = story => {}
        () = origin.tell_sources() => {}
    }
}

#[tokio::test]
async fn adaptive_learns_to_avoid_a_broken_address_without_ejection() {
    let builder = configured(&outgoing("adaptive")).ejection(banditpool::Ejection::never());
    let (proxy, origin) = (Running::start(builder).await, Origin::new().await);
    origin.ignore(2, 2);
    let origin = origin.spawn();
    for _ in 0..60 {
        assert!(ALL[1..].contains(&&*proxy.get(format!("{origin}/close")).await.body));
    }
    // At random it would be tried 20 times.
    assert!(failures(&proxy)[0] <= 6, "{:?}", failures(&proxy));
}

#[tokio::test]
async fn no_more_than_three_source_addresses_dial_for_one_request() {
    let origin = Origin::new().await;
    origin.ignore(2, 4);
    let start = |ips: &[&str], dial_timeout| {
        let block = format!(
            "outgoing {{\nips {} 127.0.0.5\npolicy first\n}}",
            ips.join(" ")
        );
        Running::start(configured(&block).dial_timeout(dial_timeout))
    };
    let third = start(&ALL[1..], LONG).await;
    let fourth = start(&ALL, Duration::from_millis(1200)).await;
    let origin = origin.spawn();
    let (reached, given_up) = tokio::join!(third.get(origin), fourth.get(origin));
    assert_eq!((&*reached.body, given_up.status()), ("127.0.0.5", 504));
}
