//! The body of a response to a client.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::client::InFlight;
use super::headers::strip_hop_by_hop;
use super::idle::Idle;
use super::origin::OriginConn;

/// The body of a response from [`Proxy::handle`](super::Proxy::handle).
///
/// It streams. Dropping it before its end closes the connection to the destination.
pub struct ProxyBody(Kind);

enum Kind {
    Text(Bytes),
    Relay(Relay),
}

struct Relay {
    body: Incoming,
    has_ended: bool,
    origin: Option<OriginConn>,
    /// Where the connection goes afterwards, unless it must not be shared.
    idle: Option<Arc<Idle>>,
    _in_flight: InFlight,
}

impl ProxyBody {
    pub(super) fn text(text: impl Into<Bytes>) -> Self {
        Self(Kind::Text(text.into()))
    }

    pub(super) fn relay(
        body: Incoming,
        origin: OriginConn,
        idle: Option<Arc<Idle>>,
        in_flight: InFlight,
    ) -> Self {
        Self(Kind::Relay(Relay {
            body,
            has_ended: false,
            origin: Some(origin),
            idle,
            _in_flight: in_flight,
        }))
    }
}

impl Relay {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let mut polled = Pin::new(&mut self.body).poll_frame(cx);
        if let (Poll::Pending, Some(origin)) = (&polled, &mut self.origin) {
            origin.drive(cx);
            polled = Pin::new(&mut self.body).poll_frame(cx);
        }
        let mut frame = ready!(polled);
        match &mut frame {
            None => self.has_ended = true,
            Some(Ok(frame)) => {
                if let Some(trailers) = frame.trailers_mut() {
                    strip_hop_by_hop(trailers);
                    self.has_ended = true;
                }
            }
            Some(Err(_)) => self.origin = None,
        }
        Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let (Some(mut origin), Some(idle)) = (self.origin.take(), &self.idle)
            && (self.has_ended || self.body.is_end_stream())
            && origin.is_reusable()
        {
            idle.put(origin);
        }
    }
}

impl Body for ProxyBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match &mut self.0 {
            Kind::Text(text) if text.is_empty() => Poll::Ready(None),
            Kind::Text(text) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(text))))),
            Kind::Relay(relay) => relay.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Kind::Text(text) => text.is_empty(),
            Kind::Relay(relay) => relay.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Kind::Text(text) => SizeHint::with_exact(text.len() as u64),
            Kind::Relay(relay) => relay.body.size_hint(),
        }
    }
}

impl fmt::Debug for ProxyBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProxyBody").finish_non_exhaustive()
    }
}
