//! Streams, deadlines, failures and health, against grpcio.

use std::time::Duration;

use banditpool::health::{Health, HealthCheck};
use banditpool::http::{GrpcCheck, HttpClient};
use banditpool::select::RoundRobin;
use banditpool::{HostState, Service};
use system_tests::wait::{PATIENCE, soon, until};
use tokio::time::{Instant, sleep};
use tonic::{Code, Request};

use crate::channel::{BOTH, Channel, Kind, client, sizes};
use crate::messages::{OutputRequest, SimpleRequest};
use crate::servers::Server;

const LONG: Duration = Duration::from_secs(1000);

#[tokio::test]
async fn unread_streams_hold_up_no_other_call() {
    let server = Server::grpcio().await;
    let channel = Channel::new(Kind::Banditpool, &server);
    let mut unread = Vec::new();
    for _ in 0..6 {
        unread.push(soon(channel.output(OutputRequest::sizes(&[1 << 20; 8]))).await);
    }
    for _ in 0..20 {
        soon(channel.unary(SimpleRequest::large())).await.unwrap();
    }
    for stream in &mut unread {
        assert_eq!(soon(sizes(stream)).await.unwrap(), [1 << 20; 8]);
    }
}

#[tokio::test]
async fn a_deadline_ends_a_stream_whose_server_has_frozen() {
    let server = Server::grpcio().await;
    let channel = Channel::new(Kind::Banditpool, &server);
    channel.unary(SimpleRequest::default()).await.unwrap();
    let (mut request, began) = (
        Request::new(OutputRequest::with_pause(LONG)),
        Instant::now(),
    );
    request.set_timeout(Duration::from_secs(4));
    let mut stream = channel.output(request).await;
    stream.message().await.unwrap();
    server.process.signal("STOP");
    let status = soon(stream.message()).await.unwrap_err();
    assert_eq!(status.code(), Code::DeadlineExceeded);
    assert!((4..10).contains(&began.elapsed().as_secs()));
}

#[tokio::test]
async fn a_server_killed_in_mid_stream_is_unavailable() {
    let mut server = Server::grpcio().await;
    let channel = Channel::new(Kind::Banditpool, &server);
    let mut quiet = channel.output(OutputRequest::with_pause(LONG)).await;
    let mut busy = channel.output(OutputRequest::sizes(&[3 << 20; 100])).await;
    busy.message().await.unwrap();
    server.process.kill();
    for stream in [&mut quiet, &mut busy] {
        assert_eq!(
            soon(sizes(stream)).await.unwrap_err().code(),
            Code::Unavailable
        );
    }
}

#[tokio::test]
async fn the_server_is_told_what_the_queue_left_of_the_deadline() {
    let server = Server::grpcio().await;
    let client = client(&[&server]);
    client.service().set_max_conns(1).unwrap();
    let held = client.service().get_conn().await.unwrap();
    let (mut request, channel) = (
        Request::new(SimpleRequest::default()),
        Channel::Banditpool(client),
    );
    request.set_timeout(Duration::from_secs(30));
    let (response, ()) = tokio::join!(channel.unary(request), async {
        sleep(Duration::from_secs(3)).await;
        drop(held);
    });
    let response = response.unwrap();
    let left = response.metadata().get("x-seconds-left").unwrap();
    let left: f64 = left.to_str().unwrap().parse().unwrap();
    assert!((15.0..27.5).contains(&left), "{left}");
}

#[tokio::test]
async fn a_draining_server_gets_no_calls() {
    let (draining, staying) = (Server::grpcio().await, Server::grpcio().await);
    let check = GrpcCheck::new(staying.driver()).service("grpc.testing.TestService");
    let health = Health::new(check).interval(Duration::from_millis(100));
    let service = Service::builder("interop", staying.driver())
        .hosts([&draining.address, &staying.address])
        .selecter(RoundRobin::new())
        .health(health.check_timeout(PATIENCE).down_after(1))
        .build()
        .unwrap();
    let channel = Channel::Banditpool(HttpClient::new(service.clone()));
    let first = || service.status().hosts.remove(0);
    while first().requests == 0 {
        channel.unary(SimpleRequest::default()).await.unwrap();
    }

    draining.process.signal("USR1");
    until("it is out", async || first().state != HostState::Up).await;
    let before = first();
    assert!(format!("{before:?}").contains("NOT_SERVING"), "{before:?}");
    for _ in 0..20 {
        channel.unary(SimpleRequest::default()).await.unwrap();
    }
    assert_eq!(first().requests, before.requests);
}

#[tokio::test]
async fn a_check_fails_for_an_unknown_service_and_passes_a_host_with_no_health_service() {
    let server = Server::grpcio_with_tls().await;
    let address = server.address.parse().unwrap();
    GrpcCheck::new(server.driver())
        .check(&address)
        .await
        .unwrap();
    let check = GrpcCheck::new(server.driver()).service("unheard.Of");
    let error = check.check(&address).await.unwrap_err();
    assert!(error.to_string().contains("does not know"), "{error}");

    let incoming = tonic::transport::server::TcpIncoming::bind("127.0.0.1:0".parse().unwrap());
    let incoming = incoming.unwrap();
    let address = incoming.local_addr().unwrap().into();
    let bare = tonic::transport::Server::builder().add_routes(Default::default());
    tokio::spawn(bare.serve_with_incoming(incoming));
    let driver = banditpool::http::HttpDriver::new("http://api.test").unwrap();
    GrpcCheck::new(driver).check(&address).await.unwrap();
}

#[tokio::test]
async fn hundreds_of_streams_need_no_setting() {
    let server = Server::grpcio().await;
    for kind in BOTH {
        let channel = Channel::new(kind, &server);
        let mut open = Vec::new();
        for _ in 0..400 {
            open.push(soon(channel.output(OutputRequest::with_pause(LONG))).await);
        }
        soon(channel.unary(SimpleRequest::default())).await.unwrap();
    }
}
