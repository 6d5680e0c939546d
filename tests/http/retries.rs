//! What is sent again, and what never is.

use std::time::Duration;

use banditpool::http::{HttpClient, HttpErrorKind, Protocol};
use banditpool::select::RoundRobin;
use banditpool::{Ejection, GetError, GetErrorKind, HostState, RetryBudget};
use http::Request;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::{sleep, timeout};

use crate::support::*;

/// Answers requests, and returns once the connection has been idle for 100 ms.
pub async fn serve_until_idle(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> std::io::Result<()> {
    read_head(stream).await?;
    write_ok(stream).await?;
    while let Ok(head) = timeout(ms(100), read_head(stream)).await {
        head?;
        write_ok(stream).await?;
    }
    Ok(())
}

/// Sends well after the server's idle timeout, and then all around it.
pub async fn sweep_the_idle_timeout(client: &HttpClient) {
    assert_eq!(text(client.get("/")).await, "ok");
    for pause in [200].into_iter().chain(95..=105) {
        sleep(ms(pause)).await;
        assert_eq!(text(client.get("/")).await, "ok");
    }
    let host = host(client, 0);
    assert_eq!((host.state, host.failures), (HostState::Up, 0), "{host:?}");
}

/// Answers one request on each connection. It reads a second, with its body of one byte
/// if it is a POST, counts it and closes.
async fn closing_on_reuse(heard: &Counter) -> Server {
    let heard = heard.clone();
    Server::raw(move |mut stream, _| {
        let heard = heard.clone();
        async move {
            read_head(&mut stream).await?;
            write_ok(&mut stream).await?;
            if read_head(&mut stream).await?.starts_with("POST") {
                stream.read_u8().await?;
            }
            heard.add();
            Ok(())
        }
    })
    .await
}

#[tokio::test]
async fn a_host_that_closes_idle_sockets_causes_no_error_and_no_blame() {
    let sweep = async |resets: bool| {
        let server = Server::raw(move |mut stream, _| async move {
            socket2::SockRef::from(&stream).set_linger(resets.then_some(Duration::ZERO))?;
            serve_until_idle(&mut stream).await
        });
        let server = server.await;
        sweep_the_idle_timeout(&single(Protocol::Http1, &server)).await;
        assert!(server.accepted.get() > 1);
    };
    tokio::join!(sweep(false), sweep(true));
}

#[tokio::test]
async fn a_post_is_not_written_to_a_socket_known_to_be_closed() {
    let server = Server::raw(|mut stream, _| async move {
        read_head(&mut stream).await?;
        write_ok(&mut stream).await
    });
    let server = server.await;
    let client = single(Protocol::Http1, &server);
    for _ in 0..5 {
        assert_eq!(text(client.request(post(String::new()))).await, "ok");
        sleep(ms(20)).await;
    }
    assert_eq!(host(&client, 0).failures, 0);
}

#[tokio::test]
async fn a_get_that_crosses_a_close_is_sent_again_without_blame() {
    let heard = Counter::default();
    let server = closing_on_reuse(&heard).await;
    let client = single(Protocol::Http1, &server);
    for _ in 0..4 {
        assert_eq!(text(client.get("/")).await, "ok");
    }
    assert_eq!((heard.get(), host(&client, 0).failures), (3, 0));
}

#[tokio::test]
async fn a_post_that_may_have_arrived_is_never_sent_twice() {
    let heard = Counter::default();
    let (first, second) = (
        closing_on_reuse(&heard).await,
        Server::hanging_up(&heard).await,
    );
    let client = HttpClient::new(in_order(Protocol::Http1, &[&first, &second]).await);
    client.service().set_max_conns(1).unwrap();
    assert_eq!(text(client.get("/")).await, "ok");

    let error = soon(client.request(post("x".to_owned())))
        .await
        .unwrap_err();
    assert!(error.may_have_arrived());
    assert!(
        error.to_string().contains("may have been processed"),
        "{error}"
    );
    assert_eq!(error.address().unwrap().as_str(), first.address);
    assert_eq!(heard.get(), 1);
}

#[tokio::test]
async fn an_idempotent_request_goes_to_another_host_with_its_whole_body() {
    let heard = Counter::default();
    let (broken, good) = (Server::hanging_up(&heard).await, Server::echo().await);
    let client = HttpClient::new(in_order(Protocol::Http1, &[&broken, &good]).await);
    let (feed, body) = fed_body();
    feed.send(data("sent twice, ")).unwrap();
    let finish = async {
        until("the first attempt fails", || host(&client, 0).failures == 1).await;
        feed.send(data("sent once")).unwrap();
        drop(feed);
    };
    let request = Request::put("/").body(body).unwrap();
    let (echoed, ()) = tokio::join!(text(client.request(request)), finish);
    assert_eq!((echoed.as_str(), heard.get()), ("sent twice, sent once", 1));
}

#[tokio::test]
async fn a_body_past_the_replay_limit_is_not_sent_again() {
    let heard = Counter::default();
    let (broken, good) = (Server::hanging_up(&heard).await, Server::echo().await);
    let client = async || {
        let client = HttpClient::builder(in_order(Protocol::Http1, &[&broken, &good]).await);
        client.replay_limit(4).build().unwrap()
    };
    let put = |pieces| Request::put("/").body(streamed(pieces)).unwrap();
    assert_eq!(
        text(client().await.request(put(&["one piece"]))).await,
        "one piece"
    );

    let client = client().await;
    let error = soon(client.request(put(&["two ", "pieces"])))
        .await
        .unwrap_err();
    assert!(error.may_have_arrived());
    assert_eq!(host(&client, 1).requests, 0);
}

#[tokio::test]
async fn retries_stop_at_their_number_and_at_the_budget() {
    let none = || RetryBudget::new(0.0, 0.0).unwrap();
    let ample = RetryBudget::default;
    for (retries, budget, tries) in [(0, ample(), 1), (3, ample(), 4), (3, none(), 1)] {
        let heard = Counter::default();
        let server = Server::hanging_up(&heard).await;
        let service = builder(driver(Protocol::Http1), &[&server]).ejection(Ejection::never());
        let client = HttpClient::builder(service.retry_budget(budget).build().unwrap());
        let client = client.max_attempts(retries + 1).build().unwrap();
        let error = soon(client.get("/")).await.unwrap_err();
        assert_eq!(
            (error.kind(), heard.get()),
            (HttpErrorKind::Transport, tries)
        );
        assert_eq!(host(&client, 0).failures, tries as u64);
    }
}

#[tokio::test]
async fn retries_reach_the_services_metrics() {
    let collector = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let server = Server::hanging_up(&Counter::default()).await;
    let service = builder(driver(Protocol::Http1), &[&server])
        .statsd(collector.local_addr().unwrap().to_string());
    let client = HttpClient::new(service.build().unwrap());
    soon(client.get("/")).await.unwrap_err();
    client.service().close().await;

    let (mut retries, mut packet) = (0, vec![0; 1 << 16]);
    while retries < 2 {
        let length = soon(collector.recv(&mut packet)).await.unwrap();
        for line in String::from_utf8_lossy(&packet[..length]).lines() {
            if let Some((_, count)) = line.split_once("calls.retries:") {
                retries += count.trim_end_matches("|c").parse::<u32>().unwrap();
            }
        }
    }
    assert_eq!(retries, 2);
}

#[tokio::test]
async fn a_mute_host_times_out_and_a_get_moves_on() {
    for protocol in BOTH {
        let (mute, good) = (
            Server::http(|_| std::future::pending()).await,
            Server::saying("ok").await,
        );
        let client = HttpClient::builder(in_order(protocol, &[&mute, &good]).await);
        let client = client.response_timeout(ms(400)).build().unwrap();
        let (got, posted) = tokio::join!(text(client.get("/")), async {
            let client = HttpClient::builder(in_order(protocol, &[&mute]).await);
            let client = client.response_timeout(ms(50)).build().unwrap();
            soon(client.request(post(String::new()))).await.unwrap_err()
        });
        assert_eq!((got.as_str(), host(&client, 0).failures), ("ok", 1));
        assert_eq!(posted.kind(), HttpErrorKind::Timeout);
        assert!(posted.may_have_arrived());
    }
}

#[tokio::test]
async fn posts_pass_over_a_host_that_refuses_connections() {
    // Bound and not listening, so that no other test can take the port.
    let dead = TcpSocket::new_v4().unwrap();
    dead.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for protocol in BOTH {
        let good = Server::echo().await;
        let service = builder(driver(protocol), &[&good]).selecter(RoundRobin::new());
        let client = HttpClient::builder(service.build().unwrap())
            .max_attempts(1)
            .build()
            .unwrap();
        client.service().add(dead.local_addr().unwrap()).unwrap();
        for _ in 0..20 {
            assert_eq!(
                text(client.request(post(streamed(&["a", "b"])))).await,
                "ab"
            );
        }

        client.service().remove(&good.address);
        let error = soon(client.request(post(String::new()))).await.unwrap_err();
        assert_eq!(
            (error.kind(), error.may_have_arrived()),
            (HttpErrorKind::NoConn, false)
        );
        assert!(error.to_string().contains("refused"), "{error}");
        let cause = std::error::Error::source(&error).unwrap();
        let cause: &GetError<banditpool::http::HttpError> = cause.downcast_ref().unwrap();
        assert_eq!(cause.kind(), GetErrorKind::Unreachable);
    }
}

#[tokio::test]
async fn a_post_whose_write_is_refused_moves_to_another_host() {
    let resetting = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let good = Server::echo().await;
    let service = builder(driver(Protocol::Http1), &[]).selecter(banditpool::select::First::new());
    let hosts = [
        resetting.local_addr().unwrap().to_string(),
        good.address.clone(),
    ];
    let client = HttpClient::builder(service.hosts(hosts).build().unwrap());
    let client = client.max_attempts(1).build().unwrap();
    until("it is dialled", || host(&client, 0).idle == 1).await;

    // Nothing is awaited between the reset and the request, so the runtime has not seen it.
    drop(resetting);
    std::thread::sleep(ms(50));
    assert_eq!(text(client.request(post("once".to_owned()))).await, "once");
    assert_eq!(
        (host(&client, 0).requests, host(&client, 1).requests),
        (1, 1)
    );
}
