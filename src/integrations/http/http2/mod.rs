//! An HTTP/2 socket, which a [`Multiplexer`](crate::driver::multiplex::Multiplexer) lends one
//! stream at a time.
//!
//! One task for each socket reads, writes and pings. Borrowers open their streams on it
//! directly, so a request costs no task and no channel of its own.
//!
//! A socket's window is at least the sum of its streams' windows. Readers who pause can
//! therefore never use it up, and hold up no one else.

mod frames;
mod keepalive;
mod observed;
mod stream;
mod traffic;

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use h2::{Ping, PingPong, Reason};
use http::{Request, Response};
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep, timeout};

use self::keepalive::Action;
pub(super) use self::keepalive::PingSettings;
use self::observed::Observed;
pub(super) use self::stream::Http2Body;
use self::stream::Uploader;
use self::traffic::{FrameObserver, PingEnding, SocketState};
use super::conn::Stream;
use super::error::{Progress, is_hang_up};
use super::limits::Limits;
use super::{HttpError, RequestBody, grpc, headers, lock};
use crate::Fault;
use crate::driver::multiplex::Socket;

/// How long a socket that is no longer needed has to shut down, as its host may be frozen.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

type Connection = h2::client::Connection<Observed, Bytes>;

pub(super) struct Http2 {
    sender: SendRequest<Bytes>,
    state: Arc<SocketState>,
    max_streams: usize,
    /// Dropping it ends the socket's task.
    _in_use: oneshot::Sender<()>,
}

impl Socket for Http2 {
    fn is_open(&self) -> bool {
        !self.state.is_closing.load(Relaxed)
    }

    fn max_shares(&self) -> usize {
        self.max_streams
    }
}

impl Http2 {
    /// Starts HTTP/2 on `stream`, and waits for the host's settings.
    pub(super) async fn start(
        stream: Box<dyn Stream>,
        pings: &PingSettings,
        limits: &Limits,
    ) -> Result<Self, HttpError> {
        let state = Arc::new(SocketState::new(pings));
        let (sender, mut connection) = Builder::new()
            .enable_push(false)
            .initial_window_size(limits.stream_window)
            .initial_connection_window_size(limits.socket_window())
            .data_frame_budget(limits.small_frame_budget())
            .max_header_list_size(limits.max_header_bytes)
            .handshake(Observed::new(stream, FrameObserver::new(state.clone())))
            .await
            .map_err(|error| HttpError::dial(error, false))?;
        let settings = poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
            Poll::Ready(ended) => Poll::Ready(Err(ended.err())),
            Poll::Pending if lock(&state.traffic).has_new_settings => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        });
        if let Err(cause) = settings.await {
            let cause = cause.map_or("it hung up".to_owned(), |cause| cause.to_string());
            let why = format!("the host did not start HTTP/2 ({cause}); does it speak HTTP/2?");
            return Err(HttpError::dial(why, false));
        }
        let max_streams = limits.max_streams();
        let max_streams = max_streams.min(connection.max_concurrent_send_streams());
        let (_in_use, unused) = oneshot::channel();
        let task = SocketTask {
            pinger: connection.ping_pong(),
            connection,
            state: state.clone(),
            max_streams,
        };
        tokio::spawn(task.run(unused));
        Ok(Self {
            sender,
            state,
            max_streams,
            _in_use,
        })
    }

    /// Sends a request, and waits for the response's head. If the upload outlasts that, it goes
    /// on in a task. `is_prompt` tells whether a failure has come within a round trip or so.
    pub(super) async fn send(
        &self,
        request: Request<RequestBody>,
        is_prompt: impl Fn() -> bool,
    ) -> Result<Response<Http2Body>, HttpError> {
        let state = &self.state;
        if !state.has_carried_grpc.load(Relaxed) && grpc::is_grpc(request.headers()) {
            state.has_carried_grpc.store(true, Relaxed);
        }
        let (head, body) = request.into_parts();
        let (is_head, is_empty) = (head.method == http::Method::HEAD, body.upload().is_empty());
        let opened = (self.sender.clone()).send_request(Request::from_parts(head, ()), is_empty);
        let (mut response, sink) = opened.map_err(|error| self.explain(error, None, true))?;
        let stream = response.stream_id().as_u32();
        let mut uploader = (!is_empty).then(|| Uploader::new(body, sink));
        let answered = poll_fn(|cx| {
            if let Some(uploader) = &uploader {
                uploader.watch_for_continue(&mut response, cx);
            }
            uploader.take_if(|uploader| Pin::new(uploader).poll(cx).is_ready());
            Pin::new(&mut response).poll(cx)
        });
        let response = answered.await;
        let response = response.map_err(|error| self.explain(error, Some(stream), is_prompt()))?;
        if let Some(uploader) = uploader {
            tokio::spawn(uploader);
        }
        if !state.has_answered.load(Relaxed) {
            state.has_answered.store(true, Relaxed);
        }
        let length = headers::content_length(response.headers());
        Ok(response.map(|data| Http2Body::new(data, if is_head { Some(0) } else { length })))
    }

    /// Explains a request that got no response. It has no `stream` if h2 would not queue it.
    fn explain(&self, error: h2::Error, stream: Option<u32>, is_prompt: bool) -> HttpError {
        let last_sent = lock(&self.state.traffic).last_sent;
        // Once the socket has failed, a request that is still queued will never be written.
        let progress = match stream {
            Some(stream) if stream <= last_sent || error.is_reset() => Progress::MayHaveArrived,
            _ => Progress::Unsent,
        };
        let stale_if = |is_stale: bool| {
            if is_stale && self.state.has_answered.load(Relaxed) {
                Fault::Stale
            } else {
                Fault::Fatal
            }
        };
        let (fault, progress) = match error.reason() {
            None if !error.is_io() => return HttpError::invalid(error),
            // h2 fails with the host's GOAWAY only the streams that the host did not take.
            Some(reason) if error.is_remote() && error.is_go_away() => match reason {
                Reason::NO_ERROR => (Fault::Stale, Progress::Unsent),
                _ => (stale_if(true), Progress::Unsent),
            },
            Some(Reason::REFUSED_STREAM) if error.is_remote() => {
                (Fault::Temporary, Progress::Unsent)
            }
            Some(Reason::HTTP_1_1_REQUIRED) if error.is_remote() => {
                (Fault::Request, Progress::Unsent)
            }
            // h2 resets a stream in the same way for a head that is too large or malformed.
            Some(Reason::PROTOCOL_ERROR) if error.is_library() && error.is_reset() => {
                return HttpError::unreadable(&error).with_source(error);
            }
            _ if error.is_reset() => (Fault::Temporary, progress),
            _ if progress == Progress::Unsent => (stale_if(true), progress),
            _ => {
                let met_idle_close = is_prompt && error.get_io().is_some_and(is_hang_up);
                (stale_if(met_idle_close), progress)
            }
        };
        self.failure(error, fault, progress)
    }

    /// Explains a response whose body broke off.
    pub(super) fn explain_body(&self, error: h2::Error) -> HttpError {
        let fault = if error.is_reset() {
            Fault::Temporary
        } else {
            Fault::Fatal
        };
        self.failure(error, fault, Progress::Answered)
    }

    /// Makes the error, with another cause or fault where the socket was ended from our side.
    fn failure(&self, error: h2::Error, fault: Fault, progress: Progress) -> HttpError {
        let ending = lock(&self.state.traffic).ending;
        match ending.filter(|_| !error.is_reset()) {
            Some(PingEnding::Unanswered) => {
                let why = "the host did not answer a ping within the ping_timeout";
                let cause = io::Error::new(io::ErrorKind::TimedOut, why);
                HttpError::transport(cause, Fault::Fatal, progress)
            }
            Some(PingEnding::TooMany) => {
                let why = "the host closed the connection for too many pings";
                HttpError::transport(why, Fault::Stale, progress).with_source(error)
            }
            // The host passed one of our limits, on headers or on unread frames.
            None if error.is_library() && error.reason() == Some(Reason::ENHANCE_YOUR_CALM) => {
                HttpError::transport(error, Fault::Stale, progress)
            }
            // h2 does not give a socket's error as its source.
            None => match error.get_io().map(io::Error::kind) {
                Some(kind) => HttpError::transport(io::Error::new(kind, error), fault, progress),
                None => HttpError::transport(error, fault, progress),
            },
        }
    }
}

/// Works one socket until it ends, its host is found dead, or its last share has gone.
struct SocketTask {
    connection: Connection,
    pinger: Option<PingPong>,
    state: Arc<SocketState>,
    max_streams: usize,
}

impl SocketTask {
    async fn run(mut self, mut unused: oneshot::Receiver<()>) {
        let mut timer = pin!(sleep(Duration::ZERO));
        let is_unused = poll_fn(|cx| {
            if Pin::new(&mut self.connection).poll(cx).is_ready()
                || self.poll_pings(timer.as_mut(), cx).is_ready()
            {
                return Poll::Ready(false);
            }
            Pin::new(&mut unused).poll(cx).map(|_| true)
        });
        if is_unused.await {
            let _ = timeout(SHUTDOWN_TIMEOUT, &mut self.connection).await;
        }
    }

    /// Sends the pings that are due, and is ready when one has gone unanswered.
    fn poll_pings(&mut self, mut timer: Pin<&mut Sleep>, cx: &mut Context<'_>) -> Poll<()> {
        let mut traffic = lock(&self.state.traffic);
        // Streams past a lowered limit would wait unseen inside h2, so a new socket takes over.
        if std::mem::take(&mut traffic.has_new_settings)
            && self.connection.max_concurrent_send_streams() < self.max_streams
        {
            self.state.is_closing.store(true, Relaxed);
        }
        let usage = self.state.usage(&traffic);
        loop {
            // Each read moves the next ping on, so the timer is only ever brought forward early.
            let due_at = traffic.keepalive.due_at(usage);
            if timer.is_elapsed() || due_at < timer.deadline() {
                timer.as_mut().reset(due_at);
            }
            ready!(timer.as_mut().poll(cx));
            match (
                traffic.keepalive.act(usage, Instant::now()),
                &mut self.pinger,
            ) {
                (Action::GiveUp, _) => {
                    traffic.ending = Some(PingEnding::Unanswered);
                    return Poll::Ready(());
                }
                (Action::Ping, Some(pinger)) => {
                    // If the last ping is still on its way, its answer will do for this one.
                    let _ = pinger.poll_pong(cx);
                    let _ = pinger.send_ping(Ping::opaque());
                }
                _ => {}
            }
        }
    }
}

impl Drop for SocketTask {
    fn drop(&mut self) {
        self.state.is_closing.store(true, Relaxed);
        if let Some(PingEnding::TooMany) = lock(&self.state.traffic).ending {
            tracing::warn!("an HTTP/2 host objected to our pings; ping_interval is now doubled");
        }
    }
}
