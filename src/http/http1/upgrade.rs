//! Hands an upgraded socket to the caller as hyper's `OnUpgrade`, which WebSocket crates take.
//!
//! Only a hyper connection can make one. So a hyper client is played an exchange that ends in 101,
//! on a stream that becomes the real socket after that.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Request;
use http_body_util::Empty;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::http::conn::Stream;

const SWITCHING: &[u8] = b"HTTP/1.1 101 Switching Protocols\r\n\r\n";

/// `unread` is what has come from `socket` after the real response's head.
pub(super) async fn hand_over(socket: Box<dyn Stream>, unread: &[u8]) -> hyper::Result<OnUpgrade> {
    let stream = Scripted {
        socket,
        script: [SWITCHING, unread].concat().into(),
        has_request: false,
    };
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let response = sender.send_request(Request::new(Empty::<Bytes>::new()));
    let (response, ()) = tokio::try_join!(response, connection.with_upgrades())?;
    Ok(hyper::upgrade::on(response))
}

/// Throws its first write away, and then reads as `script` and the socket after it.
struct Scripted {
    socket: Box<dyn Stream>,
    script: Bytes,
    has_request: bool,
}

impl AsyncRead for Scripted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.has_request {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if self.script.is_empty() {
            return Pin::new(&mut self.socket).poll_read(cx, buf);
        }
        let count = self.script.len().min(buf.remaining());
        buf.put_slice(&self.script.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Scripted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        match std::mem::replace(&mut self.has_request, true) {
            true => Pin::new(&mut self.socket).poll_write(cx, buf),
            false => Poll::Ready(Ok(buf.len())),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
