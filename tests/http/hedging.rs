//! A slow idempotent request is sent to a second host too. These run on the paused clock.

use banditpool::http::{HttpClient, Protocol, RequestOptions};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, sleep};

use crate::support::*;
use crate::wire::{grpc_call, grpc_outcome, grpc_request};

/// A client that has learnt how fast its hosts are. The first of them takes 5 s over `/slow`,
/// and the second answers that with `status`. Each echoes the body after its own name.
async fn trained(protocol: Protocol, status: u16) -> (HttpClient, [Server; 2]) {
    let start = |name: &'static str, delay, status| {
        Server::http(move |request: Request<Incoming>| async move {
            let is_slow = request.uri().path() == "/slow";
            let body = request.collect().await.map(|body| body.to_bytes());
            sleep(ms(if is_slow { delay } else { 10 })).await;
            let text = [name.as_bytes(), &body.unwrap_or_default()].concat();
            reply(if is_slow { status } else { 200 }, text)
        })
    };
    let servers = [
        start("first ", 5_000, 200).await,
        start("second ", 10, status).await,
    ];
    let client = HttpClient::builder(in_order(protocol, &[&servers[0], &servers[1]]).await);
    let client = client.request_options(RequestOptions::new().hedged(true));
    let client = client.build().unwrap();
    for _ in 0..100 {
        text(client.get("/")).await;
    }
    (client, servers)
}

fn slow(method: &str) -> http::request::Builder {
    Request::builder().method(method).uri("/slow")
}

#[tokio::test(start_paused = true)]
async fn the_second_host_answers_a_slow_request_and_the_first_is_cancelled() {
    keep_steps_short();
    for protocol in BOTH {
        let (client, _servers) = trained(protocol, 200).await;
        let (request, began) = (slow("PUT").body(streamed(&["a", "b"])), Instant::now());
        assert_eq!(text(client.request(request.unwrap())).await, "second ab");
        assert!(began.elapsed() < ms(100), "{:?}", began.elapsed());
        assert_eq!((host(&client, 0).lent, host(&client, 0).failures), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_is_not_hedged_unless_it_is_safe_whole_and_willing() {
    keep_steps_short();
    let (client, _servers) = trained(Protocol::Http2, 200).await;
    let before = host(&client, 1).requests;
    let unwilling = slow("GET").extension(RequestOptions::new().hedged(false));
    for request in [slow("POST"), unwilling] {
        assert_eq!(
            text(client.request(request.body(String::new()).unwrap())).await,
            "first "
        );
    }
    let (feed, body) = fed_body();
    let (answer, ()) = tokio::join!(
        text(client.request(slow("PUT").body(body).unwrap())),
        async move {
            sleep(ms(1_000)).await;
            feed.send(data("late")).unwrap();
        }
    );
    assert_eq!(
        (answer.as_str(), host(&client, 1).requests),
        ("first late", before)
    );
}

#[tokio::test(start_paused = true)]
async fn a_hedge_that_fails_does_not_beat_a_slow_success() {
    keep_steps_short();
    let (client, _servers) = trained(Protocol::Http1, 500).await;
    assert_eq!(text(client.get("/slow")).await, "first ");
    assert_eq!(host(&client, 1).failures, 1);
}

#[tokio::test(start_paused = true)]
async fn hedges_stay_within_their_budget() {
    keep_steps_short();
    let (client, _servers) = trained(Protocol::Http2, 200).await;
    let mut requests = tokio::task::JoinSet::new();
    for client in std::iter::repeat_n(client, 20) {
        requests.spawn(async move { text(client.get("/slow")).await });
    }
    let answers = requests.join_all().await;
    let hedged = answers.iter().filter(|answer| *answer == "second ").count();
    assert!((1..=6).contains(&hedged), "{hedged}");
}

/// A hedged call whose hedge is refused at once with `pushback`, and whose first try is refused
/// later with none. Gives its status, and each try's time and `grpc-previous-rpc-attempts`.
async fn refused_twice(pushback: &'static str) -> (u32, Vec<(u128, String)>) {
    let (tries, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let handler = move |request: Request<Incoming>| {
        let previous = request.headers().get("grpc-previous-rpc-attempts");
        let previous = previous
            .map_or("", |count| count.to_str().unwrap())
            .to_owned();
        let response = Response::builder().header("grpc-status", 14);
        let (delay, response) = match (request.uri().path(), previous.as_str()) {
            ("/slow", "") => (500, response),
            ("/slow", "1") => (10, response.header("grpc-retry-pushback-ms", pushback)),
            _ => (10, Response::builder().header("grpc-status", 0)),
        };
        if request.uri().path() == "/slow" {
            tries.send((Instant::now(), previous)).unwrap();
        }
        async move {
            sleep(ms(delay)).await;
            response.body(streamed(&[])).unwrap()
        }
    };
    let servers = [
        Server::http(handler.clone()).await,
        Server::http(handler).await,
    ];
    let client = HttpClient::builder(in_order(Protocol::Http2, &[&servers[0], &servers[1]]).await);
    let options = RequestOptions::new().hedged(true).idempotent(true);
    let client = client.request_options(options).build().unwrap();
    for _ in 0..100 {
        grpc_outcome(grpc_call(&client, grpc_request()).await).await;
    }
    let began = Instant::now();
    let (status, _) = grpc_outcome(grpc_call(&client, grpc_request().uri("/slow")).await).await;
    let tries = std::iter::from_fn(|| seen.try_recv().ok());
    let tries = tries.map(|(at, previous)| ((at - began).as_millis(), previous));
    (status, tries.collect())
}

#[tokio::test(start_paused = true)]
async fn the_pushback_of_either_hedged_try_holds_for_the_next() {
    keep_steps_short();
    let (status, tries) = refused_twice("-1").await;
    assert_eq!((status, tries.len()), (14, 2), "{tries:?}");

    let (status, tries) = refused_twice("2000").await;
    assert_eq!((status, tries.len()), (0, 3), "{tries:?}");
    assert!(
        (2_000..2_400).contains(&(tries[2].0 - tries[1].0)),
        "{tries:?}"
    );
    assert_eq!([&*tries[0].1, &tries[1].1, &tries[2].1], ["", "1", "2"]);
}
