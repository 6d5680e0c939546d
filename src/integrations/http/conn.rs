//! What the pool lends: room for one exchange, in either version of HTTP.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use http::header::HOST;
use http::{Request, Response, Version};
use http_body::{Body, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::Instant;

use super::error::Progress;
use super::http1::Http1;
use super::http2::{Http2, Http2Body};
use super::origin::Origin;
use super::{HttpError, NextFrame, RequestBody, grpc, headers};
use crate::driver::multiplex::Share;

/// A host that closes later than this after a request did so because of the request;
/// it was not just closing an idle connection.
pub(super) const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);

/// A failed write of no more than this has told the host nothing. Of a longer one, TLS may have
/// delivered some records before it failed.
pub(super) const ATOMIC_WRITE: usize = 16 * 1024;

/// A socket, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

/// An HTTP/1.1 connection, or one stream's share of an HTTP/2 connection.
/// Only an [`HttpClient`](super::HttpClient) can use it.
pub struct HttpConn {
    /// The socket that the next exchange goes on. Beside `http2`, it is one that was opened for
    /// a single request that needs HTTP/1.1.
    pub(super) http1: Option<Box<Http1>>,
    pub(super) http2: Option<Share<Http2>>,
    /// The body of the response on `http2`, until it is given up.
    http2_body: Option<Http2Body>,
    /// What a request is addressed to, unless it has its own `Host` header.
    name: Origin,
    /// Whether `name` replaces a request's own `Host` header too.
    renames: bool,
}

impl HttpConn {
    /// A connection with no socket yet.
    pub(super) fn new(name: Origin, renames: bool) -> Self {
        Self {
            http1: None,
            http2: None,
            http2_body: None,
            name,
            renames,
        }
    }

    /// Sends a request whose URI is a bare path, and waits for the response's head. Its body then
    /// comes from [`poll_frame`](Self::poll_frame).
    pub(super) async fn send(
        &mut self,
        mut request: Request<RequestBody>,
        began_at: Instant,
    ) -> Result<Response<()>, HttpError> {
        let is_prompt = || began_at.elapsed() < LONGEST_ROUND_TRIP;
        if self.renames {
            request.headers_mut().remove(HOST);
        }
        if let Some(socket) = &mut self.http1 {
            if request.version() == Version::HTTP_2 && grpc::is_grpc(request.headers()) {
                let why = "gRPC needs HTTP/2; give the driver Protocol::Http2";
                return Err(HttpError::invalid(why));
            }
            headers::fit_http1(&mut request, &self.name)?;
            return socket.send(request, is_prompt).await;
        }
        let socket = self.http2.as_ref().ok_or_else(HttpError::ended)?;
        headers::fit_http2(&mut request, &self.name)?;
        // Boxed, so that an HTTP/1.1 request does not carry its bulk about.
        let response = Box::pin(socket.send(request, is_prompt)).await?;
        Ok(response.map(|body| self.http2_body = Some(body)))
    }

    /// Ready unless an HTTP/1.1 upload goes on in the background.
    pub(super) fn poll_uploaded(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.http1 {
            Some(socket) => socket.poll_uploaded(cx),
            None => Poll::Ready(()),
        }
    }

    /// Reads a frame of the response's body.
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<NextFrame> {
        match (&mut self.http1, &self.http2, &mut self.http2_body) {
            (Some(socket), ..) => socket.poll_frame(cx),
            (_, Some(socket), Some(body)) => {
                let polled = Pin::new(body).poll_frame(cx);
                polled.map_err(|error| socket.explain_body(error))
            }
            _ => Poll::Ready(None),
        }
    }

    /// Whether the response's body has all been read, trailers included.
    pub(super) fn is_end_stream(&self) -> bool {
        match &self.http2_body {
            Some(body) => body.is_end_stream(),
            None => self.size_hint().exact() == Some(0),
        }
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        match (&self.http1, &self.http2_body) {
            (Some(socket), _) => socket
                .body()
                .map_or(SizeHint::with_exact(0), Body::size_hint),
            (_, Some(body)) => body.size_hint(),
            _ => SizeHint::with_exact(0),
        }
    }

    /// How far a request has got that is still waiting for its response.
    pub(super) fn progress(&self) -> Progress {
        match &self.http1 {
            Some(socket) => socket.progress(),
            None => Progress::MayHaveArrived,
        }
    }

    /// Lets go of what the last exchange has left. An HTTP/2 stream is reset unless it has ended.
    pub(super) fn end_exchange(&mut self) {
        if self.http2.is_some() {
            self.http1 = None;
            self.http2_body = None;
        }
    }

    /// Whether a new request can be sent.
    pub(super) fn is_free(&mut self) -> bool {
        match &self.http2 {
            Some(share) => share.is_usable(),
            None => self.http1.as_deref_mut().is_some_and(Http1::is_free),
        }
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
