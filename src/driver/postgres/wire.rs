//! The stream that tokio-postgres is given: already encrypted, and read by a [`Ledger`].

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::ledger::Ledger;
use crate::driver::transport::Transport;
use crate::sync::Mutex;

pub(super) struct Wire {
    transport: Transport,
    pub(super) ledger: Arc<Mutex<Ledger>>,
    /// Bytes that the ledger has seen and the transport has yet to take.
    unwritten: usize,
    pub(super) encrypted: bool,
    pub(super) end_point: Option<Vec<u8>>,
}

impl Wire {
    pub(super) fn new(transport: Transport) -> Self {
        Self {
            transport,
            ledger: Arc::default(),
            unwritten: 0,
            encrypted: false,
            end_point: None,
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        std::task::ready!(Pin::new(&mut self.transport).poll_read(cx, buf))?;
        self.ledger.lock().received(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        // A request counts from when it is offered; what is not taken is offered again.
        if let Some(new) = buf.get(self.unwritten..) {
            self.ledger.lock().sending(new);
            self.unwritten = buf.len();
        }
        let written = std::task::ready!(Pin::new(&mut self.transport).poll_write(cx, buf))?;
        self.unwritten = self.unwritten.saturating_sub(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}

impl TlsStream for Wire {
    fn channel_binding(&self) -> ChannelBinding {
        let end_point = self.end_point.clone();
        end_point.map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

/// Stands in for a handshake that has been made, so that its channel binding is used.
pub(super) struct Handshaken;

impl TlsConnect<Wire> for Handshaken {
    type Stream = Wire;
    type Error = Infallible;
    type Future = Ready<Result<Wire, Infallible>>;

    fn connect(self, wire: Wire) -> Self::Future {
        ready(Ok(wire))
    }
}
