//! A response's body, which holds its connection and judges the host when it ends.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::oneshot;
use tokio::time::{Instant, Sleep, sleep};

use super::builder::Rules;
use super::error::Reach;
use super::lease::{Ending, Lease};
use super::request_body::Upload;
use super::{BoxBody, HttpError, HttpErrorKind, grpc, http2, lock};
use crate::{Address, Fault};

type Polled = Poll<Option<Result<Frame<Bytes>, HttpError>>>;

/// The body of a response from an [`HttpClient`](super::HttpClient).
///
/// It holds its connection until it has been read or dropped. Dropping it early blames no
/// one, and closes an HTTP/1.1 connection unless the rest has already come. The default is empty.
#[derive(Default)]
pub struct ResponseBody {
    address: Option<Address>,
    source: Source,
}

#[derive(Default)]
enum Source {
    #[default]
    Ended,
    Host(Box<Download>),
    /// Locked only so that a response is `Sync`.
    Passthrough(Mutex<BoxBody>),
}

enum Holder {
    Inline(Lease),
    Background(oneshot::Sender<(Ending, bool)>),
}

struct Download {
    body: Incoming,
    holder: Holder,
    upload: Upload,
    rules: Arc<Rules>,
    /// The outcome so far.
    ending: Ending,
    /// Whether an upload that outlasts the response is still wanted.
    lets_upload_finish: bool,
    is_grpc: bool,
    stall: Option<Pin<Box<Sleep>>>,
    /// When the reader began to wait for the next frame.
    waiting_since: Option<Instant>,
}

impl ResponseBody {
    /// The host that answered. `None` for a response from the passthrough service.
    pub fn address(&self) -> Option<&Address> {
        self.address.as_ref()
    }

    /// Reads the whole body, and leaves out any trailers. Cancelling it drops the body.
    ///
    /// # Errors
    /// When it breaks, stalls, or is longer than `limit` bytes.
    pub async fn bytes(mut self, limit: usize) -> Result<Bytes, HttpError> {
        let mut all = Vec::new();
        while let Some(frame) = self.frame().await {
            let data = frame?.into_data().unwrap_or_default();
            if data.len() > limit - all.len() {
                let why = format!("the response's body is longer than {limit} bytes");
                let error = HttpError::new(HttpErrorKind::TooLong, why);
                return Err(self.locate(error));
            }
            if all.is_empty() && self.is_end_stream() {
                return Ok(data);
            }
            all.extend_from_slice(&data);
        }
        Ok(all.into())
    }

    pub(super) fn of_passthrough(body: BoxBody) -> Self {
        Self {
            address: None,
            source: Source::Passthrough(Mutex::new(body)),
        }
    }

    pub(super) fn of_host(
        response: Response<Incoming>,
        mut lease: Lease,
        upload: Upload,
        rules: Arc<Rules>,
    ) -> Response<Self> {
        lease.conn.answered();
        upload.stop_keeping();
        let (head, body) = response.into_parts();
        let is_grpc = grpc::is_grpc(&head.headers);
        let ending = match rules.classifier.classify_head(head.status, &head.headers) {
            None if is_grpc && grpc::status(&head.headers).is_none() => Ending::Abandoned,
            fault => judge(fault, &head.headers, head.status),
        };
        let address = Some(lease.conn.address().clone());
        let has_ended = body.is_end_stream();
        let holder = match !has_ended && lease.needs_driving() {
            true => Holder::Background(lease.drive_in_background()),
            false => Holder::Inline(lease),
        };
        let source = Source::Host(Box::new(Download {
            body,
            holder,
            upload,
            rules,
            ending,
            lets_upload_finish: head.status.is_success() && !is_grpc,
            is_grpc,
            stall: None,
            waiting_since: None,
        }));
        let mut body = Self { address, source };
        if has_ended {
            body.end(true);
        }
        Response::from_parts(head, body)
    }

    fn locate(&self, error: HttpError) -> HttpError {
        let error = error.with_reach(Reach::Answered);
        self.address.iter().fold(error, HttpError::at)
    }

    fn end(&mut self, is_whole: bool) {
        if let Source::Host(download) = std::mem::take(&mut self.source) {
            download.end(is_whole);
        }
    }
}

/// The ending for a head or trailers that the classifier gave `fault`.
fn judge(fault: Option<Fault>, headers: &HeaderMap, status: impl fmt::Display) -> Ending {
    let Some(fault) = fault else {
        return Ending::Success;
    };
    let why = match grpc::status(headers) {
        _ if fault == Fault::Request => return Ending::Rejected,
        Some(code) => format!("the host answered with grpc-status {code}"),
        None => format!("the host answered with {status}"),
    };
    Ending::Failed(HttpError::new(HttpErrorKind::Status, why).with_fault(fault))
}

impl Download {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let poll = match &mut self.holder {
            Holder::Inline(lease) => lease.conn.poll_frame(&mut self.body, cx),
            Holder::Background(_) => Pin::new(&mut self.body).poll_frame(cx),
        };
        let error = match poll {
            Poll::Ready(None) => return Poll::Ready(None),
            Poll::Ready(Some(Ok(frame))) => {
                self.waiting_since = None;
                frame
                    .trailers_ref()
                    .inspect(|found| self.judge_trailers(found));
                return Poll::Ready(Some(Ok(frame)));
            }
            Poll::Ready(Some(Err(error))) => self.upload.take_failure().unwrap_or_else(|| {
                let fault = match http2::is_reset(&error) {
                    true => Fault::Temporary,
                    false => Fault::Fatal,
                };
                HttpError::transport(error, fault, Reach::Answered)
            }),
            // A gRPC stream may rightly be quiet for days; pings watch its connection.
            Poll::Pending if self.is_grpc => return Poll::Pending,
            Poll::Pending => ready!(self.poll_stall(cx)),
        };
        self.ending = self.rules.judge_error(&error);
        Poll::Ready(Some(Err(error)))
    }

    fn judge_trailers(&mut self, trailers: &HeaderMap) {
        if let Ending::Success | Ending::Abandoned = self.ending {
            match self.rules.classifier.classify_trailers(trailers) {
                None if grpc::status(trailers).is_none() => {}
                fault => self.ending = judge(fault, trailers, "trailers that tell of a failure"),
            }
        }
    }

    /// Ready when neither body has moved for the `body_timeout`.
    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<HttpError> {
        let limit = self.rules.body_timeout;
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let stall = self.stall.get_or_insert_with(|| Box::pin(sleep(limit)));
        loop {
            ready!(stall.as_mut().poll(cx));
            let (moved_at, is_starved) = self.upload.last_move().unwrap_or((since, false));
            let deadline = since.max(moved_at) + limit;
            if deadline <= stall.deadline() {
                return Poll::Ready(stalled(limit, is_starved));
            }
            stall.as_mut().reset(deadline);
        }
    }

    fn end(self, is_whole: bool) {
        // Told that no one reads, hyper skips the rest of the body if it has come.
        drop(self.body);
        let ending = match self.ending {
            Ending::Abandoned if is_whole => {
                let why = "the host ended a gRPC response without a grpc-status";
                let error = HttpError::new(HttpErrorKind::Status, why);
                self.rules.judge_error(&error.with_fault(Fault::Temporary))
            }
            ending => ending,
        };
        let lingers = self.lets_upload_finish && matches!(ending, Ending::Success);
        match self.holder {
            Holder::Inline(lease) if lingers => lease.release_after_upload(ending),
            Holder::Inline(lease) => lease.release(ending),
            Holder::Background(task) => drop(task.send((ending, lingers))),
        }
    }
}

/// The error for a `body_timeout`, which is the caller's own doing if the upload `is_starved`.
pub(super) fn stalled(limit: Duration, is_starved: bool) -> HttpError {
    let why = format!("nothing came within the body_timeout of {limit:?}");
    match is_starved {
        true => HttpError::new(HttpErrorKind::RequestBody, why),
        false => HttpError::new(HttpErrorKind::Timeout, why).with_fault(Fault::Fatal),
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        let next = match &mut this.source {
            Source::Ended => None,
            Source::Passthrough(body) => {
                ready!(Pin::new(&mut *lock(body)).poll_frame(cx)).map(|next| {
                    next.map_err(|error| HttpError::new(HttpErrorKind::Passthrough, error))
                })
            }
            Source::Host(download) => ready!(download.poll_frame(cx)),
        };
        match &next {
            Some(Ok(frame)) if frame.is_data() && !this.is_end_stream() => {}
            Some(Err(_)) => this.end(false),
            _ => this.end(true),
        }
        Poll::Ready(next.map(|next| next.map_err(|error| this.locate(error))))
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::Ended => true,
            Source::Host(download) => download.body.is_end_stream(),
            Source::Passthrough(body) => lock(body).is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Ended => SizeHint::with_exact(0),
            Source::Host(download) => download.body.size_hint(),
            Source::Passthrough(body) => lock(body).size_hint(),
        }
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        self.end(false);
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}
