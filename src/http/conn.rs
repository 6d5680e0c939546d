//! What the pool lends: room for one exchange, in either version of HTTP.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::request::Parts;
use http::{Request, Response, Version};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::error::Progress;
use super::http1::Http1;
use super::http2::{Http2, Http2Body};
use super::origin::Origin;
use super::{HttpError, RequestBody, headers};
use crate::Fault;
use crate::driver::multiplex::Share;

/// A host that closes later than this after a request did so because of the request;
/// it was not just closing an idle connection.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);

/// An HTTP/1.1 connection, or one stream's share of an HTTP/2 connection.
/// Only an [`HttpClient`](super::HttpClient) can use it.
pub struct HttpConn {
    /// The socket that the next exchange goes on. Beside `http2`, it is one that was opened for
    /// a single request that needs HTTP/1.1.
    pub(super) http1: Option<Http1>,
    pub(super) http2: Option<Share<Http2>>,
    /// What a request is addressed to, unless it has its own `Host` header.
    pub(super) name: Origin,
    /// Whether `name` replaces a request's own `Host` header too.
    pub(super) renames: bool,
}

/// A response's body, as it comes from the socket.
pub(super) enum RawBody {
    Http1(Incoming),
    Http2(Http2Body),
}

impl HttpConn {
    /// Sends a request whose URI is a bare path, and waits for the response's head.
    pub(super) async fn send(
        &mut self,
        mut head: Parts,
        body: RequestBody,
        began_at: Instant,
    ) -> Result<Response<RawBody>, HttpError> {
        let is_prompt = || began_at.elapsed() < LONGEST_ROUND_TRIP;
        if self.renames {
            head.headers.remove(HOST);
        }
        let length = body.size_hint().exact();
        match (&mut self.http1, &self.http2) {
            (Some(socket), _) => {
                headers::fit_http1(&mut head, length, &self.name)?;
                let response = socket.send(Request::from_parts(head, body), is_prompt);
                Ok(response.await?.map(RawBody::Http1))
            }
            (None, Some(socket)) => {
                headers::fit_http2(&mut head, length, &self.name)?;
                let response = socket.send(Request::from_parts(head, body), is_prompt);
                Ok(response.await?.map(RawBody::Http2))
            }
            (None, None) => Err(HttpError::ended()),
        }
    }

    /// How far a request has got that is still waiting for its response.
    pub(super) fn progress(&self) -> Progress {
        (self.http1.as_ref()).map_or(Progress::MayHaveArrived, Http1::progress)
    }

    /// Whether a new request can be sent. It makes no system call while the socket is quiet.
    pub(super) fn is_free(&mut self) -> bool {
        // Driving the connection could run the code that is panicking.
        let is_free = |socket: &mut Http1| !std::thread::panicking() && socket.is_free();
        // This also hands an upgraded socket over to the response.
        let is_http1_free = self.http1.as_mut().is_some_and(is_free);
        let Some(share) = &self.http2 else {
            return is_http1_free;
        };
        self.http1 = None;
        share.is_usable()
    }
}

impl fmt::Debug for HttpConn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = match self.http2 {
            None => Version::HTTP_11,
            Some(_) => Version::HTTP_2,
        };
        f.debug_struct("HttpConn")
            .field("version", &version)
            .finish_non_exhaustive()
    }
}

impl RawBody {
    /// Reads a frame. It drives `conn`, unless a task does that.
    pub(super) fn poll_frame(
        &mut self,
        conn: Option<&mut HttpConn>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        match self {
            Self::Http1(body) => {
                let mut poll = |cx: &mut Context<'_>| Pin::new(&mut *body).poll_frame(cx);
                let polled = match conn.and_then(|conn| conn.http1.as_mut()) {
                    Some(socket) => socket.drive(cx, |_, cx| poll(cx)),
                    None => poll(cx),
                };
                polled
                    .map_err(|error| HttpError::transport(error, Fault::Fatal, Progress::Answered))
            }
            Self::Http2(body) => Pin::new(body).poll_frame(cx).map_err(|error| {
                match conn.and_then(|conn| conn.http2.as_ref()) {
                    Some(socket) => socket.explain_body(error),
                    None => HttpError::transport(error, Fault::Fatal, Progress::Answered),
                }
            }),
        }
    }

    pub(super) fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Http2(body) => body.size_hint(),
        }
    }
}
