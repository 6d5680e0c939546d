//! What shows only after a real default has been outwaited, a server's or ours. The cases run
//! side by side in one test, which takes three minutes.

use std::time::Duration;

use banditpool::Service;
use banditpool::http::{HttpClient, HttpDriver, Protocol};
use system_tests::nginx::Nginx;
use system_tests::process::free_port;
use system_tests::wait::PATIENCE;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Request};

use crate::channel::{BOTH, Channel, Kind, sizes};
use crate::messages::{OutputRequest, SimpleRequest};
use crate::servers::Server;

/// A ping every 30 s would have a default server close the socket well within this.
const SILENCE: Duration = Duration::from_secs(170);

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn long_silences_and_long_deadlines_end_no_call() {
    let (server, mut cases) = (Server::grpcio().await, JoinSet::new());
    for kind in BOTH {
        cases.spawn(a_quiet_stream_survives(Channel::new(kind, &server)));
        cases.spawn(a_slow_call_succeeds(
            Channel::new(kind, &server),
            65,
            Some(120),
        ));
        cases.spawn(a_slow_call_succeeds(
            Channel::new(kind, &server),
            SILENCE.as_secs(),
            None,
        ));
        cases.spawn(an_idle_socket_survives(Channel::new(kind, &server)));
    }
    cases.spawn(a_frozen_server_is_found_by_the_first_ping());
    cases.spawn(a_new_call_finds_a_server_that_froze_later());
    cases.spawn(a_post_follows_nginxs_idle_timeout(Protocol::Http1));
    cases.spawn(a_post_follows_nginxs_idle_timeout(Protocol::Http2));
    let all = timeout(SILENCE + PATIENCE, cases.join_all());
    all.await.expect("a case hung");
}

async fn a_quiet_stream_survives(channel: Channel) {
    let mut stream = channel.output(OutputRequest::with_pause(SILENCE)).await;
    assert_eq!(sizes(&mut stream).await.unwrap(), [1, 2]);
}

async fn a_slow_call_succeeds(channel: Channel, seconds: u64, deadline: Option<u64>) {
    let (mut request, began) = (Request::new(SimpleRequest::default()), Instant::now());
    request
        .metadata_mut()
        .insert("x-sleep-seconds", seconds.into());
    if let Some(deadline) = deadline {
        request.set_timeout(Duration::from_secs(deadline));
    }
    channel.unary(request).await.unwrap();
    assert!(began.elapsed().as_secs() >= seconds);
}

async fn an_idle_socket_survives(channel: Channel) {
    let peer = async || {
        let response = channel.unary(SimpleRequest::default()).await.unwrap();
        response.metadata().get("x-peer").unwrap().clone()
    };
    let before = peer().await;
    sleep(SILENCE).await;
    assert_eq!(peer().await, before);
}

async fn a_frozen_server_is_found_by_the_first_ping() {
    let server = Server::grpcio().await;
    let channel = Channel::new(Kind::Banditpool, &server);
    let mut stream = channel.output(OutputRequest::with_pause(SILENCE)).await;
    stream.message().await.unwrap();
    server.process.signal("STOP");
    let status = timeout(Duration::from_secs(70), stream.message()).await;
    let status = status.expect("it is not found").unwrap_err();
    assert_eq!(status.code(), Code::Unavailable);
    assert!(status.message().contains("ping"), "{status}");
}

async fn a_new_call_finds_a_server_that_froze_later() {
    let server = Server::grpcio().await;
    let channel = Channel::new(Kind::Banditpool, &server);
    channel.unary(SimpleRequest::default()).await.unwrap();
    sleep(Duration::from_secs(100)).await;
    server.process.signal("STOP");
    let call = timeout(
        Duration::from_secs(30),
        channel.unary(SimpleRequest::default()),
    );
    let status = call.await.expect("it is not found").unwrap_err();
    assert_eq!(status.code(), Code::Unavailable);
}

/// nginx closes a socket that has been idle for 75 s.
async fn a_post_follows_nginxs_idle_timeout(protocol: Protocol) {
    let (port, is_http2) = (free_port(), protocol == Protocol::Http2);
    let version = if is_http2 { "http2" } else { "" };
    let site = format!("server {{ listen 127.0.0.1:{port} {version}; return 200 $connection; }}");
    let nginx = tokio::task::block_in_place(|| Nginx::start(port, &site, &[]));
    let driver = HttpDriver::new("http://api.test").unwrap();
    let service = Service::builder("web", driver.protocol(protocol)).hosts([nginx.address()]);
    let client = HttpClient::new(service.build().unwrap());
    let socket = async || {
        let request = http::Request::post("/").body(String::new()).unwrap();
        let body = client.request(request).await.unwrap().into_body();
        body.bytes(100).await.unwrap()
    };
    let before = socket().await;
    sleep(Duration::from_secs(90)).await;
    assert_ne!(socket().await, before);
    assert_eq!(client.service().status().hosts[0].failures, 0);
}
