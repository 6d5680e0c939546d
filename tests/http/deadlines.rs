//! A request's own deadline covers all of it, and wins over our defaults.

use std::time::Duration;

use banditpool::http::{HttpClient, HttpErrorKind, Protocol, RequestOptions};
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::{Instant, advance, pause, resume, sleep};

use crate::bodies::puppet;
use crate::support::*;
use crate::wire::*;

fn within(timeout: Duration) -> Request<String> {
    let request = Request::get("/").extension(RequestOptions::new().timeout(timeout));
    request.body(String::new()).unwrap()
}

/// Moves the clock on, in steps so short that they do not seem a pause of the process.
async fn skip(time: Duration) {
    pause();
    for _ in 0..time.as_millis() / 200 {
        advance(ms(200)).await;
    }
    resume();
}

#[tokio::test]
async fn a_deadline_or_grpc_outlasts_the_default_response_timeout() {
    let heard = Counter::default();
    let count = heard.clone();
    let server = Server::http(move |_| {
        count.add();
        async {
            sleep(ms(100_000)).await;
            reply(200, "late")
        }
    });
    let server = server.await;
    let no_pings = driver(Protocol::Http2).ping_interval(ms(1_000_000));
    let client = HttpClient::new(builder(no_pings, &[&server]).build().unwrap());
    let send = |request| async {
        client
            .request(request)
            .await
            .map(drop)
            .map_err(|e| e.kind())
    };
    let (plain, timed, grpc, ()) = tokio::join!(
        send(post(String::new())),
        send(within(ms(200_000))),
        send(grpc_request().body(String::new()).unwrap()),
        async {
            until("the server hears all three", || heard.get() == 3).await;
            skip(ms(100_000)).await;
        }
    );
    assert_eq!(
        [plain, timed, grpc],
        [Err(HttpErrorKind::Timeout), Ok(()), Ok(())]
    );
}

#[tokio::test]
async fn a_deadline_ends_a_body_that_has_begun_and_blames_no_one() {
    for protocol in BOTH {
        let (server, mut feeds) = puppet().await;
        let client = single(protocol, &server);
        let began = Instant::now();
        let body = client
            .request(within(ms(60_000)))
            .await
            .unwrap()
            .into_body();
        let feed = feeds.recv().await.unwrap();
        feed.send(data("first")).unwrap();
        let (read, ()) = tokio::join!(body.bytes(100), skip(ms(60_000)));
        assert_eq!(read.unwrap_err().kind(), HttpErrorKind::Deadline);
        assert!(began.elapsed() >= ms(60_000));
        soon(feed.closed()).await;
        assert_eq!((host(&client, 0).lent, host(&client, 0).failures), (0, 0));
    }
}

#[tokio::test]
async fn a_late_reader_gets_a_body_that_has_all_come_and_not_one_that_goes_on() {
    for (protocol, is_whole) in BOTH.into_iter().flat_map(|p| [(p, true), (p, false)]) {
        let (server, mut feeds) = puppet().await;
        let client = single(protocol, &server);
        let mut body = client
            .request(within(ms(60_000)))
            .await
            .unwrap()
            .into_body();
        let feed = feeds.recv().await.unwrap();
        feed.send(data("in time")).unwrap();
        let _open = (!is_whole).then_some(feed);
        sleep(ms(100)).await;
        skip(ms(60_000)).await;
        let first = body.frame().await.unwrap().map_err(|error| error.kind());
        match is_whole {
            true => assert_eq!(first.unwrap().into_data().unwrap(), "in time"),
            false => assert_eq!(first.unwrap_err(), HttpErrorKind::Deadline),
        }
    }
}

#[tokio::test]
async fn the_host_is_told_what_is_left_after_the_wait() {
    let server = Server::http(|request: Request<Incoming>| async move {
        let told = request.headers().get("grpc-timeout");
        reply(
            200,
            told.map_or("none", |told| told.to_str().unwrap())
                .to_owned(),
        )
    });
    let server = server.await;
    let service = builder(driver(Protocol::Http2), &[&server]).max_conns(1);
    let client = HttpClient::new(service.wait_timeout(ms(15_000)).build().unwrap());
    let held = client.service().get_conn().await.unwrap();
    let request = grpc_request()
        .header("grpc-timeout", "50S")
        .body(String::new());
    let (told, ()) = tokio::join!(client.request(request.unwrap()), async {
        skip(ms(30_000)).await;
        drop(held);
    });
    let told = text(async { told }).await;
    let micros: u64 = told.strip_suffix('u').unwrap().parse().unwrap();
    assert!((10_000_000..=20_000_000).contains(&micros), "{told}");
}

#[tokio::test]
async fn a_request_that_never_left_the_queue_has_not_arrived() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let client = single(protocol, &server);
        let held = client.service().get_conn().await.unwrap();
        let grpc = grpc_request()
            .header("grpc-timeout", "20m")
            .body(String::new());
        for request in [within(ms(20)), grpc.unwrap()] {
            let error = soon(client.request(request)).await.unwrap_err();
            assert_eq!(
                (error.kind(), error.may_have_arrived()),
                (HttpErrorKind::Deadline, false)
            );
        }
        drop(held);
        let error = soon(client.request(within(Duration::ZERO)))
            .await
            .unwrap_err();
        assert_eq!(
            (error.kind(), error.may_have_arrived()),
            (HttpErrorKind::Deadline, false)
        );
    }
}

#[tokio::test]
async fn the_clients_default_deadline_yields_to_the_requests_own() {
    let server = Server::http(|_| async {
        sleep(ms(300)).await;
        reply(200, "slow")
    });
    let server = server.await;
    let client = HttpClient::builder(in_order(Protocol::Http1, &[&server]).await);
    let client = client.request_options(RequestOptions::new().timeout(ms(50)));
    let client = client.build().unwrap();
    assert_eq!(text(client.request(within(ms(20_000)))).await, "slow");
    let error = soon(client.get("/")).await.unwrap_err();
    assert_eq!(error.kind(), HttpErrorKind::Deadline);
}

/// Reads a response whose head, or else its body, comes while our own thread is blocked for longer
/// than its timeout.
async fn read_through_a_pause(protocol: Protocol, is_head_late: bool) {
    let (address, heard) = std::sync::mpsc::channel();
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let (requests, pauses) = (Counter::default(), Counter::default());
    let counters = (requests.clone(), pauses.clone());
    let elsewhere = std::thread::spawn(move || {
        let serve = async {
            let server = Server::http(move |_| {
                let ((requests, pauses), (feed, body)) = (counters.clone(), fed_body());
                requests.add();
                let late = tokio::spawn(async move {
                    until("the client pauses", || pauses.get() == 1).await;
                    feed.send(data("ok")).unwrap();
                });
                async move {
                    if is_head_late {
                        late.await.unwrap();
                    }
                    http::Response::new(body)
                }
            });
            let server = server.await;
            address.send(server.address.clone()).unwrap();
            drop(stopped.await);
        };
        tokio::runtime::Runtime::new().unwrap().block_on(serve);
    });
    let service = builder(driver(protocol), &[]).hosts([heard.recv().unwrap()]);
    let client = HttpClient::builder(service.build().unwrap()).body_timeout(ms(1_000));
    let client = client.build().unwrap();
    client.service().ready().await.unwrap();
    let pause = async {
        until("the server hears it", || requests.get() == 1).await;
        pauses.add();
        std::thread::sleep(ms(1_500));
    };
    let (answer, ()) = if is_head_late {
        tokio::join!(text(client.request(within(ms(1_000)))), pause)
    } else {
        let response = soon(client.get("/")).await;
        tokio::join!(biased; text(async { response }), pause)
    };
    assert_eq!(answer, "ok");
    drop(stop);
    elsewhere.join().unwrap();
}

#[tokio::test]
async fn a_response_that_came_while_our_process_was_paused_is_delivered() {
    for protocol in BOTH {
        read_through_a_pause(protocol, true).await;
    }
}

#[tokio::test]
async fn a_body_that_came_while_our_process_was_paused_is_delivered() {
    for protocol in BOTH {
        read_through_a_pause(protocol, false).await;
    }
}
