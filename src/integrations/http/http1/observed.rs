//! An HTTP/1.1 socket's bytes, which are watched on their way to and from hyper.
//!
//! It also holds back the failure of a write to a peer that has closed. A host that refuses an
//! upload often answers and closes at once, and hyper would give up with that answer unread. The
//! write stays pending, and the exchange ends when reading does.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::head_scan::HeadScan;
use crate::integrations::http::conn::{ATOMIC_WRITE, Stream};
use crate::integrations::http::error::is_hang_up;
use crate::integrations::http::lock;

/// What has crossed the socket in the present exchange.
#[derive(Default)]
pub(super) struct Traffic {
    pub(super) has_written: bool,
    pub(super) has_read: bool,
    pub(super) is_unflushed: bool,
    pub(super) head: HeadScan,
}

impl Traffic {
    /// A socket that has left HTTP belongs to the caller, who must see every error.
    fn hold_back_hang_up<T>(&self, polled: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match polled {
            Poll::Ready(Err(error)) if is_hang_up(&error) && !self.head.is_upgrade => Poll::Pending,
            polled => polled,
        }
    }
}

pub(super) struct Observed {
    stream: Box<dyn Stream>,
    traffic: Arc<Mutex<Traffic>>,
}

impl Observed {
    pub(super) fn new(stream: Box<dyn Stream>, traffic: Arc<Mutex<Traffic>>) -> Self {
        Self { stream, traffic }
    }
}

impl AsyncRead for Observed {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(cx, buf);
        if buf.filled().len() > before {
            let mut traffic = lock(&self.traffic);
            traffic.has_read = true;
            traffic.head.scan(&buf.filled()[before..]);
        }
        polled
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
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let stream = Pin::new(&mut this.stream);
        let mut traffic = lock(&this.traffic);
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        let polled = match slices {
            // A short first write fails whole, which proves the request unsent.
            [first, ..] if !traffic.has_written && length > ATOMIC_WRITE => {
                stream.poll_write(cx, &first[..first.len().min(ATOMIC_WRITE)])
            }
            // The kernel's `send` costs less than its `writev`.
            [only] => stream.poll_write(cx, only),
            _ => stream.poll_write_vectored(cx, slices),
        };
        traffic.is_unflushed = true;
        traffic.has_written |= matches!(polled, Poll::Ready(Ok(_)));
        if traffic.has_written {
            traffic.hold_back_hang_up(polled)
        } else {
            polled
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_flush(cx);
        let mut traffic = lock(&self.traffic);
        traffic.is_unflushed = !matches!(polled, Poll::Ready(Ok(())));
        traffic.hold_back_hang_up(polled)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
