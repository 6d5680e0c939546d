//! Retries after 503, 429 and `UNAVAILABLE`, and the options of one request.

use std::time::Duration;

use banditpool::RetryBudget;
use banditpool::http::{HttpClient, Protocol, RequestOptions};
use banditpool::select::ConsistentHash;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::time::Instant;

use crate::support::*;
use crate::wire::*;

type Headers = &'static [(&'static str, &'static str)];

const UNAVAILABLE: (&str, &str) = ("grpc-status", "14");

async fn busy(status: u16, headers: Headers) -> Server {
    Server::http(move |_| async move {
        let mut response = reply(status, if status == 200 { "" } else { "busy" });
        for (name, value) in headers {
            response.headers_mut().insert(*name, value.parse().unwrap());
        }
        response
    })
    .await
}

fn with(method: &str, options: RequestOptions) -> Request<Body> {
    let request = Request::builder().method(method).extension(options);
    request.body(streamed(&["a", "b"])).unwrap()
}

fn retrying() -> RequestOptions {
    RequestOptions::new().retry_unavailable(true)
}

#[tokio::test]
async fn only_a_safe_request_that_opted_in_goes_to_another_host() {
    let new = RequestOptions::new;
    for protocol in BOTH {
        for (status, method, options, expected) in [
            (503, "PUT", new(), "busy"),
            (503, "PUT", retrying(), "ab"),
            (429, "PUT", retrying(), "ab"),
            (500, "PUT", retrying(), "busy"),
            (503, "POST", retrying(), "busy"),
            (503, "POST", new().idempotent(true), "ab"),
            (
                503,
                "POST",
                new().idempotent(true).retry_unavailable(false),
                "busy",
            ),
            (503, "PUT", retrying().idempotent(false), "busy"),
        ] {
            let (first, second) = (busy(status, &[]).await, Server::echo().await);
            let client = HttpClient::new(in_order(protocol, &[&first, &second]).await);
            let shown = format!("{status} {method} {options:?}");
            assert_eq!(
                text(client.request(with(method, options))).await,
                expected,
                "{shown}"
            );
        }
    }
}

#[tokio::test]
async fn a_get_that_is_not_idempotent_is_not_repeated_after_a_break() {
    let heard = Counter::default();
    let server = Server::hanging_up(&heard).await;
    let request = with("GET", RequestOptions::new().idempotent(false));
    soon(single(Protocol::Http1, &server).request(request))
        .await
        .unwrap_err();
    assert_eq!(heard.get(), 1);
}

#[tokio::test]
async fn the_last_response_is_given_when_attempts_or_the_budget_run_out() {
    for (budget, tries) in [
        (RetryBudget::default(), 3),
        (RetryBudget::new(0.0, 0.0).unwrap(), 1),
    ] {
        let server = busy(503, &[]).await;
        let service = builder(driver(Protocol::Http1), &[&server]).max_conns(1);
        let client = HttpClient::builder(service.retry_budget(budget).build().unwrap());
        let client = client.request_options(retrying()).build().unwrap();
        assert_eq!(text(client.get("/")).await, "busy");
        assert_eq!(host(&client, 0).requests, tries);
    }
}

#[tokio::test]
async fn a_response_is_not_lost_when_no_host_is_left_for_its_retry() {
    let server = busy(503, &[("retry-after", "1")]).await;
    let client = single(Protocol::Http1, &server);
    let (answer, ()) = tokio::join!(text(client.request(with("PUT", retrying()))), async {
        until("the host has answered", || host(&client, 0).requests == 1).await;
        client.service().remove(&server.address);
    });
    assert_eq!(answer, "busy");
}

#[tokio::test]
async fn retry_after_is_waited_out_if_there_is_time() {
    const DATE: (&str, &str) = ("date", "Sun, 06 Nov 1994 08:49:37 GMT");
    let case = async |headers: Headers, options: RequestOptions, pause: Option<Duration>| {
        let (first, second) = (busy(503, headers).await, Server::echo().await);
        let client = HttpClient::new(in_order(Protocol::Http1, &[&first, &second]).await);
        let began = Instant::now();
        let answer = text(client.request(with("PUT", options))).await;
        assert_eq!(answer, pause.map_or("busy", |_| "ab"), "{headers:?}");
        assert!(began.elapsed() >= pause.unwrap_or_default(), "{headers:?}");
    };
    tokio::join!(
        case(&[("retry-after", "1")], retrying(), Some(ms(1000))),
        case(
            &[("retry-after", "Sun, 06 Nov 1994 08:49:38 GMT"), DATE],
            retrying(),
            Some(ms(1000))
        ),
        case(
            &[("retry-after", "Sun, 06 Nov 1994 09:49:37 GMT"), DATE],
            retrying(),
            None
        ),
        case(&[("retry-after", "soon")], retrying(), Some(ms(0))),
        case(&[("retry-after", "11")], retrying(), None),
        case(
            &[("retry-after", "99999999999999999999999")],
            retrying(),
            None
        ),
        case(&[("retry-after", "9")], retrying().timeout(ms(8000)), None),
    );
}

#[tokio::test]
async fn an_unavailable_call_is_retried_as_its_pushback_says() {
    let case = async |headers: Headers, pause: Option<Duration>| {
        let second = Server::http(|request: Request<Incoming>| async move {
            assert_eq!(request.headers()["grpc-previous-rpc-attempts"], "1");
            let response = Response::builder().header("grpc-status", "0");
            response.body(streamed(&[])).unwrap()
        });
        let (first, second) = (busy(200, headers).await, second.await);
        let client = HttpClient::new(in_order(Protocol::Http2, &[&first, &second]).await);
        let request = grpc_request().extension(RequestOptions::new().idempotent(true));
        let began = Instant::now();
        let (status, _) = grpc_outcome(soon(grpc_call(&client, request)).await).await;
        assert_eq!(status == 0, pause.is_some(), "{headers:?}");
        assert!(began.elapsed() >= pause.unwrap_or_default(), "{headers:?}");
    };
    tokio::join!(
        case(&[UNAVAILABLE], Some(ms(0))),
        case(
            &[UNAVAILABLE, ("grpc-retry-pushback-ms", "300")],
            Some(ms(300))
        ),
        case(&[UNAVAILABLE, ("grpc-retry-pushback-ms", "-1")], None),
        case(&[UNAVAILABLE, ("grpc-retry-pushback-ms", "later")], None),
        case(&[("grpc-status", "13")], None),
    );
}

#[tokio::test]
async fn a_requests_own_key_chooses_its_host() {
    let (a, b) = (Server::saying("a").await, Server::saying("b").await);
    let service = builder(driver(Protocol::Http1), &[&a, &b]).selecter(ConsistentHash::new());
    let client = HttpClient::new(service.build().unwrap());
    until("both are dialled", || {
        (0..2).all(|index| host(&client, index).idle > 0)
    })
    .await;
    let mut hosts = Vec::new();
    for key in (0..60).map(|round| (round % 30).to_string()) {
        let request = Request::get("/").extension(RequestOptions::new().key(key));
        hosts.push(text(client.request(request.body(String::new()).unwrap())).await);
    }
    assert_eq!(hosts[..30], hosts[30..]);
    assert!(hosts.contains(&"a".into()) && hosts.contains(&"b".into()));
}
