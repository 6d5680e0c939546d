//! Loopback servers and small conveniences.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll};

use banditpool::http::{HttpClient, HttpDriver, HttpError, Protocol, ResponseBody};
use banditpool::select::First;
use banditpool::{HostStatus, Service, ServiceBuilder};
use bytes::Bytes;
use http::{Request, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;

pub use crate::kit::{ms, soon, until};

pub const ORIGIN: &str = "http://api.test";
pub const BOTH: [Protocol; 2] = [Protocol::Http1, Protocol::Http2];

pub type Body = UnsyncBoxBody<Bytes, io::Error>;
pub type Feed = mpsc::UnboundedSender<io::Result<Frame<Bytes>>>;

#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicUsize>);

impl Counter {
    /// Counts one, and gives the count before it.
    pub fn add(&self) -> usize {
        self.0.fetch_add(1, SeqCst)
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// A server that ends, with its connections, when dropped.
pub struct Server {
    pub address: String,
    pub accepted: Counter,
    ended: Counter,
    task: AbortHandle,
}

impl Server {
    /// Runs `talk` on each connection, which it is told the number of.
    pub async fn raw<F>(talk: impl Fn(TcpStream, usize) -> F + Send + 'static) -> Self
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (accepted, ended) = (Counter::default(), Counter::default());
        let counters = (accepted.clone(), ended.clone());
        let task = tokio::spawn(async move {
            let mut talks = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                stream.set_nodelay(true).unwrap();
                let (talk, ended) = (talk(stream, counters.0.add()), counters.1.clone());
                talks.spawn(async move { (talk.await, ended.add()) });
            }
        });
        let task = task.abort_handle();
        Self {
            address,
            accepted,
            ended,
            task,
        }
    }

    /// Speaks either version of HTTP.
    pub async fn http(handler: impl Handler) -> Self {
        Self::raw(move |stream, _| serve(stream, handler.clone())).await
    }

    /// Answers every request with `text`.
    pub async fn saying(text: &'static str) -> Self {
        Self::http(move |_| async move { reply(200, text) }).await
    }

    /// Answers with the request's body, once that is whole.
    pub async fn echo() -> Self {
        Self::http(echo).await
    }

    /// Reads a request's head on each connection, counts it and closes.
    pub async fn hanging_up(heard: &Counter) -> Self {
        let heard = heard.clone();
        Self::raw(move |mut stream, _| {
            let heard = heard.clone();
            async move {
                read_head(&mut stream).await?;
                heard.add();
                Ok(())
            }
        })
        .await
    }

    pub fn open(&self) -> usize {
        let ended = self.ended.get();
        self.accepted.get() - ended
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub trait Handler: Fn(Request<Incoming>) -> Self::Reply + Clone + Send + Sync + 'static {
    type Reply: Future<Output = Response<Body>> + Send + 'static;
}

impl<H, F> Handler for H
where
    H: Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    F: Future<Output = Response<Body>> + Send + 'static,
{
    type Reply = F;
}

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    handler: impl Handler,
) -> io::Result<()> {
    let service = hyper::service::service_fn(move |request| {
        let reply = handler(request);
        async { Ok::<_, Infallible>(reply.await) }
    });
    let builder = auto::Builder::new(TokioExecutor::new());
    let served = builder
        .serve_connection(TokioIo::new(stream), service)
        .await;
    served.map_err(io::Error::other)
}

pub async fn echo(request: Request<Incoming>) -> Response<Body> {
    match request.into_body().collect().await {
        Ok(body) => reply(200, body.to_bytes()),
        Err(_) => reply(400, ""),
    }
}

pub fn reply(status: u16, text: impl Into<Bytes>) -> Response<Body> {
    let body = http_body_util::Full::new(text.into()).map_err(io::Error::other);
    Response::builder()
        .status(status)
        .body(body.boxed_unsync())
        .unwrap()
}

pub async fn read_head(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await?.into());
    }
    Ok(head)
}

pub async fn write_ok(stream: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
    stream
        .write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")
        .await
}

/// Reads until the peer closes.
pub async fn drain(stream: &mut TcpStream) -> io::Result<()> {
    tokio::io::copy(stream, &mut tokio::io::sink())
        .await
        .map(drop)
}

struct Fed(mpsc::UnboundedReceiver<io::Result<Frame<Bytes>>>);

impl http_body::Body for Fed {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.0.poll_recv(cx)
    }
}

/// A streamed body, which ends when its feed is dropped.
pub fn fed_body() -> (Feed, Body) {
    let (feed, frames) = mpsc::unbounded_channel();
    (feed, Fed(frames).boxed_unsync())
}

pub fn data(bytes: impl Into<Bytes>) -> io::Result<Frame<Bytes>> {
    Ok(Frame::data(bytes.into()))
}

/// A streamed body of these pieces.
pub fn streamed(pieces: &[&'static str]) -> Body {
    let (feed, body) = fed_body();
    pieces
        .iter()
        .for_each(|&piece| feed.send(data(piece)).unwrap());
    body
}

pub fn post<B>(body: B) -> Request<B> {
    Request::post("/").body(body).unwrap()
}

pub fn driver(protocol: Protocol) -> HttpDriver {
    HttpDriver::new(ORIGIN).unwrap().protocol(protocol)
}

pub fn builder(driver: HttpDriver, servers: &[&Server]) -> ServiceBuilder<HttpDriver> {
    let hosts = servers.iter().map(|server| &server.address);
    Service::builder("api", driver).hosts(hosts).seed(7)
}

/// A service that prefers its hosts in order, with a connection ready for each.
pub async fn in_order(protocol: Protocol, servers: &[&Server]) -> Service<HttpDriver> {
    let service = builder(driver(protocol), servers).selecter(First::new());
    let service = service.build().unwrap();
    until("all are dialled", || {
        service.status().hosts.iter().all(|host| host.idle > 0)
    })
    .await;
    service
}

/// A client with room for one exchange at a time.
pub fn single(protocol: Protocol, server: &Server) -> HttpClient {
    HttpClient::new(
        builder(driver(protocol), &[server])
            .max_conns(1)
            .build()
            .unwrap(),
    )
}

pub fn host(client: &HttpClient, index: usize) -> HostStatus {
    client.service().status().hosts.remove(index)
}

pub async fn text(
    answer: impl Future<Output = Result<Response<ResponseBody>, HttpError>>,
) -> String {
    let body = soon(async { answer.await?.into_body().bytes(usize::MAX).await }).await;
    String::from_utf8(body.unwrap().into()).unwrap()
}

pub async fn next_data(body: &mut ResponseBody) -> Bytes {
    soon(body.frame())
        .await
        .unwrap()
        .unwrap()
        .into_data()
        .unwrap()
}

/// The paused clock jumps to the next timer whenever a socket is waited for. This keeps one near.
pub fn keep_steps_short() {
    tokio::spawn(async {
        loop {
            sleep(ms(1)).await;
        }
    });
}
