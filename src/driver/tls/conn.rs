//! An open TLS session.

use std::fmt;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::client::TlsStream;

use crate::driver::net::error::Stale;
use crate::driver::net::usage::Usage;
use crate::driver::net::{LONGEST_GREETING, NetConn};

/// Bounds a borrow test against a peer that sends tickets without end.
const MOST_TEST_READS: usize = 32;

/// A connection dialled by [`TlsDriver`](super::TlsDriver).
///
/// Writes may be buffered: flush before waiting for a reply. It is never lent again with
/// bytes unflushed, nor in any case that ends a [`NetConn`].
pub struct TlsConn {
    /// Boxed, since a session is over a kilobyte and connections are moved at each loan.
    stream: Box<TlsStream<NetConn>>,
    pub(super) usage: Usage,
}

impl TlsConn {
    pub(super) fn new(mut stream: TlsStream<NetConn>) -> Self {
        stream.get_mut().0.at_rest();
        Self {
            stream: Box::new(stream),
            usage: Usage::default(),
        }
    }

    /// The application protocol that the host chose, if it chose one.
    pub fn alpn(&self) -> Option<&[u8]> {
        self.session().alpn_protocol()
    }

    /// This end's IP address and port. `None` for a Unix socket.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.stream.get_ref().0.local_addr()
    }

    /// The peer's IP address and port. `None` for a Unix socket, or after a reset.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.stream.get_ref().0.peer_addr()
    }

    pub(crate) fn session(&self) -> &rustls::ClientConnection {
        self.stream.get_ref().1
    }

    /// Decrypts what has arrived, since only then can a ticket be told from a reply or a close.
    pub(super) fn test(&mut self) -> io::Result<()> {
        self.usage.begin_test()?;
        let (net, session) = self.stream.get_mut();
        let mut socket = net.at_rest();
        for _ in 0..MOST_TEST_READS {
            // Not stale: under TLS 1.3 this is how the refusal of our certificate arrives.
            let state = session.process_new_packets();
            let state = state.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
            let unread = state.plaintext_bytes_to_read();
            if state.peer_has_closed() {
                return Err(Stale::Closed.into());
            }
            if unread > 0 && self.usage.is_used() {
                return Err(Stale::Unread.into());
            }
            if unread >= LONGEST_GREETING || !socket.has_input().map_err(Stale::Lost)? {
                return Ok(());
            }
            if session.read_tls(&mut socket).map_err(Stale::Lost)? == 0 {
                return Err(Stale::Closed.into());
            }
        }
        Err(Stale::Unread.into())
    }
}

impl AsyncRead for TlsConn {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        if room == 0 {
            return Poll::Ready(Ok(()));
        }
        let poll = Pin::new(&mut self.stream).poll_read(cx, buf);
        self.usage.read(poll, buf.remaining() == room)
    }
}

impl AsyncWrite for TlsConn {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(cx, buf);
        self.usage.wrote(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.usage.wrote(poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_flush(cx);
        self.usage.flushed(poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.usage.end();
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl fmt::Debug for TlsConn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsConn")
            .field("net", self.stream.get_ref().0)
            .field("version", &self.session().protocol_version())
            .finish_non_exhaustive()
    }
}
