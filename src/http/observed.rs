//! A byte stream that reports its traffic, for the facts that hyper and h2 keep to themselves.
//!
//! It also hides the failure of a write to a peer that has closed. A host that refuses an upload
//! often answers and closes at once, and its answer can still be read. Reading then ends too.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::error::is_hang_up;

/// A socket, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub(super) trait Observer: Unpin {
    /// These bytes, one or more, have come.
    fn on_read(&mut self, bytes: &[u8]);

    /// A write was tried, and the first `taken` bytes of it have left.
    fn on_write(&mut self, slices: &[IoSlice<'_>], taken: usize);

    /// All that was written has left.
    fn on_flush(&mut self) {}

    /// A write found that the peer has closed. It seems to succeed if this is ready, and
    /// otherwise never ends.
    fn on_peer_closed(&mut self) -> Poll<()>;
}

pub(super) struct Observed<T> {
    stream: Box<dyn Stream>,
    observer: T,
}

impl<T: Observer> Observed<T> {
    pub(super) fn new(stream: Box<dyn Stream>, observer: T) -> Self {
        Self { stream, observer }
    }
}

impl<T: Observer> AsyncRead for Observed<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buf);
        if buf.filled().len() > before {
            self.observer.on_read(&buf.filled()[before..]);
        }
        poll
    }
}

impl<T: Observer> AsyncWrite for Observed<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stream = Pin::new(&mut self.stream);
        let poll = match slices {
            // The kernel's `send` costs less than its `writev`.
            [only] => stream.poll_write(cx, only),
            _ => stream.poll_write_vectored(cx, slices),
        };
        match &poll {
            Poll::Ready(Ok(taken)) => self.observer.on_write(slices, *taken),
            Poll::Ready(Err(error)) if is_hang_up(error) => {
                let all = slices.iter().map(|slice| slice.len()).sum();
                return self.observer.on_peer_closed().map(|()| Ok(all));
            }
            _ => self.observer.on_write(slices, 0),
        }
        poll
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        match &poll {
            Poll::Ready(Ok(())) => self.observer.on_flush(),
            Poll::Ready(Err(error)) if is_hang_up(error) => {
                return self.observer.on_peer_closed().map(Ok);
            }
            _ => {}
        }
        poll
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
