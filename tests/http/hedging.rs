//! A slow idempotent request is sent to a second host too. These run on the paused clock.

use banditpool::http::{HttpClient, Protocol, RequestOptions};
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, sleep};

use crate::support::*;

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
