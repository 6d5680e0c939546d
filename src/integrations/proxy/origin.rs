//! An HTTP/1.1 connection to a destination.
//!
//! It has no task of its own: whoever waits for its response drives it. That saves two
//! hand-offs between tasks for each request, and dropping it closes the socket at once.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use hyper::body::Incoming;
use hyper::client::conn::TrySendError;
use hyper::client::conn::http1::{Builder, Connection, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::BoxError;
use super::activity::Activity;
use super::dial::Ends;
use super::headers::strip_hop_by_hop;

/// Bounds a response's headers, and each piece of its body.
const MAX_BUFFER: usize = 256 * 1024;

/// The largest body that a destination's socket takes in without its program reading.
const SMALL_BODY: u64 = 16 * 1024;

/// Connections with equal keys can stand in for each other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub(super) ends: Ends,
    /// How long sent bytes may go unacknowledged. Without it, a connection whose source
    /// address has died would hold a request for a quarter of an hour.
    pub(super) ack_timeout: Option<Duration>,
}

pub(super) struct OriginConn {
    pub(super) key: Key,
    sender: SendRequest<Upload>,
    conn: Option<Box<Connection<TokioIo<TcpStream>, Upload>>>,
}

impl OriginConn {
    pub(super) async fn new(stream: TcpStream, key: Key) -> hyper::Result<Self> {
        #[cfg(any(target_os = "linux", target_os = "android"))]
        if key.ack_timeout.is_some() {
            // The connection works without it.
            let _ = socket2::SockRef::from(&stream).set_tcp_user_timeout(key.ack_timeout);
        }
        let (sender, conn) = Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .max_buf_size(MAX_BUFFER)
            .handshake(TokioIo::new(stream))
            .await?;
        let conn = Some(Box::new(conn));
        Ok(Self { key, sender, conn })
    }

    /// Moves bytes both ways. An error reaches the response or its body.
    pub(super) fn drive(&mut self, cx: &mut Context<'_>) {
        if let Some(conn) = &mut self.conn
            && Pin::new(conn).poll(cx).is_ready()
        {
            self.conn = None;
        }
    }

    /// Whether the last exchange is over, and the destination has neither closed nor spoken since.
    pub(super) fn is_reusable(&mut self) -> bool {
        self.drive(&mut Context::from_waker(Waker::noop()));
        self.conn.is_some() && self.sender.is_ready()
    }

    /// The error holds the request if none of it was sent.
    pub(super) async fn send(
        &mut self,
        request: Request<Upload>,
    ) -> Result<Response<Incoming>, Box<TrySendError<Request<Upload>>>> {
        let mut response = pin!(self.sender.try_send_request(request));
        poll_fn(|cx| {
            self.drive(cx);
            response.as_mut().poll(cx).map_err(Box::new)
        })
        .await
    }
}

/// A request's body, which notes when it last made progress.
#[derive(Default)]
pub(super) struct Upload(Option<(UnsyncBoxBody<Bytes, BoxError>, Arc<Activity>)>);

impl Upload {
    pub(super) fn new<B>(body: B) -> Self
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<BoxError>,
    {
        Self((!body.is_end_stream()).then(|| {
            let body = body.map_err(Into::into).boxed_unsync();
            (body, Arc::new(Activity::new()))
        }))
    }

    pub(super) fn is_small(&self) -> bool {
        self.size_hint()
            .upper()
            .is_some_and(|size| size <= SMALL_BODY)
    }

    pub(super) fn progress(&self) -> Option<Arc<Activity>> {
        self.0.as_ref().map(|(_, progress)| Arc::clone(progress))
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some((body, progress)) = &mut self.0 else {
            return Poll::Ready(None);
        };
        let mut frame = std::task::ready!(Pin::new(body).poll_frame(cx));
        progress.touch();
        if let Some(Ok(frame)) = &mut frame
            && let Some(trailers) = frame.trailers_mut()
        {
            strip_hop_by_hop(trailers);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(body, _)| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let body = self.0.as_ref();
        body.map_or(SizeHint::with_exact(0), |(body, _)| body.size_hint())
    }
}
