//! Where an HTTP/1.1 message ends, and when its socket must not carry another.

use std::time::Duration;

use banditpool::http::{HttpClient, HttpErrorKind, Protocol};
use http::Request;
use tokio::io::AsyncWriteExt;
use tokio::time::{pause, resume, sleep};

use crate::support::*;

/// Answers each head with that head, after these lines. It reads no bodies.
async fn ignoring_bodies(lines: &'static str) -> Server {
    Server::raw(move |mut stream, _| async move {
        loop {
            let head = read_head(&mut stream).await?;
            let length = head.len();
            let response = format!("{lines}\r\ncontent-length: {length}\r\n\r\n{head}");
            stream.write_all(response.as_bytes()).await?;
        }
    })
    .await
}

#[tokio::test]
async fn an_empty_stream_is_no_body_where_the_method_expects_none() {
    let server = ignoring_bodies("HTTP/1.1 200 OK").await;
    let client = single(Protocol::Http1, &server);
    for method in ["GET", "DELETE", "OPTIONS"] {
        for (pieces, delay) in [(0, 0), (2, 0), (1, 20)] {
            let (feed, body) = fed_body();
            tokio::spawn(async move {
                (0..pieces).for_each(|_| feed.send(data("")).unwrap());
                sleep(ms(delay)).await;
            });
            let request = Request::builder().method(method).body(body).unwrap();
            let head = text(client.request(request)).await;
            assert!(head.starts_with(method), "{head}");
            assert!(!head.contains("transfer-encoding"), "{head}");
        }
    }
    assert_eq!(server.accepted.get(), 1);
}

#[tokio::test]
async fn a_get_keeps_the_first_frame_of_its_stream_whatever_the_replay_limit() {
    let server = Server::echo().await;
    for limit in [0, 1, 1000] {
        let client = HttpClient::builder(in_order(Protocol::Http1, &[&server]).await);
        let client = client.replay_limit(limit).build().unwrap();
        let request = Request::get("/").body(streamed(&["", "a", "b"])).unwrap();
        assert_eq!(text(client.request(request)).await, "ab");
    }
}

/// Fetches a chunked body under these headers, which come a few bytes at a time.
async fn chunks_under(headers: &'static str) -> Result<String, HttpErrorKind> {
    let server = Server::raw(move |mut stream, _| async move {
        read_head(&mut stream).await?;
        let response = format!(
            "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 200 OK\r\n{headers}\r\n\r\n2\r\nok\r\n0\r\n\r\n"
        );
        for piece in response.as_bytes().chunks(7) {
            stream.write_all(piece).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    });
    let server = server.await;
    let client = single(Protocol::Http1, &server);
    let read = async { client.get("/").await?.into_body().bytes(100).await };
    let body = soon(read).await.map_err(|error| error.kind())?;
    Ok(String::from_utf8(body.into()).unwrap())
}

#[tokio::test]
async fn the_framing_of_chunks_is_never_given_as_the_body() {
    for headers in [
        "Transfer-Encoding: chunked\x7f",
        "Transfer-Encoding: \x01chunked\r\nContent-Length: 4",
        "Transfer-Encoding chunked",
        "Transfer-Encoding\x0b: chunked",
        " Transfer-Encoding: chunked",
        "a: 1\r\n Transfer-Encoding: chunked",
        "Transfer-Encoding: gzip\r\nTransfer-Encoding; chunked",
        "Transfer-Encoding: chunked,",
    ] {
        let read = chunks_under(headers).await;
        assert_eq!(read, Err(HttpErrorKind::Transport), "{headers:?}");
    }
    for headers in [
        "Transfer-Encoding : Chunked",
        "no colon\r\ntransfer-encoding: gzip, chunked",
    ] {
        assert_eq!(chunks_under(headers).await.unwrap(), "ok", "{headers:?}");
    }
    let unframed = chunks_under("Transfer-Encoding-Hint: chunked").await;
    assert!(unframed.unwrap().starts_with("2\r\n"));
}

/// How many sockets two requests take, with `idle` between them.
async fn sockets_used(lines: &'static str, idle: Duration) -> usize {
    let server = ignoring_bodies(lines).await;
    let client = single(Protocol::Http1, &server);
    text(client.request(post(String::new()))).await;
    pause();
    tokio::time::advance(idle).await;
    resume();
    text(client.request(post(String::new()))).await;
    assert_eq!(host(&client, 0).failures, 0);
    server.accepted.get()
}

#[tokio::test]
async fn a_socket_is_not_reused_near_the_end_that_its_host_has_stated() {
    let lines = "HTTP/1.1 200 OK\r\nKeep-Alive: max=9, Timeout=20";
    assert_eq!(sockets_used(lines, ms(10_000)).await, 1);
    assert_eq!(sockets_used(lines, ms(19_000)).await, 2);
    let lines = "HTTP/1.1 200 OK\r\nKeep-Alive: timeout=1";
    assert_eq!(sockets_used(lines, ms(500)).await, 2);
    for lines in [
        "HTTP/1.1 200 OK\r\nKeep-Alive: timeout=soon",
        "HTTP/1.1 200 OK\r\nKeep-Alive: timeout=18446744073709551615",
    ] {
        assert_eq!(sockets_used(lines, ms(19_000)).await, 1);
    }
}

#[tokio::test]
async fn a_host_that_answers_in_the_old_version_still_gets_a_streamed_body() {
    let server = ignoring_bodies("HTTP/1.0 200 OK\r\nconnection: keep-alive").await;
    let client = single(Protocol::Http1, &server);
    text(client.get("/")).await;
    let head = text(client.request(post(streamed(&["a"])))).await;
    assert!(head.contains("transfer-encoding: chunked"), "{head}");
}
