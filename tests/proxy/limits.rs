//! Sizes, times, counts and the drain.

use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn headers_are_limited_in_size_and_number() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await.spawn());
    let big = |kib: usize| format!("X: {}\r\n", "x".repeat(kib * 1024));
    let many = |count| (0..count).map(|n| format!("X-{n}: x\r\n")).collect();
    for (headers, status) in [
        (big(63), 200),
        (big(64), 431),
        (many(100), 200),
        (many(101), 431),
    ] {
        assert_eq!(
            proxy
                .ask(&format!("GET http://{origin}/"), &headers)
                .await
                .status(),
            status
        );
    }
}

#[tokio::test]
async fn a_responses_headers_are_limited_too() {
    let big = |kib: usize| format!("X: {}\r\n", "x".repeat(kib * 1024));
    let many = |count| "X: x\r\n".repeat(count);
    for (headers, status) in [
        (big(255), 204),
        (big(600), 502),
        (many(100), 204),
        (many(101), 502),
    ] {
        let (proxy, origin) = (Running::with("").await, Origin::new().await);
        let (mut client, mut server) = proxy.pending_get(&origin).await;
        let response = format!("HTTP/1.1 204 No Content\r\n{headers}\r\n");
        let (_, answer) = tokio::join!(server.0.write_all(response.as_bytes()), client.read());
        assert_eq!(answer.status(), status);
    }
}

#[tokio::test]
async fn a_client_that_never_finishes_its_headers_is_closed() {
    let proxy = Running::start(configured("").header_timeout(LONG).idle_timeout(LONG * 9)).await;
    let mut clients = [
        proxy.client().await,
        proxy.client().await,
        proxy.client().await,
    ];
    let [_silent, dripping, served] = &mut clients;
    dripping
        .send("GET / HTTP/1.1\r\nX-Slow: one byte at a time")
        .await;
    served.ask("GET /", "").await;
    settle().await;
    skip(LONG * 3 / 4).await;
    dripping.send("x").await;
    for client in &mut clients {
        client.assert_quiet().await;
    }
    skip(LONG / 4).await;
    for client in &mut clients {
        assert_eq!(client.rest().await, "");
    }
}

#[tokio::test]
async fn response_timeout_covers_the_wait_for_headers_and_nothing_else() {
    let (proxy, origin) = (
        Running::with("response_timeout 1000").await,
        Origin::new().await,
    );
    let (mut unanswered, mut mute) = proxy.pending_get(&origin).await;
    let (mut downloading, mut slow) = proxy.pending_get(&origin).await;
    slow.send("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n")
        .await;
    downloading.head().await;
    let (mut tunnel, mut far_end) = proxy.tunnel(&origin).await;
    let mut uploading = proxy.client().await;
    uploading
        .request(
            &format!("PUT http://{}/", origin.address),
            "Content-Length: 9\r\n",
        )
        .await;
    let mut receiver = origin.accept().await;
    receiver.head().await;

    for _ in 0..2 {
        unanswered.assert_quiet().await;
        uploading.passes("x", &mut receiver).await;
        tunnel.passes("x", &mut far_end).await;
        skip(LONG / 2).await;
    }
    assert_eq!(unanswered.read().await.status(), 504);
    assert_eq!(mute.rest().await, "");
    slow.passes("body", &mut downloading).await;
    uploading.passes("x", &mut receiver).await;
    tunnel.passes("x", &mut far_end).await;
    skip(LONG).await;
    assert_eq!(uploading.read().await.status(), 504);
}

#[tokio::test]
async fn dial_timeout_covers_the_lookup() {
    let proxy = Running::with("dial_timeout 0.05").await;
    assert_eq!(proxy.get("silent.test").await.status(), 504);
}

#[tokio::test]
async fn a_stalled_download_is_closed() {
    let proxy = Running::start(configured("").idle_timeout(LONG)).await;
    let (mut client, mut server) = proxy.pending_get(&Origin::new().await).await;
    server
        .send("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")
        .await;
    client.head().await;
    for _ in 0..2 {
        skip(LONG * 3 / 4).await;
        server.passes("x", &mut client).await;
    }
    skip(LONG).await;
    assert_eq!(client.rest().await + &server.rest().await, "");
}

#[tokio::test]
async fn clients_beyond_max_conns_wait_their_turn() {
    let proxy = Running::start(configured("").max_conns(2)).await;
    let tunnel = proxy.tunnel(&Origin::new().await).await;
    let (mut second, mut third) = (proxy.client().await, proxy.client().await);
    assert_eq!(second.ask("GET /", "").await.status(), 404);
    third.request("GET /", "").await;
    third.assert_quiet().await;
    drop(tunnel);
    assert_eq!(third.read().await.status(), 404);
}

#[tokio::test]
async fn a_drain_closes_the_idle_and_lets_the_busy_finish() {
    let mut proxy = Running::start(configured("").close_deadline(LONG)).await;
    let origin = Origin::new().await;
    let (mut silent, mut idle) = (proxy.client().await, proxy.client().await);
    idle.ask("GET /", "").await;
    let (mut waiting, mut server) = proxy.pending_get(&origin).await;
    let (mut tunnel, mut far_end) = proxy.tunnel(&origin).await;

    proxy.shutdown = None;
    assert_eq!(silent.rest().await + &idle.rest().await, "");
    assert!(TcpStream::connect(proxy.address).await.is_err());
    server.send(OK).await;
    assert_eq!(waiting.read().await.body, "ok");
    assert_eq!(waiting.rest().await, "");
    tunnel.passes("still here", &mut far_end).await;
    assert!(!proxy.served.is_finished());

    tunnel.0.shutdown().await.unwrap();
    drop(far_end);
    soon(proxy.served).await.unwrap().unwrap();
    assert_eq!(server.rest().await, "");
}

#[tokio::test]
async fn the_close_deadline_or_dropping_the_server_cuts_what_remains() {
    for is_dropped in [false, true] {
        let mut proxy =
            Running::start(configured("").close_deadline(Duration::from_millis(50))).await;
        let origin = Origin::new().await;
        let (request, tunnel) = (
            proxy.pending_get(&origin).await,
            proxy.tunnel(&origin).await,
        );
        match is_dropped {
            true => proxy.served.abort(),
            false => proxy.shutdown = None,
        }
        for mut end in [request.0, request.1, tunnel.0, tunnel.1] {
            assert_eq!(end.rest().await, "");
        }
        assert_eq!(soon(proxy.served).await.is_err(), is_dropped);
    }
}
