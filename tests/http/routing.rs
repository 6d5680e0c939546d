//! Which requests are ours, what they are addressed to, and which host gets them.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::Duration;

use banditpool::http::{
    Connector, HashKey, HttpClient, HttpDriver, HttpErrorKind, Naming, Protocol,
};
use banditpool::select::{ConsistentHash, RoundRobin};
use banditpool::{NetDriver, Service};
use http::{HeaderName, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;

use crate::support::*;

/// Answers with whom and what the request was for.
pub async fn addressee(request: Request<Incoming>) -> Response<Body> {
    let header = request
        .headers()
        .get("host")
        .map(|host| host.to_str().unwrap());
    let in_uri = request
        .uri()
        .authority()
        .map(|authority| authority.as_str());
    let host = header.xor(in_uri).expect("one of the two");
    reply(
        200,
        format!("{host} {}", request.uri().path_and_query().unwrap()),
    )
}

fn with_host(host: &str) -> Request<String> {
    Request::get("/")
        .header("host", host)
        .body(String::new())
        .unwrap()
}

#[tokio::test]
async fn the_host_header_is_the_requests_own_by_default() {
    for protocol in BOTH {
        let server = Server::http(addressee).await;
        let client = single(protocol, &server);
        for (uri, seen) in [
            ("/a?b=c", "api.test /a?b=c"),
            ("http://api.test", "api.test /"),
            ("http://api.test?q", "api.test /?q"),
            ("HTTP://API.test.:80/a", "api.test /a"),
        ] {
            assert_eq!(text(client.get(uri)).await, seen);
        }
        assert_eq!(
            text(client.request(with_host("shop.test:81"))).await,
            "shop.test:81 /"
        );
    }
}

#[tokio::test]
async fn the_host_header_is_the_chosen_hosts_by_choice() {
    for protocol in BOTH {
        let server = Server::http(addressee).await;
        let service = builder(driver(protocol).naming(Naming::Host), &[&server]);
        let client = HttpClient::new(service.build().unwrap());
        let expected = format!("{} /", server.address);
        assert_eq!(text(client.get(ORIGIN)).await, expected);
        assert_eq!(text(client.request(with_host("shop.test"))).await, expected);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_unix_socket_goes_by_the_origins_name() {
    let path = std::env::temp_dir().join(format!("banditpool-http-{}.sock", std::process::id()));
    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    tokio::spawn(async move { serve(listener.accept().await?.0, addressee).await });
    let service = builder(driver(Protocol::Auto).naming(Naming::Host), &[]).max_conns(1);
    let client = HttpClient::new(service.hosts(path.to_str()).build().unwrap());
    let seen = text(client.get("/")).await;
    std::fs::remove_file(path).unwrap();
    assert_eq!(seen, "api.test /");
}

#[tokio::test]
async fn a_request_that_is_not_ours_gets_a_clear_error_and_reaches_no_host() {
    use HttpErrorKind::{InvalidRequest, OtherOrigin};
    let server = Server::echo().await;
    let client = single(Protocol::Http1, &server);
    for (uri, kind, said) in [
        (
            "http://other.test/?token=SECRET",
            OtherOrigin,
            "for http://other.test, but",
        ),
        (
            "https://api.test/",
            OtherOrigin,
            "these hosts serve http://api.test",
        ),
        ("http://api.test:81/", OtherOrigin, "api.test:81"),
        ("http://api.test:65616/", OtherOrigin, "api.test:65616"),
        (
            "http://me:SECRET@api.test/",
            InvalidRequest,
            "Authorization",
        ),
        ("users", InvalidRequest, "must start with '/'"),
        ("/a SECRET", InvalidRequest, "invalid uri"),
    ] {
        let error = client.get(uri).await.unwrap_err();
        let shown = format!("{error} {error:?}");
        assert_eq!(
            (error.kind(), error.may_have_arrived()),
            (kind, false),
            "{uri}"
        );
        assert!(shown.contains(said) && !shown.contains("SECRET"), "{shown}");
    }
    let connect = Request::connect("api.test:80").body(String::new()).unwrap();
    assert_eq!(
        client.request(connect).await.unwrap_err().kind(),
        InvalidRequest
    );
    assert_eq!(host(&client, 0).requests, 0);
}

#[tokio::test]
async fn other_origins_go_to_the_passthrough() {
    let (ours, other) = (Server::saying("ours").await, Server::echo().await);
    let inner = Client::builder(TokioExecutor::new()).build_http();
    let client = HttpClient::builder(in_order(Protocol::Http1, &[&ours]).await);
    let client = client.passthrough(inner).build().unwrap();
    let request = Request::post(format!("http://{}/", other.address));
    assert_eq!(
        text(client.request(request.body(streamed(&["a", "b"])).unwrap())).await,
        "ab"
    );
    assert_eq!(text(client.get(ORIGIN)).await, "ours");
    assert_eq!(host(&client, 0).requests, 1);

    let error = client
        .get(format!("ftp://{}/", other.address))
        .await
        .unwrap_err();
    assert_eq!(error.kind(), HttpErrorKind::Passthrough);
}

#[tokio::test]
async fn requests_with_one_key_go_to_one_host() {
    type Make = fn(u8, u16) -> http::request::Builder;
    let cases: [(HashKey, Make); 4] = [
        (HashKey::Uri, |key, noise| {
            Request::get(format!("/?{key}")).header("user", noise)
        }),
        (HashKey::Path, |key, noise| {
            Request::get(format!("/{key}?{noise}"))
        }),
        (
            HashKey::Header(HeaderName::from_static("user")),
            |key, noise| Request::get(format!("/{noise}")).header("user", u16::from(key)),
        ),
        (HashKey::ClientAddress, |key, noise| {
            let client = SocketAddr::from(([192, 0, 2, key], noise));
            match noise % 2 {
                0 => Request::get("/").extension(client),
                _ => Request::get("/").extension(client.ip()),
            }
        }),
    ];
    let servers = [
        &Server::saying("a").await,
        &Server::saying("b").await,
        &Server::saying("c").await,
    ];
    for (hash_key, make) in cases {
        let service = builder(driver(Protocol::Http1), &servers).selecter(ConsistentHash::new());
        let client = HttpClient::builder(service.build().unwrap());
        let client = client.hash_key(hash_key.clone()).build().unwrap();
        until("all are dialled", || {
            (0..3).all(|index| host(&client, index).idle > 0)
        })
        .await;
        let mut placed = HashSet::new();
        for (key, noise) in (0..40).flat_map(|key| (0..4).map(move |noise| (key, noise))) {
            let request = make(key, noise).body(String::new()).unwrap();
            placed.insert((key, text(client.request(request)).await));
        }
        let used: HashSet<_> = placed.iter().map(|(_, host)| host).collect();
        assert!(
            placed.len() == 40 && used.len() > 1,
            "{hash_key:?}: {placed:?}"
        );
        assert_eq!(text(client.get("/without-a-key")).await.len(), 1);
    }
}

#[tokio::test]
async fn a_connector_chooses_and_dials_for_hyper_utils_client() {
    let (a, b) = (Server::saying("a").await, Server::saying("b").await);
    let service = Service::builder("api", NetDriver::tcp()).hosts([&a.address, &b.address]);
    let service = service.selecter(RoundRobin::new()).build().unwrap();
    assert!(Connector::plain("https://api.test", service.clone()).is_err());
    let connector = Connector::plain(ORIGIN, service.clone()).unwrap();
    let mut client = Client::builder(TokioExecutor::new());
    let client = client
        .pool_max_idle_per_host(0)
        .build::<_, String>(connector);

    let mut answers = HashSet::new();
    for _ in 0..6 {
        let response = soon(client.get(ORIGIN.parse().unwrap())).await.unwrap();
        answers.insert(response.collect().await.unwrap().to_bytes());
    }
    assert_eq!(answers.len(), 2);
    assert!(service.status().hosts.iter().all(|host| host.lent == 0));
    let error = client
        .get("http://other.test".parse().unwrap())
        .await
        .unwrap_err();
    assert!(format!("{error:?}").contains("OtherOrigin"), "{error:?}");
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    for origin in [
        "",
        "api.test",
        "api.test:80",
        "ftp://a",
        "http://a/v1",
        "http://a?SECRET",
        "http://me:SECRET@a",
        "http://a:0",
        "http://a:70000",
        "http://:80",
    ] {
        let error = HttpDriver::new(origin).unwrap_err().to_string();
        assert!(
            error.starts_with("origin must be") && !error.contains("SECRET"),
            "{error}"
        );
    }
    for origin in ["http://[::1]:8080/", " https://API.test. "] {
        assert!(HttpDriver::new(origin).is_ok(), "{origin}");
    }

    let service = |driver| builder(driver, &[]).build();
    let plain = || driver(Protocol::Auto);
    let client = || HttpClient::builder(service(plain()).unwrap());
    for (setting, error) in [
        (
            "ping_interval",
            service(plain().ping_interval(Duration::ZERO)).err(),
        ),
        (
            "ping_timeout",
            service(plain().ping_timeout(Duration::MAX)).err(),
        ),
        (
            "response_timeout",
            client().response_timeout(Duration::ZERO).build().err(),
        ),
        (
            "body_timeout",
            client().body_timeout(Duration::MAX).build().err(),
        ),
        ("max_attempts", client().max_attempts(101).build().err()),
        #[cfg(not(feature = "tls"))]
        (
            "origin",
            service(HttpDriver::new("https://api.test").unwrap()).err(),
        ),
    ] {
        assert!(error.unwrap().to_string().starts_with(setting), "{setting}");
    }
}
