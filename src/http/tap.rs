//! A byte stream that reports its traffic, for the facts that hyper keeps to itself.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A socket, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

pub(super) trait Tap: Unpin {
    /// These bytes, one or more, have come.
    fn read(&mut self, bytes: &[u8]);

    /// A write was tried, and if `is_taken` some of it has left.
    fn wrote(&mut self, is_taken: bool);

    /// All that was written has left.
    fn flushed(&mut self) {}

    /// Asked whenever the stream must wait; if ready, the wait fails.
    fn poll_cut(&mut self, _: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }
}

pub(super) struct Tapped<T> {
    stream: Box<dyn Stream>,
    tap: T,
}

impl<T: Tap> Tapped<T> {
    pub(super) fn new(stream: Box<dyn Stream>, tap: T) -> TokioIo<Self> {
        TokioIo::new(Self { stream, tap })
    }

    fn unless_cut<R>(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<R>>,
    ) -> Poll<io::Result<R>> {
        match poll {
            Poll::Ready(_) => poll,
            Poll::Pending => {
                let cut = self.tap.poll_cut(cx);
                cut.map(|()| Err(io::ErrorKind::ConnectionAborted.into()))
            }
        }
    }
}

impl<T: Tap> AsyncRead for Tapped<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(cx, buf);
        if buf.filled().len() > before {
            self.tap.read(&buf.filled()[before..]);
        }
        self.unless_cut(cx, poll)
    }
}

impl<T: Tap> AsyncWrite for Tapped<T> {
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
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let stream = Pin::new(&mut self.stream);
        let poll = match bufs {
            // The kernel's `send` costs less than its `writev`.
            [only] => stream.poll_write(cx, only),
            _ => stream.poll_write_vectored(cx, bufs),
        };
        self.tap.wrote(matches!(poll, Poll::Ready(Ok(1..))));
        self.unless_cut(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        if let Poll::Ready(Ok(())) = poll {
            self.tap.flushed();
        }
        self.unless_cut(cx, poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.unless_cut(cx, poll)
    }
}
