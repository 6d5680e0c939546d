//! Connections to origins are reused, but only when that is safe.

use std::time::Duration;

use crate::support::*;

/// A proxy with one idle connection, whose other end is returned, and a client.
async fn warmed(directives: &str) -> (Running, Origin, Peer, Peer) {
    let (proxy, origin) = (Running::with(directives).await, Origin::new().await);
    let (mut client, mut server) = proxy.pending_get(&origin).await;
    server.send(OK).await;
    client.read().await;
    (proxy, origin, client, server)
}

#[tokio::test]
async fn clients_share_one_connection_whatever_the_framing() {
    for directives in ["", "outgoing {\nips 127.0.0.2\n}"] {
        let (proxy, origin, _, mut server) = warmed(directives).await;
        for response in [
            OK,
            "HTTP/1.1 204 No Content\r\n\r\n",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX: 1\r\n\r\n",
            OK,
        ] {
            let mut client = proxy.client().await;
            let headers = "Connection: close\r\nContent-Length: 2\r\n";
            client
                .request(&format!("POST http://{}/", origin.address), headers)
                .await;
            client.send("hi").await;
            assert_eq!(server.read().await.body, "hi");
            server.send(response).await;
            assert!(client.read().await.status() < 300);
        }
        origin.assert_untouched().await;
    }
}

#[tokio::test]
async fn a_connection_that_closed_or_spoke_while_idle_is_not_used() {
    for last_words in [None, Some(OK)] {
        let (_proxy, origin, mut client, mut server) = warmed("").await;
        match last_words {
            Some(words) => server.send(words).await,
            None => drop(server),
        }
        settle().await;
        client
            .request(&format!("POST http://{}/", origin.address), "")
            .await;
        let mut fresh = origin.accept().await;
        fresh.read().await;
        fresh.send("HTTP/1.1 204 No Content\r\n\r\n").await;
        assert_eq!(client.read().await.status(), 204);
    }
}

#[tokio::test]
async fn a_get_lost_on_a_reused_connection_is_sent_once_more() {
    let (_proxy, origin, mut client, mut server) = warmed("").await;
    client
        .request(
            &format!("GET http://{}/again", origin.address),
            "X-A: 1\r\n",
        )
        .await;
    let lost = server.read().await;
    drop(server);
    assert_eq!(origin.accept().await.read().await, lost);
    assert_eq!(client.read().await.status(), 502);
    origin.assert_untouched().await;
}

#[tokio::test]
async fn a_post_is_never_sent_twice() {
    let (_proxy, origin, mut client, mut server) = warmed("").await;
    client
        .request(&format!("POST http://{}/", origin.address), "")
        .await;
    server.read().await;
    drop(server);
    assert_eq!(client.read().await.status(), 502);
    origin.assert_untouched().await;
}

#[tokio::test]
async fn a_client_that_leaves_takes_its_connection_with_it() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    for sent_so_far in ["", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\npart"] {
        let (client, mut server) = proxy.pending_get(&origin).await;
        server.send(sent_so_far).await;
        settle().await;
        drop(client);
        assert_eq!(server.rest().await, "");
    }
}

#[tokio::test]
async fn a_connection_answered_in_mid_upload_is_not_shared() {
    let (_proxy, origin, mut client, mut server) = warmed("").await;
    client
        .request(
            &format!("PUT http://{}/", origin.address),
            "Content-Length: 9\r\n",
        )
        .await;
    client.send("part").await;
    server.head().await;
    server.send(OK).await;
    assert_eq!(client.read().await.body, "ok");
    assert_eq!(server.rest().await, "part");
}

#[tokio::test]
async fn a_connection_that_a_client_logged_in_is_not_shared() {
    let (_proxy, origin, mut client, mut server) = warmed("").await;
    let headers = "Authorization: Negotiate abcd\r\n";
    client
        .request(&format!("GET http://{}/", origin.address), headers)
        .await;
    server.read().await;
    server.send(OK).await;
    assert_eq!(client.read().await.body, "ok");
    assert_eq!(server.rest().await, "");
}

#[tokio::test]
async fn an_idle_connection_is_closed_after_half_a_minute() {
    let (_proxy, _origin, _client, mut server) = warmed("").await;
    skip(Duration::from_secs(5)).await;
    server.assert_quiet().await;
    skip(Duration::from_secs(30)).await;
    assert_eq!(server.rest().await, "");
}
