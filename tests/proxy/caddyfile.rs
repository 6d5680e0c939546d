//! What a whole Caddyfile restricts, seen from real sockets.

use std::io::ErrorKind;

use banditpool::proxy::{Proxy, ProxyBuilder};
use bytes::Bytes;
use http::Request;
use http_body_util::Empty;
use tokio::net::TcpListener;

use crate::support::*;

fn site(file: &str) -> ProxyBuilder {
    configured("").caddyfile(file.replace("; ", "\n")).unwrap()
}

/// The statuses of a plain request and of a tunnel, from 127.0.0.`from`.
async fn statuses(proxy: &Running, from: u8, target: &str, headers: &str) -> [u16; 2] {
    let ask = async |request: String| {
        let mut client = Peer::connect(ip(from), proxy.address).await;
        client.ask(&request, headers).await.status()
    };
    [
        ask(format!("GET http://{target}/")).await,
        ask(format!("CONNECT {target}")).await,
    ]
}

#[tokio::test]
async fn only_the_clients_that_a_matcher_selects_are_served() {
    let origin = Origin::new().await.spawn().to_string();
    for inside in [
        "@office remote_ip 127.0.0.9; route @office {; forward_proxy {; serve_pac; }; }",
        "@others not remote_ip 127.0.0.8/30; abort @others; forward_proxy {; serve_pac; }",
    ] {
        let proxy = Running::start(site(&format!(":8080 {{; {inside}; }}"))).await;
        assert_eq!(statuses(&proxy, 9, &origin, "").await, [200; 2]);
        let claim = "X-Forwarded-For: 127.0.0.9\r\n";
        assert_eq!(statuses(&proxy, 1, &origin, claim).await, [403; 2]);
        assert_eq!(proxy.ask("GET /proxy.pac", "").await.status(), 403);
    }
}

#[tokio::test]
async fn with_probe_resistance_a_client_that_is_not_selected_sees_no_proxy() {
    let block = "forward_proxy @office {; basic_auth a `b c`; probe_resistance secret.test; }";
    let proxy = Running::start(site(&format!("@office remote_ip 127.0.0.9; {block}"))).await;
    let (origin, user) = (Origin::new().await.spawn().to_string(), basic("a:b c"));
    assert_eq!(statuses(&proxy, 9, &origin, &user).await, [200; 2]);
    assert_eq!(statuses(&proxy, 1, &origin, &user).await, [404; 2]);
    assert_eq!(statuses(&proxy, 1, "secret.test:80", "").await, [404; 2]);
}

#[tokio::test]
async fn an_https_site_is_not_served_in_clear_text() {
    let builder = site("# a comment; :443, a.test {; forward_proxy {; basic_auth a b; }; }");
    let listener = TcpListener::bind((ip(1), 0)).await.unwrap();
    let proxy = builder.build().unwrap();
    let error = proxy.serve(listener, async {}).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PermissionDenied);
    assert!(error.to_string().contains("line 2 "), "{error}");
}

#[tokio::test]
async fn an_embedded_proxy_keeps_to_the_files_clients_too() {
    let status = async |proxy: &Proxy, client: &str| {
        let request = Request::get("/").body(Empty::<Bytes>::new()).unwrap();
        let response = proxy.handle(request, client.parse().unwrap()).await;
        response.status().as_u16()
    };
    for limit in ["bind localhost", "@far not remote_ip 127.0.0.1; abort @far"] {
        let builder = site(&format!(":8080 {{; {limit}; forward_proxy; }}"));
        let proxy = builder.allow_anyone(true).build().unwrap();
        assert_eq!(status(&proxy, "[::ffff:127.0.0.1]:1").await, 404);
        assert_eq!(status(&proxy, "192.0.2.1:1").await, 403);
    }
}

#[tokio::test]
async fn the_acl_judges_names_and_leaves_the_guard_on() {
    let port = Origin::new().await.spawn().port();
    for (rules, host, status) in [
        (
            "allow *.a.test; deny all; allow 127.0.0.1",
            "X.a.test.",
            200,
        ),
        ("allow *.a.test; deny all; allow 127.0.0.1", "b.test", 403),
        (
            "allow *.a.test; deny all; allow 127.0.0.1",
            "127.0.0.1",
            403,
        ),
        ("allow *.a.test; deny all", "silent.test", 403),
        ("allow *.a.test; deny all", "a.test", 403),
        ("allow all", "127.0.0.1", 403),
        ("allow 127.0.0.0/8", "a.test", 200),
        ("deny a.test; allow 127.0.0.0/8", "A.test.", 403),
        ("deny 127.0.0.1; allow a.test 127.0.0.0/8", "a.test", 403),
        ("deny 127.0.0.1; allow 127.0.0.0/8", "mapped.test", 403),
    ] {
        let acl = format!("acl {{; {rules}; }}").replace("; ", "\n");
        let proxy = Running::start(guarded(&acl)).await;
        let got = statuses(&proxy, 1, &format!("{host}:{port}"), "").await;
        assert_eq!(got, [status; 2], "{rules}: {host}");
    }
}

#[tokio::test]
async fn of_a_names_addresses_only_those_that_the_acl_passes_are_dialled() {
    let port = Origin::new().await.spawn().port();
    let denied = Origin::at(&format!("127.0.0.9:{port}")).await;
    let proxy = Running::with("acl {\ndeny 127.0.0.9\n}").await;
    let got = statuses(&proxy, 1, &format!("pair.test:{port}"), "").await;
    assert_eq!(got, [200; 2]);
    denied.assert_untouched().await;
}

#[tokio::test]
async fn plain_requests_for_the_plugins_hosts_are_not_passed_on() {
    let port = Origin::new().await.spawn().port();
    let proxy = Running::with("hosts *.a.test").await;
    for (host, expected) in [("www.a.test", [404, 200]), ("a.test", [200, 200])] {
        let got = statuses(&proxy, 1, &format!("{host}:{port}"), "").await;
        assert_eq!(got, expected);
    }
}
