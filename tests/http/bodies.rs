//! Bodies stream both ways, and hold their connection until they end.

use std::io;

use banditpool::http::{HttpClient, HttpErrorKind, Protocol};
use bytes::Bytes;
use http::{Request, Response};
use http_body::Body as _;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// A server whose response bodies the test writes, but for `/echo`.
pub async fn puppet() -> (Server, mpsc::UnboundedReceiver<Feed>) {
    let (feeds, taken) = mpsc::unbounded_channel();
    let server = Server::http(move |request: Request<Incoming>| {
        let feeds = feeds.clone();
        async move {
            if request.uri().path() == "/echo" {
                return echo(request).await;
            }
            let (feed, body) = fed_body();
            feeds.send(feed).unwrap();
            Response::new(body)
        }
    });
    (server.await, taken)
}

async fn assert_intact(client: &HttpClient) {
    let request = Request::post("/echo").body("intact".to_owned()).unwrap();
    assert_eq!(text(client.request(request)).await, "intact");
}

#[tokio::test]
async fn requests_in_turn_share_one_socket() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let client = single(protocol, &server);
        for round in 0..50 {
            assert_eq!(
                text(client.request(post(round.to_string()))).await,
                round.to_string()
            );
            assert_eq!(text(client.get("/")).await, "");
        }
        assert_eq!((server.accepted.get(), host(&client, 0).requests), (1, 100));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn large_bodies_from_many_tasks_arrive_whole() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let service = builder(driver(protocol), &[&server]).max_conns(3);
        let client = HttpClient::new(service.build().unwrap());
        let mut tasks = tokio::task::JoinSet::new();
        for task in 0..8 {
            let client = client.clone();
            tasks.spawn(async move {
                for size in [0, 1, 70_000, 3_000_000, 10] {
                    let sent = task.to_string().repeat(size);
                    assert!(text(client.request(post(sent.clone()))).await == sent);
                }
            });
        }
        tasks.join_all().await;
        assert!(server.accepted.get() <= 3);
    }
}

#[tokio::test]
async fn both_bodies_stream_at_once() {
    for protocol in BOTH {
        let mirror = |request: Request<Incoming>| async {
            Response::new(request.into_body().map_err(io::Error::other).boxed_unsync())
        };
        let server = Server::http(mirror).await;
        let client = single(protocol, &server);
        let (feed, body) = fed_body();
        let mut back = soon(client.request(post(body))).await.unwrap().into_body();
        for word in ["one", "two", "three"] {
            feed.send(data(word)).unwrap();
            assert_eq!(next_data(&mut back).await, word);
        }
        drop(feed);
        assert_eq!(soon(back.bytes(10)).await.unwrap(), "");
        assert_intact(&client).await;
        assert_eq!(server.accepted.get(), 1);
    }
}

#[tokio::test]
async fn a_streamed_body_goes_with_a_get_too() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let request = Request::get("/").body(streamed(&["a", "b"])).unwrap();
        assert_eq!(text(single(protocol, &server).request(request)).await, "ab");
    }
}

#[tokio::test]
async fn a_download_holds_its_connection_but_adds_no_latency() {
    for protocol in BOTH {
        let (server, mut feeds) = puppet().await;
        let client = single(protocol, &server);
        let began = Instant::now();
        let body = client.get("/").await.unwrap().into_body();
        let to_head = began.elapsed();
        let feed = feeds.recv().await.unwrap();
        sleep(ms(300)).await;
        assert_eq!((host(&client, 0).lent, host(&client, 0).requests), (1, 0));

        feed.send(data("late")).unwrap();
        drop(feed);
        assert_eq!(body.bytes(10).await.unwrap(), "late");
        let host = host(&client, 0);
        assert_eq!((host.idle, host.requests, host.failures), (1, 1, 0));
        assert!(host.latency.unwrap() <= to_head + ms(1), "{host:?}");
    }
}

#[tokio::test]
async fn responses_dropped_in_mid_body_leave_nothing_behind() {
    for protocol in BOTH {
        let (server, mut feeds) = puppet().await;
        let client = single(protocol, &server);
        for _ in 0..50 {
            let mut body = soon(client.get("/")).await.unwrap().into_body();
            let feed = feeds.recv().await.unwrap();
            feed.send(data("first")).unwrap();
            feed.send(data("never read")).unwrap();
            assert_eq!(next_data(&mut body).await, "first");
            drop(body);
            soon(feed.closed()).await;
        }
        assert_intact(&client).await;
        until("one socket is open", || server.open() == 1).await;
        assert_eq!(host(&client, 0).failures, 0);
        assert_eq!(server.accepted.get() == 1, protocol == Protocol::Http2);
    }
}

#[tokio::test]
async fn an_unread_body_that_has_all_come_costs_no_connection() {
    let server = Server::saying("short").await;
    let client = single(Protocol::Http1, &server);
    for _ in 0..10 {
        assert_eq!(client.get("/").await.unwrap().status(), 200);
    }
    assert_eq!(server.accepted.get(), 1);
}

#[tokio::test]
async fn a_cancelled_request_never_gives_its_response_to_the_next() {
    for protocol in BOTH {
        let heard = Counter::default();
        let count = heard.clone();
        let server = Server::http(move |request| {
            let is_first = count.add() == 0;
            async move {
                sleep(ms(if is_first { 100 } else { 0 })).await;
                echo(request).await
            }
        });
        let server = server.await;
        let client = single(protocol, &server);
        tokio::select! {
            biased;
            () = until("the server hears it", || heard.get() == 1) => {}
            _ = client.request(post("stale".to_owned())) => {}
        }
        assert_intact(&client).await;
        assert_eq!(host(&client, 0).failures, 0);
    }
}

#[tokio::test]
async fn a_reply_before_the_upload_ends_never_spoils_the_next_exchange() {
    for status in [413, 202] {
        let server = Server::raw(move |mut stream, index| async move {
            if index > 0 {
                return serve(stream, echo).await;
            }
            read_head(&mut stream).await?;
            let early = format!("HTTP/1.1 {status} Early\r\ncontent-length: 2\r\n\r\nno");
            stream.write_all(early.as_bytes()).await?;
            drain(&mut stream).await
        });
        let server = server.await;
        let client = single(Protocol::Http1, &server);
        let (feed, body) = fed_body();
        feed.send(data("half of it")).unwrap();
        assert_eq!(text(client.request(post(body))).await, "no");
        assert_intact(&client).await;
        soon(feed.closed()).await;
        until("only the new socket is open", || {
            (server.accepted.get(), server.open()) == (2, 1)
        })
        .await;
    }
}

#[tokio::test]
async fn an_upload_that_was_accepted_early_is_finished() {
    for protocol in BOTH {
        let (uploads, mut received) = mpsc::unbounded_channel();
        let server = Server::http(move |request: Request<Incoming>| {
            let uploads = uploads.clone();
            tokio::spawn(async move {
                // Once it has replied, hyper's server marks the end of a sized body only so.
                let (mut body, mut all) = (request.into_body(), Vec::new());
                while !body.is_end_stream()
                    && let Some(frame) = body.frame().await
                {
                    all.extend_from_slice(frame.unwrap().data_ref().unwrap());
                }
                uploads.send(Bytes::from(all))
            });
            async { reply(202, "") }
        });
        let server = server.await;
        let client = single(protocol, &server);

        let (feed, body) = fed_body();
        assert_eq!(text(client.request(post(body))).await, "");
        assert_eq!(host(&client, 0).lent, 1);
        feed.send(data("after the reply")).unwrap();
        drop(feed);
        assert_eq!(soon(received.recv()).await.unwrap(), "after the reply");

        let large = Bytes::from(vec![7; 20 << 20]);
        assert_eq!(
            text(client.request(post(Full::new(large.clone())))).await,
            ""
        );
        assert!(
            soon(received.recv()).await.unwrap() == large,
            "{protocol:?}"
        );
        until("the connection is back", || host(&client, 0).idle == 1).await;
        assert_eq!(server.accepted.get(), 1);
    }
}

#[tokio::test]
async fn an_upload_goes_on_while_no_one_reads_the_response() {
    let heard = Counter::default();
    let count = heard.clone();
    let server = Server::http(move |request: Request<Incoming>| {
        let (count, (feed, body)) = (count.clone(), fed_body());
        tokio::spawn(async move {
            request.collect().await.unwrap();
            count.add();
            drop(feed);
        });
        async { Response::new(body) }
    });
    let server = server.await;
    let client = single(Protocol::Http1, &server);
    let (feed, body) = fed_body();
    let response = soon(client.request(post(body))).await;
    feed.send(data("sent with no reader")).unwrap();
    drop(feed);
    until("the server hears it", || heard.get() == 1).await;
    assert_eq!(text(async { response }).await, "");
}

#[tokio::test]
async fn an_error_in_the_body_counts_against_the_host() {
    for protocol in BOTH {
        let (server, mut feeds) = puppet().await;
        let client = single(protocol, &server);
        let body = client.get("/").await.unwrap().into_body();
        let feed = feeds.recv().await.unwrap();
        feed.send(Err(io::Error::other("the disk failed"))).unwrap();
        let error = soon(body.bytes(10)).await.unwrap_err();
        assert_eq!(error.kind(), HttpErrorKind::Transport);
        assert_eq!(error.address().unwrap().as_str(), server.address);
        assert_eq!(host(&client, 0).failures, 1);
        assert_intact(&client).await;
    }
}

#[tokio::test]
async fn a_stalled_download_times_out_and_counts() {
    for protocol in BOTH {
        let (server, _feeds) = puppet().await;
        let client = HttpClient::builder(in_order(protocol, &[&server]).await);
        let client = client.body_timeout(ms(50)).build().unwrap();
        let body = client.get("/").await.unwrap().into_body();
        let error = soon(body.bytes(10)).await.unwrap_err();
        assert_eq!(error.kind(), HttpErrorKind::Timeout);
        assert!(
            error.to_string().contains("body_timeout of 50ms"),
            "{error}"
        );
        assert_eq!(host(&client, 0).failures, 1);
    }
}

#[tokio::test]
async fn the_callers_own_body_failing_or_stalling_blames_no_host() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let client = HttpClient::builder(in_order(protocol, &[&server]).await);
        let client = client.response_timeout(ms(20)).body_timeout(ms(100));
        let client = client.build().unwrap();
        for (fails, cause) in [(true, "no such file"), (false, "body_timeout")] {
            let (feed, body) = fed_body();
            feed.send(data("half")).unwrap();
            if fails {
                feed.send(Err(io::Error::other(cause))).unwrap();
            }
            let error = soon(client.request(post(body))).await.unwrap_err();
            assert_eq!(error.kind(), HttpErrorKind::RequestBody);
            assert!(error.to_string().contains(cause), "{error}");
        }
        assert_eq!(host(&client, 0).failures, 0);
    }
}

#[tokio::test]
async fn a_panic_in_the_callers_body_fails_only_its_request() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let client = single(protocol, &server);
        let body = streamed(&["a"]).map_frame::<_, Bytes>(|_| panic!("a bug in the body"));
        let error = soon(client.request(post(body))).await.unwrap_err();
        assert_eq!(error.kind(), HttpErrorKind::RequestBody);
        assert_eq!(host(&client, 0).failures, 0);
        assert_intact(&client).await;
    }
}

#[tokio::test]
async fn a_content_length_that_is_not_the_bodys_is_refused() {
    for protocol in BOTH {
        let server = Server::echo().await;
        let client = single(protocol, &server);
        let put = |length, body| {
            let request = http::Request::put("/").header("content-length", length);
            client.request(request.body(String::from(body)).unwrap())
        };
        for (length, body) in [("2", "abc"), ("4", "abc"), ("3", ""), ("three", "abc")] {
            let error = soon(put(length, body)).await.unwrap_err();
            assert_eq!(error.kind(), HttpErrorKind::InvalidRequest, "{error}");
        }
        assert_eq!(text(put("3", "abc")).await, "abc");
        assert_eq!(host(&client, 0).requests, 1);
    }
}

#[tokio::test]
async fn a_body_can_be_boxed_for_sharing_between_threads() {
    let server = Server::saying("shared").await;
    let client = single(Protocol::Http1, &server);
    let body = client.get("/").await.unwrap().into_body().boxed();
    assert_eq!(body.collect().await.unwrap().to_bytes(), "shared");
}

#[tokio::test]
async fn bytes_refuses_a_body_over_its_limit() {
    let server = Server::saying("12345").await;
    let client = single(Protocol::Http1, &server);
    let read = async |limit| {
        client
            .get("/")
            .await
            .unwrap()
            .into_body()
            .bytes(limit)
            .await
    };
    assert_eq!(read(5).await.unwrap(), "12345");
    assert_eq!(read(4).await.unwrap_err().kind(), HttpErrorKind::TooLong);
}

#[tokio::test]
async fn an_upgraded_connection_leaves_the_pool() {
    let server = Server::raw(|mut stream, _| async move {
        read_head(&mut stream).await?;
        let head = "HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: chat\r\n\r\nhello";
        stream.write_all(head.as_bytes()).await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let client = single(Protocol::Http1, &server);
    for _ in 0..2 {
        let request = Request::get("/").header("upgrade", "chat");
        let response = soon(client.request(request.body(String::new()).unwrap())).await;
        let upgraded = soon(hyper::upgrade::on(response.unwrap())).await.unwrap();
        let mut greeting = [0; 5];
        TokioIo::new(upgraded)
            .read_exact(&mut greeting)
            .await
            .unwrap();
        assert_eq!(&greeting, b"hello");
    }
}
