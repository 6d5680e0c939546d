//! Streams are lent one by one, and their shared connection follows the pool.

use std::io;
use std::sync::Arc;

use banditpool::HostState;
use banditpool::health::Health;
use banditpool::http::{HttpClient, HttpErrorKind, Protocol::Http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncWriteExt, copy_bidirectional};
use tokio::net::TcpStream;
use tokio::sync::{Barrier, Notify};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::bodies::puppet;
use crate::support::*;
use crate::wire::*;

/// Answers each request with this frame, made for its stream.
async fn refusing(frame: fn(u32) -> (u8, u32, Vec<u32>)) -> Server {
    Server::raw(move |mut stream, index| async move {
        if index > 0 {
            return serve(stream, echo).await;
        }
        let (kind, id, words) = frame(skip_to(&mut stream, HEADERS).await?);
        write_frame(&mut stream, kind, id, &words).await?;
        drain(&mut stream).await
    })
    .await
}

/// A server that allows `limit` streams a connection, and answers once `crowd` requests wait.
async fn gathering(crowd: usize, limit: u32) -> Server {
    let barrier = Arc::new(Barrier::new(crowd));
    Server::raw(move |stream, _| {
        let barrier = barrier.clone();
        let service = hyper::service::service_fn(move |_| {
            let barrier = barrier.clone();
            async move {
                let status = if barrier.wait().await.is_leader() {
                    503
                } else {
                    200
                };
                io::Result::Ok(reply(status, "met"))
            }
        });
        let connection = hyper::server::conn::http2::Builder::new(TokioExecutor::new())
            .max_concurrent_streams(limit)
            .serve_connection(TokioIo::new(stream), service);
        async { connection.await.map_err(io::Error::other) }
    })
    .await
}

async fn meet(server: &Server, crowd: usize) -> HttpClient {
    let client = HttpClient::new(builder(driver(Http2), &[server]).build().unwrap());
    let mut requests = JoinSet::new();
    for _ in 0..crowd {
        let client = client.clone();
        requests.spawn(async move { assert_eq!(text(client.get("/")).await, "met") });
    }
    requests.join_all().await;
    client
}

#[tokio::test]
async fn one_socket_carries_many_requests_and_each_is_scored_alone() {
    let server = gathering(25, 100).await;
    let host = host(&meet(&server, 25).await, 0);
    assert_eq!(
        (server.accepted.get(), host.requests, host.failures),
        (1, 25, 1)
    );
}

#[tokio::test]
async fn more_sockets_open_when_the_host_allows_few_streams() {
    let server = gathering(12, 4).await;
    meet(&server, 12).await;
    assert!((3..=4).contains(&server.accepted.get()));
}

#[tokio::test]
async fn retiring_replaces_the_socket_and_lets_its_streams_finish() {
    let (server, mut feeds) = puppet().await;
    let client = HttpClient::new(in_order(Http2, &[&server]).await);
    let download = client.get("/").await.unwrap().into_body();
    let feed = feeds.recv().await.unwrap();

    client.service().retire_conns();
    text(client.get("/echo")).await;
    feed.send(data("whole")).unwrap();
    drop(feed);
    assert_eq!(soon(download.bytes(10)).await.unwrap(), "whole");
    text(client.get("/echo")).await;
    until("only the new socket is open", || {
        (server.accepted.get(), server.open()) == (2, 1)
    })
    .await;
}

#[tokio::test]
async fn retiring_a_new_and_unused_stream_retires_its_socket() {
    let (server, _feeds) = puppet().await;
    let service = builder(driver(Http2), &[&server]).prespawn_conns(2);
    let client = HttpClient::new(service.build().unwrap());
    until("two are warm", || host(&client, 0).idle == 2).await;
    let _download = client.get("/").await.unwrap();

    client.service().retire_conns();
    text(client.get("/echo")).await;
    assert_eq!(server.accepted.get(), 2);
}

#[tokio::test]
async fn retiring_reaches_a_socket_whose_streams_are_all_lent() {
    let (server, _feeds) = puppet().await;
    let service = builder(driver(Http2), &[&server]).prespawn_conns(0);
    let client = HttpClient::new(service.build().unwrap());
    let _download = client.get("/").await.unwrap();
    assert_eq!(host(&client, 0).idle, 0);

    client.service().retire_conns();
    text(client.get("/echo")).await;
    assert_eq!(server.accepted.get(), 2);
}

#[tokio::test]
async fn only_an_http2_host_with_no_limit_set_takes_more_than_thirty_requests() {
    use banditpool::http::Protocol::Http1;
    for (protocol, limit, most) in [(Http2, None, 300), (Http2, Some(40), 40), (Http1, None, 30)] {
        let (server, _feeds) = puppet().await;
        let service = builder(driver(protocol), &[&server]).build().unwrap();
        limit.inspect(|&limit| service.set_max_conns(limit).unwrap());
        let (client, mut requests) = (HttpClient::new(service), JoinSet::new());
        for client in std::iter::repeat_n(client.clone(), 300) {
            requests.spawn(async move { client.get("/").await });
        }
        until("the streams are lent", || host(&client, 0).lent >= most).await;
        sleep(ms(50)).await;
        assert_eq!(host(&client, 0).lent, most);
    }
}

#[tokio::test]
async fn a_busy_socket_still_ends_at_its_lifetime() {
    let server = Server::echo().await;
    let service = builder(driver(Http2), &[&server])
        .prespawn_conns(4)
        .max_lifetime(ms(100));
    let client = HttpClient::new(service.build().unwrap());
    soon(async {
        while server.accepted.get() < 4 {
            assert_eq!(text(client.request(post("a".to_owned()))).await, "a");
        }
    })
    .await;
    until("the old sockets close", || server.open() <= 1).await;
    assert_eq!(host(&client, 0).failures, 0);
}

#[tokio::test]
async fn removal_close_and_drop_each_end_the_socket() {
    for way in ["remove", "close", "drop"] {
        let server = gathering(5, 100).await;
        let mut client = Some(meet(&server, 5).await);
        let service = client.as_ref().unwrap().service();
        match way {
            "remove" => assert!(service.remove(&server.address)),
            "close" => drop(service.close().await),
            _ => client = None,
        }
        until("the socket closes", || server.open() == 0).await;
        drop(client);
    }
}

#[tokio::test]
async fn a_frozen_connection_is_retired_by_pings_and_requests_recover() {
    let server = Server::saying("ok").await;
    let freeze = Arc::new(Notify::new());
    let (address, frozen) = (server.address.clone(), freeze.clone());
    let relay = Server::raw(move |mut near, _| {
        let (address, frozen) = (address.clone(), frozen.clone());
        async move {
            let mut far = TcpStream::connect(address).await?;
            tokio::select! {
                _ = copy_bidirectional(&mut near, &mut far) => Ok(()),
                () = frozen.notified() => drain(&mut near).await,
            }
        }
    });
    let relay = relay.await;
    let pinging = driver(Http2).ping_interval(ms(50)).ping_timeout(ms(500));
    let client = HttpClient::new(builder(pinging, &[&relay]).build().unwrap());
    assert_eq!(text(client.get("/")).await, "ok");

    // With a request on it. The response_timeout is far beyond this test's patience.
    freeze.notify_waiters();
    sleep(ms(10)).await;
    assert_eq!(text(client.get("/")).await, "ok");
    until("only the new socket is open", || {
        (relay.accepted.get(), relay.open()) == (2, 1)
    })
    .await;

    // While it is idle, so that even a POST is spared.
    freeze.notify_waiters();
    until("the second socket closes", || {
        relay.accepted.get() - relay.open() == 2
    })
    .await;
    assert_eq!(text(client.request(post(String::new()))).await, "ok");
}

#[tokio::test]
async fn a_slow_host_that_answers_pings_keeps_its_connection() {
    let server = Server::http(|_| async {
        sleep(ms(1200)).await;
        reply(200, "slow")
    });
    let server = server.await;
    let pinging = driver(Http2).ping_interval(ms(20)).ping_timeout(ms(800));
    let client = HttpClient::new(builder(pinging, &[&server]).build().unwrap());
    assert_eq!(text(client.request(post(String::new()))).await, "slow");
    assert_eq!(server.accepted.get(), 1);
}

#[tokio::test]
async fn pings_slow_down_when_the_host_objects_to_them() {
    const ENHANCE_YOUR_CALM: u32 = 11;
    let (waits, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let server = Server::raw(move |mut stream, _| {
        let waits = waits.clone();
        async move {
            let began = tokio::time::Instant::now();
            skip_to(&mut stream, PING).await?;
            write_frame(&mut stream, GOAWAY, 0, &[0, ENHANCE_YOUR_CALM]).await?;
            drain(&mut stream).await?;
            waits.send(began.elapsed()).map_err(io::Error::other)
        }
    });
    let server = server.await;
    let service = builder(driver(Http2).ping_interval(ms(10)), &[&server]).test_interval(ms(10));
    let _service = service.build().unwrap();
    for _ in 0..5 {
        soon(seen.recv()).await;
    }
    assert!(soon(seen.recv()).await.unwrap() >= ms(160));
}

#[tokio::test]
async fn a_post_that_the_host_declined_unread_is_sent_again() {
    const REFUSED_STREAM: u32 = 7;
    let going_away = refusing(|_| (GOAWAY, 0, vec![0, 0])).await;
    let (full, good) = (
        refusing(|id| (RST_STREAM, id, vec![REFUSED_STREAM])).await,
        Server::echo().await,
    );
    for (server, failures) in [(&going_away, 0), (&full, 1)] {
        let client = HttpClient::builder(in_order(Http2, &[server, &good]).await);
        let client = client.max_attempts(1).build().unwrap();
        assert_eq!(
            text(client.request(post(streamed(&["a", "b"])))).await,
            "ab"
        );
        assert_eq!(host(&client, 0).failures, failures);
    }
}

#[tokio::test]
async fn a_goaway_that_declines_no_stream_never_makes_a_post_go_again() {
    let server = Server::raw(move |mut stream, _| async move {
        let id = skip_to(&mut stream, HEADERS).await?;
        write_frame(&mut stream, GOAWAY, 0, &[u32::MAX >> 1, 0]).await?;
        // The whole response: status 204.
        write_bytes(&mut stream, (HEADERS, 5, id), &[0x89]).await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let client = HttpClient::new(in_order(Http2, &[&server]).await);
    let response = soon(client.request(post(String::new()))).await.unwrap();
    assert_eq!(
        (response.status().as_u16(), host(&client, 0).requests),
        (204, 1)
    );
}

#[tokio::test]
async fn a_goaway_with_an_error_still_tells_which_requests_the_host_never_took() {
    const INTERNAL_ERROR: u32 = 2;
    for is_taken in [false, true] {
        let server = Server::raw(move |mut stream, index| async move {
            if index > 0 {
                return serve(stream, echo).await;
            }
            let id = skip_to(&mut stream, HEADERS).await?;
            let last = if is_taken { id } else { 0 };
            write_frame(&mut stream, GOAWAY, 0, &[last, INTERNAL_ERROR]).await?;
            stream.shutdown().await?;
            drain(&mut stream).await
        });
        let server = server.await;
        let answer = soon(single(Http2, &server).request(post(String::new()))).await;
        assert_eq!(
            answer.err().map(|error| error.may_have_arrived()),
            is_taken.then_some(true)
        );
    }
}

#[tokio::test]
async fn a_post_that_was_queued_on_a_dead_socket_moves_to_another_host() {
    let (sockets, mut taken) = tokio::sync::mpsc::unbounded_channel();
    let dying = Server::raw(move |mut stream, _| {
        let sockets = sockets.clone();
        async move {
            skip_to(&mut stream, SETTINGS).await?;
            sockets.send(stream).map_err(io::Error::other)
        }
    });
    let (dying, good) = (dying.await, Server::echo().await);
    let client = HttpClient::new(in_order(Http2, &[&dying, &good]).await);
    let socket = taken.recv().await.unwrap();
    socket2::SockRef::from(&socket)
        .set_linger(Some(ms(0)))
        .unwrap();

    // Nothing is awaited between the reset and the request, so the runtime has not seen it.
    drop((socket, dying));
    assert_eq!(text(client.request(post("once".to_owned()))).await, "once");
    assert_eq!(
        (host(&client, 0).requests, host(&client, 1).requests),
        (1, 1)
    );
}

#[tokio::test]
async fn a_socket_whose_host_lowers_its_limit_on_streams_is_replaced() {
    let server = Server::raw(|mut stream, index| async move {
        if index > 0 {
            return serve(stream, echo).await;
        }
        let id = skip_to(&mut stream, HEADERS).await?;
        write_bytes(&mut stream, (SETTINGS, 0, 0), &[0, 3, 0, 0, 0, 1]).await?;
        write_grpc_head(&mut stream, id).await?;
        drain(&mut stream).await
    });
    let server = server.await;
    let service = builder(driver(Http2), &[&server]).prespawn_conns(3);
    let client = HttpClient::new(service.build().unwrap());
    until("three are warm", || host(&client, 0).idle == 3).await;
    let _open = soon(client.get("/")).await.unwrap();
    assert_eq!(text(client.request(post("next".to_owned()))).await, "next");
}

#[tokio::test]
async fn a_health_check_by_the_driver_leaves_the_socket_in_use() {
    let server = gathering(1, 4).await;
    let health = Health::driver().interval(ms(10));
    let service = builder(driver(Http2), &[&server]).max_conns(1);
    let client = HttpClient::new(service.health(health).build().unwrap());
    soon(client.get("/")).await.unwrap();
    let sockets = server.accepted.get();
    sleep(ms(200)).await;
    soon(client.get("/")).await.unwrap();
    assert_eq!((server.accepted.get(), server.open()), (sockets, 1));
}

#[tokio::test]
async fn a_post_that_the_host_reset_is_not_sent_again() {
    const INTERNAL_ERROR: u32 = 2;
    let (server, good) = (
        refusing(|id| (RST_STREAM, id, vec![INTERNAL_ERROR])).await,
        Server::echo().await,
    );
    let client = HttpClient::new(in_order(Http2, &[&server, &good]).await);
    let error = soon(client.request(post("a".to_owned())))
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.may_have_arrived()),
        (HttpErrorKind::Transport, true)
    );
    assert_eq!(
        (host(&client, 0).failures, host(&client, 1).requests),
        (1, 0)
    );
    assert_eq!(server.open(), 1);
}

#[tokio::test]
async fn a_dial_fails_unless_the_host_speaks_http2() {
    let mute = Server::raw(|mut stream, _| async move { drain(&mut stream).await }).await;
    let old = Server::raw(|mut stream, _| async move {
        write_ok(&mut stream).await?;
        drain(&mut stream).await
    });
    let old = old.await;
    for (server, cause, limit) in [
        (&mute, "timed out", 50),
        (&old, "does it speak HTTP/2", 5000),
    ] {
        let service = builder(driver(Http2), &[server]).dial_timeout(ms(limit));
        let client = HttpClient::new(service.build().unwrap());
        until("the host is unreachable", || {
            host(&client, 0).state == HostState::Unreachable
        })
        .await;
        let error = host(&client, 0).last_error.unwrap();
        assert!(error.contains(cause), "{error}");
        drop(client);
        until("the socket closes", || server.open() == 0).await;
    }
}
