//! `CONNECT` over HTTP/1.1.

use std::convert::Infallible;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn bytes_sent_with_the_request_arrive_even_if_the_client_has_finished() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let mut client = proxy.client().await;
    client
        .send(format!("CONNECT {} HTTP/1.1\r\n\r\nearly", origin.address))
        .await;
    client.0.shutdown().await.unwrap();
    let mut server = origin.accept().await;
    assert_eq!(server.rest().await, "early");
    server.send("late").await;
    drop(server);
    let reply = client.head().await;
    assert_eq!((reply.status(), reply.headers.len()), (200, 0));
    assert_eq!(client.rest().await, "late");
}

#[tokio::test]
async fn a_half_close_is_passed_on_in_either_direction() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let (a, b) = (proxy.tunnel(&origin).await, proxy.tunnel(&origin).await);
    for (mut first, mut second) in [(a.0, a.1), (b.1, b.0)] {
        first.send("question").await;
        first.0.shutdown().await.unwrap();
        assert_eq!(second.rest().await, "question");
        second.passes("answer", &mut first).await;
        drop(second);
        assert_eq!(first.rest().await, "");
    }
}

#[tokio::test]
async fn megabytes_pass_both_ways_at_once() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let (client, server) = proxy.tunnel(&origin).await;
    tokio::spawn(async move {
        let (mut from, mut to) = server.0.into_inner().into_split();
        tokio::io::copy(&mut from, &mut to).await.unwrap();
    });
    let (sent, mut echoed) = (numbered(2 << 20), String::new());
    let (mut from, mut to) = client.0.into_inner().into_split();
    let send = async {
        to.write_all(sent.as_bytes()).await?;
        to.shutdown().await
    };
    soon(async { tokio::try_join!(send, from.read_to_string(&mut echoed)) })
        .await
        .unwrap();
    assert!(echoed == sent);
}

#[tokio::test]
async fn traffic_one_way_keeps_a_tunnel_open_and_silence_closes_it() {
    let proxy = Running::start(configured("").idle_timeout(LONG)).await;
    let (mut client, mut server) = proxy.tunnel(&Origin::new().await).await;
    for _ in 0..3 {
        server.passes("tick", &mut client).await;
        skip(LONG * 3 / 4).await;
    }
    client.assert_quiet().await;
    skip(LONG / 4).await;
    assert_eq!(client.rest().await + &server.rest().await, "");
}

#[tokio::test]
async fn a_reset_ends_the_tunnel_and_frees_its_place() {
    let proxy = Running::start(configured("").max_conns(1)).await;
    let origin = Origin::new().await;
    let (mut client, mut server) = proxy.tunnel(&origin).await;
    client.passes("hello", &mut server).await;
    let socket = socket2::SockRef::from(server.0.get_ref());
    socket.set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(server);
    assert_eq!(client.rest().await, "");
    proxy.tunnel(&origin).await;
}

#[tokio::test]
async fn ipv6_destinations_work() {
    let (proxy, origin) = (Running::with("").await, Origin::at("[::1]:0").await);
    let (mut client, mut server) = proxy.tunnel(&origin).await;
    client.passes("hello", &mut server).await;
}

#[tokio::test]
async fn bytes_meant_for_a_refused_tunnel_are_not_read_as_a_request() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let ((_held, down), up) = (refusing(), origin.address);
    let mut client = proxy.client().await;
    client
        .send(format!(
            "CONNECT {down} HTTP/1.1\r\n\r\nGET http://{up}/ HTTP/1.1\r\n\r\n"
        ))
        .await;
    assert_eq!(client.read().await.status(), 502);
    assert_eq!(client.rest().await, "");
    origin.assert_untouched().await;
}

#[tokio::test]
async fn an_embedders_own_server_can_tunnel_and_forward() {
    let (proxy, site) = (configured("").build().unwrap(), Origin::new().await);
    let mut client = Peer::connect(ip(1), site.address).await;
    let stream = site.accept().await.0.into_inner();
    tokio::spawn(async move {
        let from = stream.peer_addr().unwrap();
        let service =
            service_fn(|request| async { Ok::<_, Infallible>(proxy.handle(request, from).await) });
        let conn = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
        conn.with_upgrades().await
    });
    let origin = Origin::new().await.spawn();
    assert_eq!(
        client.ask(&format!("GET http://{origin}/"), "").await.body,
        "127.0.0.1"
    );
    assert_eq!(
        client.ask(&format!("CONNECT {origin}"), "").await.status(),
        200
    );
    assert_eq!(client.ask("GET /", "").await.body, "127.0.0.1");
}
