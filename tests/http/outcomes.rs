//! What counts against a host.

use std::time::Duration;

use banditpool::http::{Classifier, HttpClient, HttpError, HttpErrorKind, Protocol};
use banditpool::select::{
    Adaptive, DecayingEpsilon, EpsilonGreedy, LowestLatency, PeakEwma, SoftMax,
};
use banditpool::{Ejection, Fault, Selecter};
use http::{HeaderMap, Request, Response, StatusCode};
use http_body::Frame;
use hyper::body::Incoming;
use tokio::io::AsyncWriteExt;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tower_service::Service as _;

use crate::support::*;
use crate::wire::grpc_request;

/// Answers `/503` with that status, and `/head/14` or `/trailers/14` with that gRPC status.
async fn as_asked(request: Request<Incoming>) -> Response<Body> {
    let path = &request.uri().path()[1..];
    let Some((place, code)) = path.split_once('/') else {
        return reply(path.parse().unwrap(), "text");
    };
    let (feed, body) = fed_body();
    let mut response = Response::builder().header("content-type", "application/grpc");
    match place {
        "head" => response = response.header("grpc-status", code),
        "trailers" => {
            let trailers = [("grpc-status".parse().unwrap(), code.parse().unwrap())];
            feed.send(data("message")).unwrap();
            feed.send(Ok(Frame::trailers(HeaderMap::from_iter(trailers))))
                .unwrap();
        }
        _ => feed.send(data("message")).unwrap(),
    }
    response.body(body).unwrap()
}

async fn is_blamed(client: &HttpClient, path: &str) -> bool {
    let before = host(client, 0);
    text(client.get(path)).await;
    let after = host(client, 0);
    assert_eq!(after.requests, before.requests + 1, "{path}");
    after.failures > before.failures
}

fn patient(
    protocol: Protocol,
    server: &Server,
) -> banditpool::Service<banditpool::http::HttpDriver> {
    let service = builder(driver(protocol), &[server]).ejection(Ejection::never());
    service.max_conns(1).build().unwrap()
}

#[tokio::test]
async fn server_errors_and_429_count_and_other_statuses_do_not() {
    for protocol in BOTH {
        let server = Server::http(as_asked).await;
        let client = HttpClient::new(patient(protocol, &server));
        for status in [200, 302, 400, 401, 404, 418, 429, 500, 502, 503] {
            let blamed = is_blamed(&client, &format!("/{status}")).await;
            assert_eq!(blamed, status == 429 || status >= 500, "{status}");
        }
        assert!(host(&client, 0).last_error.unwrap().contains("503"));
        assert_eq!(server.accepted.get(), 1);
    }
}

#[tokio::test]
async fn a_grpc_status_is_read_from_the_head_or_the_trailers() {
    let server = Server::http(as_asked).await;
    let client = HttpClient::new(patient(Protocol::Http2, &server));
    for place in ["head", "trailers"] {
        for code in 0..=17 {
            let blamed = is_blamed(&client, &format!("/{place}/{code}")).await;
            assert_eq!(
                blamed,
                [2, 4, 8, 13, 14, 15, 17].contains(&code),
                "{place} {code}"
            );
        }
        assert!(is_blamed(&client, &format!("/{place}/junk")).await);
    }
    assert!(is_blamed(&client, "/nowhere/0").await);
}

#[tokio::test]
async fn a_grpc_response_dropped_before_its_status_is_not_a_success() {
    let server = Server::http(as_asked).await;
    let client = HttpClient::new(patient(Protocol::Http2, &server));
    drop(client.get("/trailers/14").await.unwrap());
    let host = host(&client, 0);
    assert_eq!((host.score, host.failures, host.idle), (None, 0, 1));
}

#[tokio::test]
async fn a_cancelled_request_is_not_a_fast_success() {
    for protocol in BOTH {
        let mute = Server::http(|_| std::future::pending()).await;
        let client = HttpClient::new(in_order(protocol, &[&mute]).await);
        let cancelled = tokio::time::timeout(ms(1), client.get("/")).await;
        assert!(cancelled.is_err());
        let host = host(&client, 0);
        assert_eq!((host.requests, host.failures, host.score), (1, 0, None));
        assert_eq!(host.in_flight, 0);
    }
}

#[tokio::test]
async fn a_classifier_replaces_the_rule() {
    struct Contrary;
    impl Classifier for Contrary {
        fn classify_head(&self, status: StatusCode, _: &HeaderMap) -> Option<Fault> {
            (status == 404).then_some(Fault::Temporary)
        }
        fn classify_trailers(&self, trailers: &HeaderMap) -> Option<Fault> {
            (trailers["grpc-status"] == "5").then_some(Fault::Temporary)
        }
        fn classify_error(&self, _: &HttpError) -> Fault {
            Fault::Request
        }
    }
    let contrary = |service| {
        HttpClient::builder(service)
            .classifier(Contrary)
            .build()
            .unwrap()
    };
    let server = Server::http(as_asked).await;
    let client = contrary(patient(Protocol::Http2, &server));
    for (path, blamed) in [
        ("/404", true),
        ("/503", false),
        ("/trailers/5", true),
        ("/trailers/14", false),
    ] {
        assert_eq!(is_blamed(&client, path).await, blamed, "{path}");
    }

    let broken = Server::hanging_up(&Counter::default()).await;
    let client = contrary(patient(Protocol::Http1, &broken));
    soon(client.get("/")).await.unwrap_err();
    assert_eq!(host(&client, 0).failures, 0);
}

#[tokio::test]
async fn a_host_that_does_not_speak_http_is_blamed() {
    let server = Server::raw(|mut stream, _| async move {
        read_head(&mut stream).await?;
        stream.write_all(b"-ERR unknown command\r\n").await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let client = single(Protocol::Http1, &server);
    let error = soon(client.request(post(String::new()))).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.fault()),
        (HttpErrorKind::Transport, Fault::Fatal)
    );
    assert_eq!(host(&client, 0).failures, 1);
}

#[tokio::test]
async fn a_grpc_caller_gets_failures_as_grpc_statuses() {
    let mute = Server::http(|_| std::future::pending()).await;
    let mut client = HttpClient::new(patient(Protocol::Http2, &mute));
    let hurried = grpc_request()
        .header("grpc-timeout", "30m")
        .body(String::new());
    let response = soon(client.call(hurried.unwrap())).await.unwrap();
    assert_eq!(response.headers()["grpc-status"], "4");
    assert_eq!(host(&client, 0).failures, 0);

    client.service().remove(&mute.address);
    let response = soon(client.call(grpc_request().body(String::new()).unwrap()))
        .await
        .unwrap();
    assert_eq!(response.headers()["grpc-status"], "14");
    assert!(
        response.headers()["grpc-message"]
            .to_str()
            .unwrap()
            .contains("no host")
    );
}

#[tokio::test]
async fn grpc_over_http1_is_refused_with_the_remedy() {
    let server = Server::echo().await;
    let client = single(Protocol::Auto, &server);
    let error = client
        .request(grpc_request().body(String::new()).unwrap())
        .await
        .unwrap_err();
    assert!(error.to_string().contains("Protocol::Http2"), "{error}");
    assert!(!error.may_have_arrived());
}

/// The share of requests, after a warm-up, that go to a host which fails each `period`th in 1 ms.
async fn share_of_a_fast_failer(selecter: impl Selecter, period: usize) -> f64 {
    const CALLERS: usize = 10;
    const EACH: usize = 50;
    let calls = Counter::default();
    let failer = Server::http(move |_| {
        let status = if calls.add().is_multiple_of(period) {
            503
        } else {
            200
        };
        after(ms(1), status)
    });
    let slow = || Server::http(|_| after(ms(20), 200));
    let servers = [&failer.await, &slow().await, &slow().await];
    let service = builder(driver(Protocol::Http1), &servers).selecter(selecter);
    let client = HttpClient::new(service.build().unwrap());
    let load = async |each| {
        let mut callers = JoinSet::new();
        for _ in 0..CALLERS {
            let client = client.clone();
            callers.spawn(async move {
                for _ in 0..each {
                    text(client.get("/")).await;
                }
            });
        }
        callers.join_all().await;
        host(&client, 0).requests
    };
    let warm = load(EACH).await;
    (load(EACH).await - warm) as f64 / (CALLERS * EACH) as f64
}

async fn after(delay: Duration, status: u16) -> Response<Body> {
    sleep(delay).await;
    reply(status, "")
}

#[tokio::test]
async fn a_host_that_fails_fast_does_not_draw_the_traffic() {
    for period in [1, 2] {
        let shares = tokio::join!(
            share_of_a_fast_failer(Adaptive::new(), period),
            share_of_a_fast_failer(PeakEwma::new(), period),
            share_of_a_fast_failer(LowestLatency::new(), period),
            share_of_a_fast_failer(DecayingEpsilon::new(), period),
            share_of_a_fast_failer(EpsilonGreedy::new(0.1), period),
            share_of_a_fast_failer(SoftMax::new(0.1), period),
        );
        let shares: [f64; 6] = shares.into();
        assert!(
            shares.iter().all(|&share| share < 0.1),
            "each {period}: {shares:?}"
        );
    }
}
