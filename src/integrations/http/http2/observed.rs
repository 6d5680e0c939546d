//! An HTTP/2 socket's bytes, which are scanned for frames on their way to and from h2.
//!
//! It also hides the failure of a write to a peer that has closed. A host that refuses an upload
//! often answers and closes at once, and its answer can still be read. Reading then ends too.
//! The write seems to succeed, since h2 may not read while it cannot write.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::traffic::FrameObserver;
use crate::integrations::http::conn::{ATOMIC_WRITE, Stream};
use crate::integrations::http::error::is_hang_up;

pub(super) struct Observed {
    stream: Box<dyn Stream>,
    observer: FrameObserver,
}

impl Observed {
    pub(super) fn new(stream: Box<dyn Stream>, observer: FrameObserver) -> Self {
        Self { stream, observer }
    }
}

impl AsyncRead for Observed {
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

impl AsyncWrite for Observed {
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
            Poll::Ready(Err(error)) => {
                let length = slices.iter().map(|slice| slice.len()).sum();
                if length > ATOMIC_WRITE {
                    self.observer.on_write(slices, length);
                }
                if is_hang_up(error) {
                    self.observer.on_peer_closed();
                    return Poll::Ready(Ok(length));
                }
            }
            Poll::Pending => {}
        }
        poll
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(cx) {
            Poll::Ready(Err(error)) if is_hang_up(&error) => {
                self.observer.on_peer_closed();
                Poll::Ready(Ok(()))
            }
            poll => poll,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
