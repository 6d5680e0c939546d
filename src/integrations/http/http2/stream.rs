//! The two bodies of one HTTP/2 stream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream, SendStream};
use http::StatusCode;
use http_body::{Body, Frame, SizeHint};

use crate::integrations::http::RequestBody;

/// How much of a body is queued before the host's window is asked. A short body then leaves
/// with its head in one write.
const EAGER_BYTES: usize = 16 * 1024;
/// How many frames are queued in a row before other tasks get a turn.
const FRAMES_IN_A_ROW: usize = 64;

/// Moves a request's body into its stream, as fast as the host's window allows. It resets the
/// stream if the body fails or is stopped. Other errors show on the response's side.
pub(super) struct Uploader {
    body: RequestBody,
    sink: SendStream<Bytes>,
    /// Data that has been taken from the body and not yet queued.
    held: Option<Bytes>,
    eager_left: usize,
}

impl Uploader {
    pub(super) fn new(body: RequestBody, sink: SendStream<Bytes>) -> Self {
        Self {
            body,
            sink,
            held: None,
            eager_left: EAGER_BYTES,
        }
    }

    /// Resumes a body that waits for `100 Continue`, once that has come.
    pub(super) fn watch_for_continue(&self, response: &mut ResponseFuture, cx: &mut Context<'_>) {
        while self.body.upload().is_paused()
            && let Poll::Ready(Some(Ok(interim))) = response.poll_informational(cx)
        {
            if interim.status() == StatusCode::CONTINUE {
                self.body.upload().resume();
            }
        }
    }

    /// Queues one frame, and tells whether more may follow.
    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, h2::Error>> {
        if let Some(data) = &self.held
            && data.len() > self.eager_left
        {
            self.eager_left = 0;
            // A larger claim would keep the socket's window from other streams.
            self.sink.reserve_capacity(1);
            while self.sink.capacity() == 0 {
                ready!(self.sink.poll_capacity(cx)).ok_or(Reason::CANCEL)??;
            }
            let data = self.held.take().unwrap_or_default();
            let is_last = self.body.is_end_stream();
            return Poll::Ready(self.sink.send_data(data, is_last).map(|()| !is_last));
        }
        // Looking one frame ahead lets the last data of a short body end the stream.
        let next = Pin::new(&mut self.body).poll_frame(cx);
        let data = self.held.take();
        if let Poll::Ready(None) = next {
            let data = data.unwrap_or_default();
            return Poll::Ready(self.sink.send_data(data, true).map(|()| false));
        }
        if let Some(data) = data.filter(|data| !data.is_empty()) {
            self.eager_left -= data.len();
            self.sink.send_data(data, false)?;
        }
        let frame = ready!(next).and_then(Result::ok).ok_or(Reason::CANCEL)?;
        match frame.into_data().map_err(Frame::into_trailers) {
            Ok(data) => self.held = Some(data),
            Err(trailers) => {
                let sent = self.sink.send_trailers(trailers.unwrap_or_default());
                return Poll::Ready(sent.map(|()| false));
            }
        }
        Poll::Ready(Ok(true))
    }
}

impl Future for Uploader {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        for _ in 0..FRAMES_IN_A_ROW {
            match self.poll_step(cx) {
                Poll::Ready(Ok(true)) => continue,
                Poll::Ready(Ok(false)) => return Poll::Ready(()),
                Poll::Ready(Err(_)) => {}
                Poll::Pending if self.body.upload().poll_stopped(cx).is_ready() => {}
                Poll::Pending => return self.sink.poll_reset(cx).map(drop),
            }
            // This leaves a stream that has failed already as it is.
            if self.sink.poll_reset(cx).is_pending() {
                self.sink.send_reset(Reason::CANCEL);
            }
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// A response's body. The host may send more only as it is read.
pub(in crate::integrations::http) struct Http2Body {
    stream: RecvStream,
    remaining: Option<u64>,
}

impl Http2Body {
    pub(super) fn new(stream: RecvStream, remaining: Option<u64>) -> Self {
        Self { stream, remaining }
    }
}

impl Body for Http2Body {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(data) = ready!(self.stream.poll_data(cx)?) else {
            let trailers = ready!(self.stream.poll_trailers(cx)?);
            return Poll::Ready(trailers.map(Frame::trailers).map(Ok));
        };
        // This fails only for more than was received.
        let _ = self.stream.flow_control().release_capacity(data.len());
        self.remaining = (self.remaining).map(|left| left.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map(SizeHint::with_exact).unwrap_or_default()
    }
}
