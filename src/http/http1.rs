//! An HTTP/1.1 connection, driven by whoever borrows it.
//!
//! hyper expects a task for each connection, which costs several hand-offs a request and
//! leaves the borrower guessing whether the connection is free. Here the borrower polls the
//! connection itself. Both ends of hyper's channels are then in one task, so they are
//! polled with [`Signals`] as their waker, which keeps
//! their wake-ups from going round the scheduler.

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::{Pin, pin};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;

use super::error::{Progress, find_cause, is_hang_up};
use super::limits::Limits;
use super::observed::{Observed, Observer, Stream};
use super::{HttpError, RequestBody, lock};
use crate::Fault;

/// How often the connection is polled in a row before other tasks get a turn.
const ROUNDS: usize = 8;
/// hyper's buffers may grow to this, however low the limit on headers, so that bodies move fast.
const MIN_BUFFER_LIMIT: usize = 400 * 1024;

/// Notes that the connection has work, and wakes its borrower only if that is waiting.
#[derive(Default)]
struct Signals {
    is_woken: AtomicBool,
    waiter: Mutex<Option<Waker>>,
    traffic: Traffic,
}

/// What has crossed the socket in the present exchange.
#[derive(Default)]
struct Traffic {
    has_written: AtomicBool,
    has_read: AtomicBool,
    /// Whether what was read begins as an HTTP response does.
    is_http: AtomicBool,
    has_read_continue: AtomicBool,
    is_unflushed: AtomicBool,
}

impl Wake for Signals {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_woken.swap(true, SeqCst) {
            let waiter = lock(&self.waiter).take();
            waiter.into_iter().for_each(Waker::wake);
        }
    }
}

impl Signals {
    /// Leaves `waker` for the next wake-up, unless one has just come.
    fn wait(&self, waker: &Waker) -> bool {
        let mut waiter = lock(&self.waiter);
        let must_wait = !self.is_woken.load(SeqCst);
        *waiter = must_wait.then(|| waker.clone());
        must_wait
    }
}

impl Observer for Arc<Signals> {
    fn on_read(&mut self, bytes: &[u8]) {
        let traffic = &self.traffic;
        if !traffic.has_read.load(Relaxed) {
            traffic.has_read.store(true, Relaxed);
            let is_http = bytes.iter().zip(b"HTTP/1.").all(|(a, b)| a == b);
            traffic.is_http.store(is_http, Relaxed);
        }
        // hyper's own hook for this would replace one that the caller has put on the request.
        if bytes.starts_with(b"HTTP/1.1 100") {
            traffic.has_read_continue.store(true, Relaxed);
        }
    }

    fn on_write(&mut self, _: &[IoSlice<'_>], taken: usize) {
        self.traffic.is_unflushed.store(true, Relaxed);
        if taken > 0 {
            self.traffic.has_written.store(true, Relaxed);
        }
    }

    fn on_flush(&mut self) {
        self.traffic.is_unflushed.store(false, Relaxed);
    }

    /// hyper reads while it waits to write, and takes no more of the request's body.
    fn on_peer_closed(&mut self) -> Poll<()> {
        self.traffic.is_unflushed.store(true, Relaxed);
        Poll::Pending
    }
}

type UpgradeableConnection = dyn Future<Output = hyper::Result<()>> + Send + Sync;

pub(super) struct Http1 {
    sender: SendRequest<RequestBody>,
    /// `None` once it has ended.
    connection: Option<Pin<Box<UpgradeableConnection>>>,
    signals: Arc<Signals>,
    waker: Waker,
    /// Whether the host has answered on this connection before.
    is_proven: bool,
}

impl Http1 {
    pub(super) async fn start(stream: Box<dyn Stream>, limits: &Limits) -> Result<Self, HttpError> {
        let signals = Arc::<Signals>::default();
        let header_bytes = limits.max_header_bytes as usize;
        let (sender, connection) = Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(limits.max_headers)
            .max_header_size(header_bytes)
            .max_buf_size(header_bytes.max(MIN_BUFFER_LIMIT))
            .handshake(TokioIo::new(Observed::new(stream, signals.clone())))
            .await
            .map_err(|error| HttpError::dial(error, false))?;
        signals.wake_by_ref();
        Ok(Self {
            sender,
            connection: Some(Box::pin(connection.with_upgrades())),
            waker: signals.clone().into(),
            signals,
            is_proven: false,
        })
    }

    /// Sends a request, and waits for the response's head. `is_prompt` tells whether a failure
    /// has come within a round trip or so.
    pub(super) async fn send(
        &mut self,
        request: Request<RequestBody>,
        is_prompt: impl Fn() -> bool,
    ) -> Result<Response<Incoming>, HttpError> {
        let traffic = &self.signals.traffic;
        for flag in [
            &traffic.has_written,
            &traffic.has_read,
            &traffic.has_read_continue,
        ] {
            flag.store(false, Relaxed);
        }
        let upload = request.body().upload();
        let mut paused = upload.is_paused().then(|| upload.clone());
        let mut response = pin!(self.sender.send_request(request));
        let mut poll = |socket: &Self, cx: &mut Context<'_>| {
            let may_continue = |_: &mut _| socket.signals.traffic.has_read_continue.load(Relaxed);
            paused
                .take_if(may_continue)
                .inspect(|upload| upload.resume());
            response.as_mut().poll(cx)
        };
        let response = poll_fn(|cx| self.drive(cx, &mut poll)).await;
        let response = response.map_err(|error| self.explain(error, is_prompt()))?;
        self.is_proven = true;
        Ok(response)
    }

    /// Runs the connection until `poll`, which waits on it alone, is ready.
    pub(super) fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&Self, &mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        for _ in 0..ROUNDS {
            if let Poll::Ready(value) = poll(self, &mut Context::from_waker(&self.waker)) {
                return Poll::Ready(value);
            }
            if !self.work() && self.signals.wait(cx.waker()) {
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Polls the connection if it has work, and tells whether it had.
    fn work(&mut self) -> bool {
        if !self.signals.is_woken.swap(false, SeqCst) {
            return false;
        }
        let mut cx = Context::from_waker(&self.waker);
        // hyper has given any error to the response's future or to its body.
        self.connection
            .take_if(|connection| connection.as_mut().poll(&mut cx).is_ready());
        true
    }

    /// Whether the last exchange is over, in both directions.
    pub(super) fn is_done(&self) -> bool {
        self.connection.is_none()
            || (self.sender.is_ready() && !self.signals.traffic.is_unflushed.load(Relaxed))
    }

    /// Catches up with the socket, and tells whether a request can be sent.
    pub(super) fn is_free(&mut self) -> bool {
        for _ in 0..ROUNDS {
            if !self.work() {
                break;
            }
        }
        self.connection.is_some() && self.is_done()
    }

    /// How far the present request has got, if it has no response.
    pub(super) fn progress(&self) -> Progress {
        match self.signals.traffic.has_written.load(Relaxed) {
            true => Progress::MayHaveArrived,
            false => Progress::Unsent,
        }
    }

    /// Explains a request that got no response.
    #[cold]
    fn explain(&self, error: hyper::Error, is_prompt: bool) -> HttpError {
        let (traffic, progress) = (&self.signals.traffic, self.progress());
        if error.is_user() {
            return HttpError::invalid(error).with_progress(progress);
        }
        if error.is_parse() && traffic.is_http.load(Relaxed) {
            return HttpError::unreadable(error);
        }
        let has_hung_up = error.is_incomplete_message()
            || error.is_canceled()
            || find_cause(&error).is_some_and(is_hang_up);
        let crossed_a_close = is_prompt && !traffic.has_read.load(Relaxed) && has_hung_up;
        let is_stale = self.is_proven && (progress == Progress::Unsent || crossed_a_close);
        let fault = if is_stale { Fault::Stale } else { Fault::Fatal };
        HttpError::transport(error, fault, progress)
    }
}
