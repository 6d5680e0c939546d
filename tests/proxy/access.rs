//! Who may use the proxy, what they may reach, and what strangers learn.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;

use banditpool::proxy::{Proxy, ProxyBuilder};
use http_body_util::Empty;

use crate::support::*;

const USERS: &str = "basicauth alice s3cret\nbasicauth 秘密 \"па роль:\"\nbasicauth guest \"\"";

fn both_kinds(destination: impl std::fmt::Display) -> [String; 2] {
    [
        format!("GET http://{destination}/"),
        format!("CONNECT {destination}"),
    ]
}

fn wrong_credentials() -> Vec<String> {
    let wrong = [
        "alice:wrong",
        "alice:s3cre",
        "alice:",
        "guest:s3cret",
        "guest",
        "",
    ];
    let odd = ["Basic", "Basic !!!", "Bearer YWxpY2U6czNjcmV0", "Basic é"];
    let odd = odd.map(|value| format!("Proxy-Authorization: {value}\r\n"));
    let not_for_the_proxy = basic("alice:s3cret").replace("Proxy-", "");
    [
        &wrong.map(basic)[..],
        &odd,
        &[String::new(), not_for_the_proxy],
    ]
    .concat()
}

#[tokio::test]
async fn every_user_gets_through() {
    let (proxy, origin) = (Running::with(USERS).await, Origin::new().await.spawn());
    let loose = basic("alice:s3cret").replace("Basic", "bASIC ");
    for headers in [
        basic("alice:s3cret"),
        basic("秘密:па роль:"),
        basic("guest:"),
        loose,
    ] {
        for request in both_kinds(origin) {
            assert_eq!(
                proxy.ask(&request, &headers).await.status(),
                200,
                "{headers}"
            );
        }
    }
}

#[tokio::test]
async fn missing_or_wrong_credentials_get_a_challenge() {
    let (proxy, origin) = (Running::with(USERS).await, Origin::new().await);
    for headers in wrong_credentials() {
        for request in both_kinds(origin.address) {
            let reply = proxy.ask(&request, &headers).await;
            assert_eq!(reply.status(), 407, "{headers}");
            assert!(
                reply
                    .header("proxy-authenticate")
                    .unwrap()
                    .starts_with("Basic realm=")
            );
        }
    }
    origin.assert_untouched().await;
}

#[tokio::test]
async fn credentials_are_needed_on_every_request_of_a_connection() {
    let (proxy, origin) = (Running::with(USERS).await, Origin::new().await.spawn());
    let (mut client, request) = (proxy.client().await, format!("GET http://{origin}/"));
    for (headers, status) in [("", 407), (&basic("guest:"), 200), ("", 407)] {
        assert_eq!(client.ask(&request, headers).await.status(), status);
    }
}

#[tokio::test]
async fn with_probe_resistance_strangers_get_only_a_web_servers_404() {
    let origin = Origin::new().await;
    let directives = format!(
        "{USERS}\nprobe_resistance hidden.test\nports {}",
        origin.address.port()
    );
    let proxy = Running::with(&directives).await;
    let plain = proxy.ask("GET /", "Host: a.test\r\n").await;
    assert_eq!((plain.status(), &*plain.body), (404, "404 Not Found\n"));
    assert!(
        !format!("{plain:?}").to_lowercase().contains("proxy") && plain.header("via").is_none()
    );

    let (_held, closed_port) = refusing();
    let near_miss = format!("sub.hidden.test:{}", origin.address.port());
    let malformed = [
        "CONNECT 127.0.0.1".to_owned(),
        format!("GET https://{}/", origin.address),
    ];
    let requests = [
        both_kinds(origin.address),
        both_kinds(closed_port),
        both_kinds(near_miss),
        malformed,
    ];
    for headers in wrong_credentials() {
        for request in requests.as_flattened() {
            assert_eq!(
                proxy.ask(request, &headers).await,
                plain,
                "{request} {headers}"
            );
        }
    }
    origin.assert_untouched().await;
    let reply = proxy
        .ask(&format!("GET http://{}/", origin.spawn()), &basic("guest:"))
        .await;
    assert_eq!(reply.status(), 200);
}

#[tokio::test]
async fn only_the_secret_name_asks_for_credentials() {
    let proxy = Running::start(guarded(&format!("{USERS}\nprobe_resistance hidden.test"))).await;
    for request in [
        "GET http://hidden.test/",
        "GET http://HIDDEN.test.:81/x",
        "CONNECT hidden.test:443",
    ] {
        assert_eq!(proxy.ask(request, "").await.status(), 407);
        assert_eq!(proxy.ask(request, &basic("alice:no")).await.status(), 407);
        assert!(
            proxy
                .ask(request, &basic("guest:"))
                .await
                .body
                .contains("signed in")
        );
    }
}

#[tokio::test]
async fn loopback_is_refused_in_every_form_unless_allowed() {
    let proxy = Running::start(guarded("allow 127.0.0.2")).await;
    let (v4, v6) = (Origin::new().await, Origin::at("[::1]:0").await);
    let hosts = [
        "127.0.0.1",
        "[::ffff:127.0.0.1]",
        "[::ffff:7f00:1]",
        "a.test",
        "mapped.test",
    ];
    let destinations = hosts.map(|host| format!("{host}:{}", v4.address.port()));
    for destination in destinations.into_iter().chain([v6.address.to_string()]) {
        for request in both_kinds(destination) {
            assert_eq!(proxy.ask(&request, "").await.status(), 403, "{request}");
        }
    }
    v4.assert_untouched().await;
    v6.assert_untouched().await;
    assert_eq!(
        proxy
            .get(Origin::at("127.0.0.2:0").await.spawn())
            .await
            .status(),
        200
    );
}

#[tokio::test]
async fn the_address_that_was_judged_is_the_one_dialled() {
    let port = Origin::new().await.spawn().port();
    let forbidden = Origin::at(&format!("127.0.0.9:{port}")).await;
    let asked = AtomicU8::new(0);
    let changing = move |_| {
        std::future::ready(Ok(match asked.fetch_add(1, Relaxed) {
            0 => vec![ip(9), ip(1)],
            _ => vec![ip(9)],
        }))
    };
    let proxy = Running::start(guarded("allow 127.0.0.1").lookup(changing)).await;
    assert_eq!(proxy.get(format!("a.test:{port}")).await.status(), 200);
    skip(Duration::from_secs(6)).await;
    assert_eq!(proxy.get(format!("a.test:{port}")).await.status(), 403);
    forbidden.assert_untouched().await;
}

#[tokio::test]
async fn the_port_list_covers_plain_requests_and_tunnels() {
    let (listed, other) = (Origin::new().await.spawn(), Origin::new().await);
    let proxy = Running::with(&format!("ports {}", listed.port())).await;
    for (destination, status) in [(listed, 200), (other.address, 403)] {
        for request in both_kinds(destination) {
            assert_eq!(proxy.ask(&request, "").await.status(), status);
        }
    }
    other.assert_untouched().await;
}

#[tokio::test]
async fn a_request_for_the_proxy_itself_does_not_loop() {
    let proxy = Running::with("").await;
    assert_eq!(proxy.get(proxy.address).await.status(), 404);
}

#[tokio::test]
async fn the_pac_file_needs_no_credentials_and_names_the_proxy_as_the_client_did() {
    let proxy = Running::with(&format!("{USERS}\nprobe_resistance\nserve_pac /my.pac")).await;
    let pac = proxy.ask("GET /my.pac", "Host: Gate.test:3128\r\n").await;
    assert_eq!(
        pac.header("content-type"),
        Some("application/x-ns-proxy-autoconfig")
    );
    assert!(
        pac.body.contains("\"PROXY gate.test:3128\""),
        "{}",
        pac.body
    );
    let pac = proxy.ask("GET /my.pac", "Host: a\";alert(1);\"\r\n").await;
    assert!(
        pac.body.contains(&format!("\"PROXY {}\"", proxy.address)),
        "{}",
        pac.body
    );
    assert_eq!(proxy.ask("GET /proxy.pac", "").await.status(), 404);

    let origin = Origin::new().await.spawn();
    let forwarded = proxy
        .ask(&format!("GET http://{origin}/my.pac"), &basic("guest:"))
        .await;
    assert_eq!(forwarded.body, "127.0.0.1");
}

#[test]
fn listening_beyond_loopback_needs_credentials_or_consent() {
    let may = |builder: ProxyBuilder, address: &str| {
        builder
            .build()
            .unwrap()
            .check_listen(address.parse().unwrap())
            .is_ok()
    };
    for address in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
        assert!(may(Proxy::builder(), address));
    }
    for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
        assert!(!may(Proxy::builder(), address));
        assert!(may(Proxy::builder().basicauth("a", "b"), address));
        assert!(may(Proxy::builder().allow_anyone(true), address));
    }
}

#[tokio::test]
async fn an_embedded_proxy_with_no_credentials_serves_only_its_own_machine() {
    let origin = Origin::new().await.spawn();
    // The client's address is only a label here; no socket has it.
    for (anyone, client, status) in [
        (false, "[::1]:1", 200),
        (false, "192.0.2.1:1", 403),
        (true, "192.0.2.1:1", 200),
    ] {
        let proxy = configured("").allow_anyone(anyone).build().unwrap();
        let request = http::Request::get(format!("http://{origin}/"))
            .body(Empty::new())
            .unwrap();
        assert_eq!(
            proxy
                .handle(request, client.parse().unwrap())
                .await
                .status(),
            status
        );
    }
}

#[test]
fn secrets_are_never_shown() {
    let builder =
        configured("basicauth hush1 hush2\nprobe_resistance hush3.test\nserve_pac /hush4");
    let mut shown = format!("{builder:?}");
    let proxy = builder.build().unwrap();
    shown += &format!("{proxy} {proxy:?}");
    assert!(
        shown.contains("probe_resistance") && !shown.contains("hush"),
        "{shown}"
    );
}

#[test]
fn a_bad_setting_is_named() {
    let new = Proxy::builder;
    let [a, b] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());
    for (builder, cause) in [
        (new().basicauth("a:b", "c"), "colon"),
        (new().probe_resistance(None), "used with basicauth"),
        (new().ports([]), "ports must be"),
        (new().allow("lan"), "allow must be"),
        (new().source_addresses([ip(2), ip(2)]), "listed already"),
        (
            new().policy(banditpool::proxy::Policy::ip_hash()),
            "policy must be used with",
        ),
        (
            new().ejection(banditpool::Ejection::never()),
            "ejection must be used with",
        ),
        (new().dial_timeout(Duration::ZERO), "dial_timeout must be"),
        (new().idle_timeout(Duration::MAX), "idle_timeout must be"),
        (new().max_conns(usize::MAX), "max_conns must be"),
        (
            new().tls("", a.signing_key.serialize_pem()),
            "BEGIN CERTIFICATE",
        ),
        (new().tls(a.cert.pem(), a.cert.pem()), "private key"),
        (
            new().tls(a.cert.pem(), b.signing_key.serialize_pem()),
            "certificate's own",
        ),
    ] {
        let message = builder.build().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
