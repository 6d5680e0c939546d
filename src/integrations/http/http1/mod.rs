//! An HTTP/1.1 socket, on hyper's client.
//!
//! Its borrower polls hyper's connection, with no task between them. That saves two hand-offs for
//! each request, and tells at once whether the socket is free for the next. Only an upload that
//! outlasts the response's head moves the connection to a task, so that it does not depend on
//! anyone reading the response.

mod head_scan;
mod observed;

use std::future::poll_fn;
use std::mem;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use http::{Request, Response, Version};
use http_body::Body;
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::sync::oneshot;
use tokio::task::coop::unconstrained;
use tokio::time::Instant;

use self::observed::{Observed, Traffic};
use super::conn::{LONGEST_ROUND_TRIP, Stream};
use super::error::{Progress, is_hang_up};
use super::limits::Limits;
use super::request_body::Upload;
use super::{HttpError, NextFrame, RequestBody, headers, lock};
use crate::Fault;

/// How many frames of an unread body are skipped, if they have come, to save its socket.
const MAX_SKIPPED_FRAMES: usize = 16;

/// hyper's connection, which moves bytes both ways while it is polled. Its errors also reach the
/// response or the response's body.
type Connection = Pin<Box<dyn Future<Output = hyper::Result<()>> + Send + Sync>>;

enum Place {
    Here(Connection),
    /// With a task, which sends it back when the upload is over.
    Uploading(oneshot::Receiver<Connection>),
    Closed,
}

pub(super) struct Http1 {
    sender: SendRequest<RequestBody>,
    place: Place,
    traffic: Arc<Mutex<Traffic>>,
    /// The response's body, until it has ended.
    body: Option<Incoming>,
    /// When the host may start to close the socket, if it has told us.
    reuse_until: Option<Instant>,
    /// Whether the host has answered on this socket before.
    has_answered: bool,
}

impl Http1 {
    pub(super) async fn start(
        stream: Box<dyn Stream>,
        limits: &Limits,
    ) -> Result<Box<Self>, HttpError> {
        let traffic = Arc::<Mutex<Traffic>>::default();
        let (sender, connection) = Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(limits.max_headers)
            .max_header_size(limits.max_header_bytes as usize)
            .max_buf_size(limits.max_header_bytes as usize)
            .handshake(TokioIo::new(Observed::new(stream, traffic.clone())))
            .await
            .map_err(|error| HttpError::dial(error, false))?;
        Ok(Box::new(Self {
            sender,
            place: Place::Here(Box::pin(connection.with_upgrades())),
            traffic,
            body: None,
            reuse_until: None,
            has_answered: false,
        }))
    }

    /// Sends a request, and waits for the response's head. `is_prompt` tells whether a failure
    /// has come within a round trip or so.
    pub(super) async fn send(
        &mut self,
        request: Request<RequestBody>,
        is_prompt: impl Fn() -> bool,
    ) -> Result<Response<()>, HttpError> {
        let upload = request.body().upload().clone();
        *lock(&self.traffic) = Traffic::default();
        // Only `drive` can complete it, so it needs no waker, and must not yield by itself.
        let mut response = pin!(unconstrained(self.sender.send_request(request)));
        let answered = poll_fn(|cx| {
            self.drive(cx);
            if upload.is_paused() && lock(&self.traffic).head.has_continue {
                upload.resume();
            }
            response
                .as_mut()
                .poll(&mut Context::from_waker(Waker::noop()))
        });
        let response = match answered.await {
            Ok(response) => response,
            Err(error) => return Err(self.explain(error, is_prompt())),
        };
        if lock(&self.traffic).head.hides_chunks(response.headers()) {
            self.place = Place::Closed;
            return Err(HttpError::unreadable("invalid Transfer-Encoding"));
        }
        self.has_answered = true;
        if let Some(idle) = reusable_for(&response) {
            self.reuse_until = Instant::now().checked_add(idle);
        }
        if is_unfinished(&upload, &self.traffic) {
            self.upload_in_background(upload);
        }
        Ok(response.map(|body| self.body = Some(body)))
    }

    /// Lets the connection work, or takes it back from its upload.
    fn drive(&mut self, cx: &mut Context<'_>) {
        if self.poll_uploaded(cx).is_ready()
            && let Place::Here(connection) = &mut self.place
            && connection.as_mut().poll(cx).is_ready()
        {
            self.place = Place::Closed;
        }
    }

    fn upload_in_background(&mut self, upload: Upload) {
        let Place::Here(mut connection) = mem::replace(&mut self.place, Place::Closed) else {
            return;
        };
        let (mut way_back, returned) = oneshot::channel();
        self.place = Place::Uploading(returned);
        let traffic = self.traffic.clone();
        tokio::spawn(async move {
            let is_wanted_back = poll_fn(|cx| {
                if way_back.poll_closed(cx).is_ready() || connection.as_mut().poll(cx).is_ready() {
                    Poll::Ready(false)
                } else if is_unfinished(&upload, &traffic) {
                    Poll::Pending
                } else {
                    Poll::Ready(true)
                }
            });
            if is_wanted_back.await {
                let _ = way_back.send(connection);
            }
        });
    }

    /// Ready unless an upload goes on in the background.
    pub(super) fn poll_uploaded(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Place::Uploading(returned) = &mut self.place {
            let connection = ready!(Pin::new(returned).poll(cx));
            self.place = connection.map_or(Place::Closed, Place::Here);
        }
        Poll::Ready(())
    }

    /// Reads a frame of the response's body.
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let mut polled = self.poll_body(cx);
        if polled.is_pending() {
            self.drive(cx);
            polled = self.poll_body(cx);
        }
        polled
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let Some(body) = &mut self.body else {
            return Poll::Ready(None);
        };
        let next = ready!(Pin::new(body).poll_frame(cx));
        if !matches!(&next, Some(Ok(frame)) if frame.is_data()) {
            self.body = None;
        }
        let explain = |error| {
            HttpError::transport(root_cause(&error), Fault::Fatal, Progress::Answered)
                .with_source(error)
        };
        Poll::Ready(next.map(|next| next.map_err(explain)))
    }

    /// The response's body, unless it has ended.
    pub(super) fn body(&self) -> Option<&Incoming> {
        self.body.as_ref()
    }

    /// Whether the last exchange is over in both directions, and the host has neither closed the
    /// socket, sent on it since, nor said that it is about to close it. It skips the rest of an
    /// unread body that has come already. It makes no system call while the socket is quiet.
    pub(super) fn is_free(&mut self) -> bool {
        let cx = &mut Context::from_waker(Waker::noop());
        for _ in 0..MAX_SKIPPED_FRAMES {
            if !matches!(self.poll_frame(cx), Poll::Ready(Some(Ok(_)))) {
                break;
            }
        }
        self.drive(cx);
        matches!(self.place, Place::Here(_))
            && self.body.is_none()
            && self.sender.is_ready()
            && !lock(&self.traffic).is_unflushed
            && self.reuse_until.is_none_or(|until| Instant::now() < until)
    }

    /// How far the present request has got, if it has no response.
    pub(super) fn progress(&self) -> Progress {
        if lock(&self.traffic).has_written {
            Progress::MayHaveArrived
        } else {
            Progress::Unsent
        }
    }

    /// Explains a request that got no response.
    fn explain(&self, error: hyper::Error, is_prompt: bool) -> HttpError {
        let progress = self.progress();
        let traffic = lock(&self.traffic);
        let is_closed = error.is_incomplete_message() || error.is_canceled();
        let io_error = std::error::Error::source(&error).and_then(|cause| cause.downcast_ref());
        let has_hung_up = is_closed || io_error.is_some_and(is_hang_up);
        let met_idle_close = has_hung_up && is_prompt && !traffic.has_read;
        let fault = if self.has_answered && (progress == Progress::Unsent || met_idle_close) {
            Fault::Stale
        } else {
            Fault::Fatal
        };
        let explained = if error.is_user() {
            HttpError::invalid(root_cause(&error)).with_progress(progress)
        } else if error.is_parse() && traffic.head.is_http {
            HttpError::unreadable(&error)
        } else if error.is_parse() {
            HttpError::transport("the host did not answer in HTTP/1", fault, progress)
        } else if is_closed {
            let why = "the host closed the connection before it answered";
            HttpError::transport(why, fault, progress)
        } else {
            HttpError::transport(root_cause(&error), fault, progress)
        };
        explained.with_source(error)
    }
}

/// Whether some of a request's body has yet to leave. hyper drops a body before it flushes it.
fn is_unfinished(upload: &Upload, traffic: &Mutex<Traffic>) -> bool {
    !upload.is_empty() && (upload.is_being_read() || lock(traffic).is_unflushed)
}

/// For how long after this response's head its socket may be given another request.
fn reusable_for<B>(response: &Response<B>) -> Option<Duration> {
    // hyper would speak HTTP/1.0 from now on, and leave out any body of unknown length.
    if response.version() == Version::HTTP_10 {
        return Some(Duration::ZERO);
    }
    // A request that crosses the host's close may have been processed, for all that we can tell.
    let timeout = headers::keep_alive_timeout(response.headers())?;
    Some(timeout - LONGEST_ROUND_TRIP.min(timeout / 2))
}

/// hyper's own text only says which step failed.
fn root_cause(error: &hyper::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}
