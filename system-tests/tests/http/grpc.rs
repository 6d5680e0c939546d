//! A tonic client over an `HttpClient`, against tonic's own server.

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use banditpool::http::{HttpClient, HttpDriver, Protocol};
use banditpool::select::RoundRobin;
use banditpool::{HostState, Service};
use bytes::{Buf, BufMut};
use http::uri::PathAndQuery;
use system_tests::wait::until_within;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::codegen::tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::codegen::tokio_stream::{self, StreamExt};
use tonic::codegen::{BoxFuture, BoxStream, Context, Poll};
use tonic::server::{NamedService, StreamingService};
use tonic::transport::server::{Server, TcpIncoming};
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_health::ServingStatus;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus as Reported;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::server::HealthReporter;

use crate::BEFORE_PINGS;

/// A codec for messages that are one number.
struct Numbers;

impl Codec for Numbers {
    type Encode = u32;
    type Decode = u32;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Numbers {
    type Item = u32;
    type Error = Status;

    fn encode(&mut self, number: u32, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_u32(number);
        Ok(())
    }
}

impl Decoder for Numbers {
    type Item = u32;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<u32>, Status> {
        Ok(Some(buffer.get_u32()))
    }
}

/// `Double` doubles each number as it comes and fails on 0; `Sum` answers once, at the end.
#[derive(Clone)]
struct Maths {
    sums: bool,
}

impl NamedService for Maths {
    const NAME: &str = "test.Maths";
}

impl StreamingService<u32> for Maths {
    type Response = u32;
    type ResponseStream = BoxStream<u32>;
    type Future = BoxFuture<Response<BoxStream<u32>>, Status>;

    fn call(&mut self, request: Request<Streaming<u32>>) -> Self::Future {
        let numbers = request.into_inner();
        if self.sums {
            return Box::pin(async {
                let sum =
                    numbers.fold(Ok(0), |sum: Result<u32, Status>, number| Ok(sum? + number?));
                Ok(Response::new(Box::pin(tokio_stream::once(sum.await)) as _))
            });
        }
        let doubled = numbers.map(|number| match number? {
            0 => Err(Status::internal("zero")),
            number => Ok(number * 2),
        });
        Box::pin(ready(Ok(Response::new(Box::pin(doubled) as _))))
    }
}

impl tonic::codegen::Service<http::Request<tonic::body::Body>> for Maths {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<tonic::body::Body>) -> Self::Future {
        let sums = request.uri().path().ends_with("/Sum");
        let mut grpc = tonic::server::Grpc::new(Numbers);
        Box::pin(async move { Ok(grpc.streaming(Maths { sums }, request).await) })
    }
}

/// A server that shuts down gracefully when dropped.
struct Host {
    address: String,
    health: HealthReporter,
    _running: oneshot::Sender<()>,
}

impl Host {
    fn start() -> Self {
        let address = format!("127.0.0.1:{}", system_tests::process::free_port());
        let incoming = TcpIncoming::bind(address.parse().unwrap())
            .unwrap()
            .with_nodelay(Some(true));
        let (health, health_service) = tonic_health::server::health_reporter();
        let (_running, stopped) = oneshot::channel();
        let server = Server::builder()
            .add_service(health_service)
            .add_service(Maths { sums: false });
        tokio::spawn(server.serve_with_incoming_shutdown(incoming, async { drop(stopped.await) }));
        Self {
            address,
            health,
            _running,
        }
    }
}

async fn channel(hosts: &[&Host]) -> HttpClient {
    let driver = HttpDriver::new("http://maths.test")
        .unwrap()
        .protocol(Protocol::Http2);
    let service = Service::builder("maths", driver).hosts(hosts.iter().map(|host| &host.address));
    let service = service.selecter(RoundRobin::new()).build().unwrap();
    until_within(BEFORE_PINGS, "all are dialled", async || {
        service.status().hosts.iter().all(|host| host.idle > 0)
    })
    .await;
    HttpClient::new(service)
}

/// Each host's requests and failures.
fn counts(channel: &HttpClient) -> Vec<(u64, u64)> {
    let hosts = channel.service().status().hosts;
    hosts
        .iter()
        .map(|host| (host.requests, host.failures))
        .collect()
}

fn about(service: &str) -> HealthCheckRequest {
    let service = service.to_owned();
    HealthCheckRequest { service }
}

async fn doubling(channel: &HttpClient) -> (mpsc::UnboundedSender<u32>, Streaming<u32>) {
    let (sender, numbers) = mpsc::unbounded_channel();
    let request = Request::new(UnboundedReceiverStream::new(numbers));
    let path = PathAndQuery::from_static("/test.Maths/Double");
    let mut grpc = tonic::client::Grpc::new(channel.clone());
    (
        sender,
        grpc.streaming(request, path, Numbers)
            .await
            .unwrap()
            .into_inner(),
    )
}

#[tokio::test]
async fn unary_calls_are_balanced_and_counted_one_by_one() {
    let (a, b) = (Host::start(), Host::start());
    let channel = channel(&[&a, &b]).await;
    let mut health = HealthClient::with_interceptor(channel.clone(), Ok);
    for _ in 0..10 {
        let reply = health.check(about("")).await.unwrap();
        assert_eq!(reply.get_ref().status(), Reported::Serving);
    }
    for _ in 0..10 {
        assert_eq!(
            health.check(about("unheard of")).await.unwrap_err().code(),
            Code::NotFound
        );
    }
    assert_eq!(counts(&channel), [(10, 0), (10, 0)]);
    assert!(
        channel
            .service()
            .status()
            .hosts
            .iter()
            .all(|host| host.score.is_some())
    );
}

#[tokio::test]
async fn a_server_stream_outlasts_the_body_timeout_and_holds_one_slot() {
    let host = Host::start();
    let service = channel(&[&host]).await.service().clone();
    let channel = HttpClient::builder(service.clone()).body_timeout(Duration::from_millis(10));
    let mut health = HealthClient::new(channel.build().unwrap());
    let mut updates = health.watch(about("")).await.unwrap().into_inner();
    assert_eq!(
        updates.message().await.unwrap().unwrap().status(),
        Reported::Serving
    );

    let (update, ()) = tokio::join!(updates.message(), async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        host.health
            .set_service_status("", ServingStatus::NotServing)
            .await;
    });
    assert_eq!(update.unwrap().unwrap().status(), Reported::NotServing);
    assert_eq!(service.status().hosts[0].lent, 1);
    drop(updates);
    let status = service.status().hosts.remove(0);
    assert_eq!((status.lent, status.failures), (0, 0));
}

#[tokio::test]
async fn a_client_stream_far_past_the_replay_limit_arrives_whole() {
    let host = Host::start();
    let channel = channel(&[&host]).await;
    let ones = Request::new(tokio_stream::iter(std::iter::repeat_n(1, 50_000)));
    let path = PathAndQuery::from_static("/test.Maths/Sum");
    let mut grpc = tonic::client::Grpc::new(channel.clone());
    let sum = grpc.client_streaming(ones, path, Numbers).await.unwrap();
    assert_eq!((sum.into_inner(), counts(&channel)), (50_000, vec![(1, 0)]));
}

#[tokio::test]
async fn a_two_way_stream_is_judged_by_its_trailers() {
    let host = Host::start();
    let channel = channel(&[&host]).await;
    let (sender, mut doubled) = doubling(&channel).await;
    for number in 1..=5 {
        sender.send(number).unwrap();
        assert_eq!(doubled.message().await.unwrap(), Some(number * 2));
    }
    drop(sender);
    assert_eq!(doubled.message().await.unwrap(), None);
    assert_eq!(counts(&channel), [(1, 0)]);

    let (sender, mut doubled) = doubling(&channel).await;
    sender.send(0).unwrap();
    assert_eq!(doubled.message().await.unwrap_err().code(), Code::Internal);
    assert_eq!(counts(&channel), [(2, 1)]);
    until_within(BEFORE_PINGS, "the request's stream is let go", async || {
        sender.is_closed()
    })
    .await;
}

#[tokio::test]
async fn a_graceful_shutdown_under_load_fails_no_call() {
    let (leaving, staying) = (Host::start(), Host::start());
    let channel = channel(&[&leaving, &staying]).await;
    let mut callers = JoinSet::new();
    for _ in 0..8 {
        let mut health = HealthClient::new(channel.clone());
        callers.spawn(async move {
            for _ in 0..150 {
                health.check(about("")).await.unwrap();
            }
        });
    }
    until_within(BEFORE_PINGS, "calls flow", async || {
        counts(&channel)[0].0 >= 20
    })
    .await;
    drop(leaving);
    callers.join_all().await;
    let state = || channel.service().status().hosts[0].state;
    until_within(BEFORE_PINGS, "the host is out", async || {
        state() != HostState::Up
    })
    .await;
}

#[tokio::test]
async fn with_no_host_a_call_is_unavailable_and_says_why() {
    let host = Host::start();
    let channel = channel(&[&host]).await;
    channel.service().remove(&host.address);
    let status = HealthClient::new(channel)
        .check(about(""))
        .await
        .unwrap_err();
    assert_eq!(status.code(), Code::Unavailable);
    assert!(status.message().contains("\"maths\": no host"), "{status}");
}

#[tokio::test]
async fn the_example_runs() {
    let (a, b) = (Host::start(), Host::start());
    let hosts = [a.address.clone(), b.address.clone()];
    crate::grpc_client::run(&hosts).await.unwrap();
}
