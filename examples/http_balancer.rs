//! A small HTTP/1.1 reverse proxy.
//!
//! ```sh
//! python3 -m http.server --bind 127.0.0.1 8001 &
//! python3 -m http.server --bind 127.0.0.1 8002 &
//! cargo run --profile lto --example http_balancer --features http -- --listen 127.0.0.1:8080 127.0.0.1:8001 127.0.0.1:8002
//! ```

use std::convert::Infallible;
use std::error::Error;
use std::net::{SocketAddr, TcpListener};
use std::process::ExitCode;
use std::time::Duration;

use banditpool::Service;
use banditpool::http::{HttpClient, HttpDriver, HttpError, HttpErrorKind, ResponseBody};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::runtime::{self, Handle};

const USAGE: &str = "usage: http_balancer --listen IP:PORT [--retries N] [--threads N] BACKEND...";
const CONNS_PER_BACKEND: usize = 256;

static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// Headers that are about one connection, and so stop at a proxy.
static HOP_BY_HOP: [HeaderName; 8] = [
    header::CONNECTION,
    header::TRANSFER_ENCODING,
    header::TE,
    header::UPGRADE,
    header::PROXY_AUTHENTICATE,
    header::PROXY_AUTHORIZATION,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
];

struct Options {
    listen: SocketAddr,
    retries: u32,
    threads: usize,
    backends: Vec<String>,
}

pub fn main() -> ExitCode {
    run().map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}

fn run() -> Result<(), Box<dyn Error>> {
    let options = parse(std::env::args().skip(1)).map_err(|why| format!("{why}\n{USAGE}"))?;
    let workers = (0..options.threads).map(|_| start_worker(&options));
    let workers: Vec<_> = workers.collect::<Result<_, _>>()?;

    let listener = TcpListener::bind(options.listen);
    let listener = listener.map_err(|e| format!("cannot listen on {}: {e}", options.listen))?;
    // The standard library's backlog of 128 is too short for a burst of clients.
    socket2::SockRef::from(&listener).listen(1024)?;
    println!("listening on {}", listener.local_addr()?);
    for (runtime, client) in workers.iter().cycle() {
        match listener.accept() {
            Ok((stream, peer)) => drop(runtime.spawn(serve(client, stream, peer))),
            Err(error) => {
                // Most likely we are out of file descriptors, until some connection ends.
                eprintln!("cannot accept a connection: {error}");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    }
    Ok(())
}

fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Options, String> {
    let (mut listen, mut retries, mut backends) = (None, 2, Vec::new());
    let mut threads = std::thread::available_parallelism().map_or(1, usize::from);
    while let Some(argument) = arguments.next() {
        if !argument.starts_with('-') {
            backends.push(argument);
            continue;
        }
        let value = arguments.next().unwrap_or_default();
        let refuse = |valid| format!("{argument} takes {valid}, not {value:?}");
        match argument.as_str() {
            "--listen" => listen = Some(value.parse().map_err(|_| refuse("IP:PORT"))?),
            "--retries" => retries = value.parse().map_err(|_| refuse("a number"))?,
            "--threads" => match value.parse() {
                Ok(count @ 1..=1024) => threads = count,
                _ => return Err(refuse("a number from 1 to 1024")),
            },
            _ => return Err(format!("there is no option {argument}")),
        }
    }
    if backends.is_empty() {
        return Err("no backend is given".into());
    }
    Ok(Options {
        listen: listen.ok_or("--listen is missing")?,
        retries,
        threads,
        backends,
    })
}

/// Each thread has a runtime and a pool of its own, so that no request changes threads.
fn start_worker(options: &Options) -> Result<(Handle, &'static HttpClient), Box<dyn Error>> {
    let runtime = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let handle = runtime.handle().clone();
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    let _inside = handle.enter();
    // The origin is only the `Host` of requests that come without one.
    let service = Service::builder("backends", HttpDriver::new("http://localhost")?)
        .hosts(&options.backends)
        .max_conns(CONNS_PER_BACKEND)
        .build()?;
    let client = HttpClient::builder(service)
        .user_agent(None)
        .max_attempts(options.retries.saturating_add(1))
        .build()?;
    // It lasts as long as the program, and a reference saves counting a clone for each request.
    Ok((handle.clone(), Box::leak(Box::new(client))))
}

async fn serve(
    client: &HttpClient,
    stream: std::net::TcpStream,
    peer: SocketAddr,
) -> Result<(), Box<dyn Error + Send + Sync>> {
    stream.set_nonblocking(true)?;
    let stream = TcpStream::from_std(stream)?;
    stream.set_nodelay(true)?;
    let peer = HeaderValue::try_from(peer.ip().to_string())?;
    let handler = service_fn(|request| forward(client, request, &peer));
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        // Most responses are small, and copying one costs less than a vectored write.
        .writev(false)
        .serve_connection(TokioIo::new(stream), handler);
    Ok(connection.await?)
}

async fn forward(
    client: &HttpClient,
    mut request: Request<Incoming>,
    peer: &HeaderValue,
) -> Result<Response<ResponseBody>, Infallible> {
    strip_hop_by_hop(request.headers_mut());
    request.headers_mut().append(&FORWARDED_FOR, peer.clone());
    // A whole URL in the request line overrides `Host`, and still goes to our backends.
    if let (Some(host), Some(path)) = (request.uri().authority(), request.uri().path_and_query())
        && let Ok(host) = HeaderValue::from_str(host.as_str())
    {
        *request.uri_mut() = Uri::from(path.clone());
        request.headers_mut().insert(header::HOST, host);
    }
    let mut response = client.request(request).await.unwrap_or_else(report);
    strip_hop_by_hop(response.headers_mut());
    *response.version_mut() = Version::HTTP_11;
    Ok(response)
}

fn strip_hop_by_hop(headers: &mut HeaderMap) {
    if !headers.keys().any(|name| HOP_BY_HOP.contains(name)) {
        return;
    }
    // A length beside a transfer coding is void, and must not outlive the coding.
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let lists = headers.get_all(header::CONNECTION).iter();
    let named: Vec<HeaderName> = lists
        .flat_map(|list| list.as_bytes().split(|&byte| byte == b','))
        .filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok())
        .collect();
    for name in named.iter().chain(&HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// Logs the cause, which names our backends, and gives the client only a status.
fn report(error: HttpError) -> Response<ResponseBody> {
    eprintln!("{error}");
    let mut response = Response::default();
    *response.status_mut() = match error.kind() {
        HttpErrorKind::InvalidRequest | HttpErrorKind::RequestBody => StatusCode::BAD_REQUEST,
        HttpErrorKind::NoConn => StatusCode::SERVICE_UNAVAILABLE,
        HttpErrorKind::Timeout | HttpErrorKind::Deadline => StatusCode::GATEWAY_TIMEOUT,
        _ => StatusCode::BAD_GATEWAY,
    };
    response
}
