//! What the pool lends: room for one exchange, in either version of HTTP.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, mem};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::uri::{Authority, PathAndQuery};
use http::{HeaderName, HeaderValue, Request, Response, Uri, Version};
use http_body::{Body, Frame};
use hyper::body::Incoming;
use tokio::time::Instant;

use super::error::find_cause;
use super::http1::Http1;
use super::http2::Slot;
use super::origin::Origin;
use super::{HttpError, RequestBody, grpc};

/// A host that closes later than this after a request did so because of the request;
/// it was not just closing an idle connection.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);

/// An HTTP/1.1 connection, or one stream's share of an HTTP/2 connection.
/// Only an [`HttpClient`](super::HttpClient) can use it.
pub struct HttpConn {
    pub(super) wire: Wire,
    /// What a request is addressed to, unless it has its own `Host` header.
    pub(super) name: Origin,
    /// Whether `name` replaces a request's own `Host` header too.
    pub(super) renames: bool,
}

pub(super) enum Wire {
    Http1(Http1),
    Http2(Slot),
}

impl HttpConn {
    /// Sends a request whose URI is a bare path, and waits for the response's head.
    pub(super) async fn send(
        &mut self,
        mut request: Request<RequestBody>,
        began_at: Instant,
    ) -> Result<Response<Incoming>, HttpError> {
        let is_prompt = || began_at.elapsed() < LONGEST_ROUND_TRIP;
        if self.renames {
            request.headers_mut().remove(HOST);
        }
        match &mut self.wire {
            Wire::Http1(conn) => {
                address_for_http1(&mut request, &self.name)?;
                let mut response = pin!(conn.send(request));
                let response = poll_fn(|cx| conn.drive(cx, |_, cx| response.as_mut().poll(cx)));
                let response = response.await;
                let response = response.map_err(|error| conn.explain(error, is_prompt()))?;
                conn.note_answer();
                Ok(response)
            }
            Wire::Http2(slot) => {
                address_for_http2(&mut request, &self.name)?;
                let response = slot.send(request).await;
                let response = response.map_err(|error| slot.explain(error, is_prompt()))?;
                slot.note_answer();
                Ok(response)
            }
        }
    }

    pub(super) fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match &mut self.wire {
            Wire::Http1(conn) => conn.drive(cx, |_, cx| Pin::new(&mut *body).poll_frame(cx)),
            Wire::Http2(_) => Pin::new(body).poll_frame(cx),
        }
    }

    /// Whether a new request can be sent. It makes no system call while the socket is quiet.
    pub(super) fn is_free(&mut self) -> bool {
        match &mut self.wire {
            // Driving the connection could run the code that is panicking.
            Wire::Http1(conn) => !std::thread::panicking() && conn.is_free(),
            Wire::Http2(slot) => slot.is_usable(),
        }
    }
}

impl fmt::Debug for HttpConn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = match self.wire {
            Wire::Http1(_) => Version::HTTP_11,
            Wire::Http2(_) => Version::HTTP_2,
        };
        f.debug_struct("HttpConn")
            .field("version", &version)
            .finish_non_exhaustive()
    }
}

fn address_for_http1(request: &mut Request<RequestBody>, name: &Origin) -> Result<(), HttpError> {
    if request.version() == Version::HTTP_2 && grpc::is_grpc(request.headers()) {
        return Err(HttpError::invalid(
            "gRPC needs HTTP/2; give the driver Protocol::Http2",
        ));
    }
    *request.version_mut() = Version::HTTP_11;
    // Unless told how it is framed, hyper leaves out a streamed body of a GET or a HEAD.
    if request.body().size_hint().exact().is_none()
        && !request.headers().contains_key(CONTENT_LENGTH)
    {
        add_if_missing(
            request,
            TRANSFER_ENCODING,
            &HeaderValue::from_static("chunked"),
        )?;
    }
    add_if_missing(request, HOST, &name.header)
}

fn add_if_missing(
    request: &mut Request<RequestBody>,
    name: HeaderName,
    value: &HeaderValue,
) -> Result<(), HttpError> {
    if !request.headers().contains_key(&name) {
        let added = request.headers_mut().try_insert(name, value.clone());
        added.map_err(HttpError::invalid)?;
    }
    Ok(())
}

fn address_for_http2(request: &mut Request<RequestBody>, name: &Origin) -> Result<(), HttpError> {
    let authority = match request.headers_mut().remove(HOST) {
        Some(own) => Authority::try_from(own.as_bytes())
            .map_err(|_| HttpError::invalid("its Host header is not a host and port"))?,
        None => name.authority.clone(),
    };
    let mut parts = mem::take(request.uri_mut()).into_parts();
    parts.scheme = Some(name.scheme.clone());
    parts.authority = Some(authority);
    let root = || PathAndQuery::from_static("/");
    parts.path_and_query.get_or_insert_with(root);
    *request.uri_mut() = Uri::from_parts(parts).map_err(HttpError::invalid)?;
    *request.version_mut() = Version::HTTP_2;
    Ok(())
}

/// Whether the peer closed or reset the connection.
pub(super) fn is_hang_up(error: &hyper::Error) -> bool {
    let io = find_cause::<io::Error>(error).or_else(|| find_cause::<h2::Error>(error)?.get_io());
    error.is_incomplete_message()
        || error.is_canceled()
        || matches!(
            io.map(io::Error::kind),
            Some(
                ErrorKind::ConnectionReset
                    | ErrorKind::ConnectionAborted
                    | ErrorKind::BrokenPipe
                    | ErrorKind::UnexpectedEof
            )
        )
}
