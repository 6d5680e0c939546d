//! Accepts clients, holds their connections to the limits, and drains them.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::{Request, Version};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::activity::Activity;
use super::client::{Accepted, Client};
use super::handler::{Handler, MAX_HEAD};
use super::settings::Settings;

const MAX_STREAMS: u32 = 256;
/// A stream's share of the window is small, so that a few stalled tunnels do not stop the rest.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 16 * STREAM_WINDOW;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) async fn serve(
    handler: &Arc<Handler>,
    listener: TcpListener,
    shutdown: impl Future<Output = ()>,
) {
    let stop = watch::Sender::new(());
    tokio::select! {
        () = shutdown => {}
        () = accept(handler, listener, &stop) => {}
    }
    stop.send_replace(());
    if timeout(handler.settings.close_deadline, stop.closed())
        .await
        .is_err()
    {
        tracing::warn!("close_deadline passed; cutting the connections that remain");
    }
    handler.idle.clear();
}

async fn accept(handler: &Arc<Handler>, listener: TcpListener, stop: &watch::Sender<()>) {
    let permits = Arc::new(Semaphore::new(handler.settings.max_conns));
    let protocols = Arc::new(protocols(&handler.settings));
    while let Ok(permit) = Arc::clone(&permits).acquire_owned().await {
        let (stream, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                // Most likely out of file descriptors, which only time can mend.
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        // It fails only on a connection that has already ended.
        let _ = stream.set_nodelay(true);
        let accepted = Accepted {
            local: stream.local_addr().ok(),
            stop: stop.subscribe(),
            _permit: permit,
        };
        let conn = ClientConn {
            handler: Arc::clone(handler),
            protocols: Arc::clone(&protocols),
            client: Arc::new(Client::new(address, Some(accepted))),
            stop: stop.subscribe(),
        };
        tokio::spawn(conn.run(stream));
    }
}

fn protocols(settings: &Settings) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(settings.header_timeout)
        .max_buf_size(MAX_HEAD)
        .preserve_header_case(true)
        .title_case_headers(true);
    builder
        .http2()
        .max_header_list_size(MAX_HEAD as u32)
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW);
    builder
}

/// One client's connection, until it ends or becomes a tunnel.
struct ClientConn {
    handler: Arc<Handler>,
    protocols: Arc<Builder<TokioExecutor>>,
    client: Arc<Client>,
    stop: watch::Receiver<()>,
}

impl ClientConn {
    async fn run(mut self, stream: TcpStream) {
        let traffic = Arc::new(Activity::new());
        let stream = Watched {
            stream,
            traffic: Arc::clone(&traffic),
        };
        let Some(tls) = &self.handler.tls else {
            return Box::pin(self.speak(stream, &traffic)).await;
        };
        let handshake = Box::pin(timeout(
            self.handler.settings.header_timeout,
            tls.accept(stream),
        ));
        let secured = tokio::select! {
            secured = handshake => secured.unwrap_or_else(|late| Err(late.into())),
            _ = self.stop.changed() => return,
        };
        match secured {
            Ok(stream) => Box::pin(self.speak(stream, &traffic)).await,
            Err(error) => tracing::debug!(%error, "a TLS handshake failed"),
        }
    }

    async fn speak(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        traffic: &Activity,
    ) {
        let (handler, client, settings) = (&self.handler, &self.client, &self.handler.settings);
        let (speaks_http1, speaks_http2) = (AtomicBool::new(false), AtomicBool::new(false));
        let service = service_fn(|request: Request<Incoming>| {
            match request.version() {
                Version::HTTP_2 => speaks_http2.store(true, Relaxed),
                _ => speaks_http1.store(true, Relaxed),
            }
            let (handler, client) = (Arc::clone(handler), Arc::clone(client));
            async move { Ok::<_, Infallible>(handler.answer(request, &client).await) }
        });
        let conn = self
            .protocols
            .serve_connection_with_upgrades(TokioIo::new(stream), service);
        let mut conn = pin!(conn);
        // A request that may still get its 504 has not stalled.
        let longest_wait = settings.dial_timeout + settings.response_timeout.unwrap_or_default();
        let stall = settings.idle_timeout.max(longest_wait * 2);
        let mut is_closing = false;
        loop {
            tokio::select! {
                biased;
                _ = conn.as_mut() => return,
                changed = self.stop.changed() => match changed {
                    Ok(()) => conn.as_mut().graceful_shutdown(),
                    Err(_) => return,
                },
                () = traffic.silent_for(stall) => return,
                // hyper times the headers of HTTP/1 only, and only once it knows the protocol.
                () = client.unused_for(settings.header_timeout), if !speaks_http1.load(Relaxed) => {
                    if speaks_http1.load(Relaxed) {
                        continue;
                    }
                    if is_closing || !speaks_http2.load(Relaxed) {
                        return;
                    }
                    is_closing = true;
                    conn.as_mut().graceful_shutdown();
                }
            }
        }
    }
}

/// A socket that notes when it last moved a byte.
struct Watched {
    stream: TcpStream,
    traffic: Arc<Activity>,
}

impl Watched {
    fn noting<T>(&mut self, poll: impl FnOnce(Pin<&mut TcpStream>) -> Poll<T>) -> Poll<T> {
        let moved = ready!(poll(Pin::new(&mut self.stream)));
        self.traffic.touch();
        Poll::Ready(moved)
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.noting(|stream| stream.poll_read(cx, buf))
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.noting(|stream| stream.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.noting(|stream| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
