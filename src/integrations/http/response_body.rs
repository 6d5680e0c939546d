//! A response's body, wherever it comes from.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use bytes::Bytes;
use http::Response;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;

use super::call::Call;
use super::download::Download;
use super::error::Progress;
use super::grpc::GrpcBody;
use super::held_conn::HeldConn;
use super::request_body::cost_of;
use super::{BoxBody, HttpError, HttpErrorKind, NextFrame, lock};
use crate::Address;

/// A reader who comes after the deadline still gets the rest of a body, if that has all arrived
/// and is no longer than this.
const MAX_LATE_BODY: usize = 1024 * 1024;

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
    Memory(VecDeque<Frame<Bytes>>),
    Grpc(Box<GrpcBody>),
    /// Locked only so that a response is `Sync`.
    Passthrough(Mutex<BoxBody>),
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
        response: Response<()>,
        held: HeldConn,
        call: &Call<'_>,
    ) -> Response<Self> {
        let (head, ()) = response.into_parts();
        let address = Some(held.conn.address().clone());
        let download = Download::new(&head, held, call);
        let source = if download.held.conn.is_end_stream() {
            download.end(true);
            Source::Ended
        } else {
            Source::Host(Box::new(download))
        };
        Response::from_parts(head, Self { address, source })
    }

    /// This body, with its errors turned into gRPC statuses.
    pub(super) fn into_grpc(mut self) -> Self {
        let address = self.address.clone();
        let source = mem::take(&mut self.source);
        self.source = Source::Grpc(Box::new(GrpcBody::new(Self { address, source })));
        self
    }

    pub(super) fn into_empty(mut self) -> Self {
        self.end(false);
        self
    }

    /// Reads this body ahead, which frees its connection. `None` if it breaks or passes `limit`.
    pub(super) async fn into_memory(mut self, mut limit: usize) -> Option<Self> {
        let mut frames = VecDeque::new();
        while let Some(frame) = self.frame().await.transpose().ok()? {
            limit = limit.checked_sub(cost_of(&frame))?;
            frames.push_back(frame);
        }
        self.source = Source::Memory(frames);
        Some(self)
    }

    /// Past the deadline, keeps the rest of the body if it has all come, and otherwise fails.
    fn finish_late(&mut self, cx: &mut Context<'_>) -> Option<HttpError> {
        let Source::Host(download) = &mut self.source else {
            return None;
        };
        let (mut frames, mut length) = (VecDeque::new(), 0);
        loop {
            match download.poll_frame(cx) {
                Poll::Ready(None) => break,
                Poll::Ready(Some(Ok(frame))) if length < MAX_LATE_BODY => {
                    length += cost_of(&frame);
                    frames.push_back(frame);
                }
                _ => return download.expire(),
            }
        }
        self.end(true);
        self.source = Source::Memory(frames);
        None
    }

    fn locate(&self, error: HttpError) -> HttpError {
        let error = error.with_progress(Progress::Answered);
        self.address.iter().fold(error, HttpError::at)
    }

    fn end(&mut self, is_whole: bool) {
        if let Source::Host(download) = mem::take(&mut self.source) {
            download.end(is_whole);
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<NextFrame> {
        let this = self.get_mut();
        let next = match &mut this.source {
            Source::Ended => None,
            Source::Memory(frames) => frames.pop_front().map(Ok),
            Source::Grpc(body) => return body.poll_frame(cx),
            Source::Host(download) if download.is_overdue() => match this.finish_late(cx) {
                None => return Pin::new(this).poll_frame(cx),
                error => error.map(Err),
            },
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
            Source::Memory(frames) => frames.is_empty(),
            Source::Grpc(body) => body.is_end_stream(),
            Source::Host(download) => download.held.conn.is_end_stream(),
            Source::Passthrough(body) => lock(body).is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::Ended => SizeHint::with_exact(0),
            Source::Memory(_) | Source::Grpc(_) => SizeHint::default(),
            Source::Host(download) => download.held.conn.size_hint(),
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
