//! A gRPC client over either channel, ours or tonic's.

use std::task::{Context, Poll};

use banditpool::Service;
use banditpool::http::HttpClient;
use http::uri::PathAndQuery;
use prost::Message;
use tonic::body::Body;
use tonic::client::Grpc;
use tonic::codegen::tokio_stream::{self, Stream};
use tonic::codegen::{BoxFuture, Service as TowerService, StdError};
use tonic::transport::Endpoint;
use tonic::{IntoRequest, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use crate::messages::{OutputRequest, SimpleRequest, WithPayload};
use crate::servers::Server;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Banditpool,
    Tonic,
}

pub const BOTH: [Kind; 2] = [Kind::Banditpool, Kind::Tonic];

#[derive(Clone)]
pub enum Channel {
    Banditpool(HttpClient),
    Tonic(tonic::transport::Channel),
}

/// A client of these servers, with every default.
pub fn client(servers: &[&Server]) -> HttpClient {
    let service = Service::builder("interop", servers[0].driver());
    let hosts = servers.iter().map(|server| &server.address);
    HttpClient::new(service.hosts(hosts).build().unwrap())
}

impl Channel {
    pub fn new(kind: Kind, server: &Server) -> Self {
        match kind {
            Kind::Banditpool => Self::Banditpool(client(&[server])),
            Kind::Tonic => {
                let endpoint = Endpoint::from_shared(format!("http://{}", server.address));
                Self::Tonic(endpoint.unwrap().connect_lazy())
            }
        }
    }

    /// Any call. `method` is of the test service, unless it is a whole path.
    pub async fn stream<In: Message + 'static, Out: Message + Default + 'static>(
        &self,
        method: &str,
        request: Request<impl Stream<Item = In> + Send + 'static>,
    ) -> Result<Response<Streaming<Out>>, Status> {
        let mut grpc = Grpc::new(self.clone());
        grpc.ready().await.map_err(Status::from_error)?;
        grpc.streaming(request, path(method), ProstCodec::default())
            .await
    }

    pub async fn one<In: Message + 'static, Out: Message + Default + 'static>(
        &self,
        method: &str,
        request: Request<In>,
    ) -> Result<Response<Out>, Status> {
        let mut grpc = Grpc::new(self.clone());
        grpc.ready().await.map_err(Status::from_error)?;
        grpc.unary(request, path(method), ProstCodec::default())
            .await
    }

    pub async fn unary(
        &self,
        request: impl IntoRequest<SimpleRequest>,
    ) -> Result<Response<WithPayload>, Status> {
        self.one("UnaryCall", request.into_request()).await
    }

    pub async fn output(&self, request: impl IntoRequest<OutputRequest>) -> Streaming<WithPayload> {
        let request = request.into_request().map(tokio_stream::once);
        let response = self.stream("StreamingOutputCall", request).await;
        response.unwrap().into_inner()
    }
}

pub fn path(method: &str) -> PathAndQuery {
    match method.starts_with('/') {
        true => method.parse().unwrap(),
        false => format!("/grpc.testing.TestService/{method}")
            .parse()
            .unwrap(),
    }
}

/// The sizes of a stream's remaining messages.
pub async fn sizes(stream: &mut Streaming<WithPayload>) -> Result<Vec<i32>, Status> {
    let mut sizes = Vec::new();
    while let Some(message) = stream.message().await? {
        sizes.push(message.size());
    }
    Ok(sizes)
}

impl TowerService<http::Request<Body>> for Channel {
    type Response = http::Response<Body>;
    type Error = StdError;
    type Future = BoxFuture<Self::Response, StdError>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), StdError>> {
        match self {
            Self::Banditpool(_) => Poll::Ready(Ok(())),
            Self::Tonic(channel) => channel.poll_ready(cx).map_err(Into::into),
        }
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        match self {
            Self::Banditpool(client) => {
                let response = client.call(request);
                Box::pin(async { Ok(response.await?.map(Body::new)) })
            }
            Self::Tonic(channel) => {
                let response = channel.call(request);
                Box::pin(async { Ok(response.await?) })
            }
        }
    }
}
