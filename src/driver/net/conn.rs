//! An open socket.

use std::io::{self, IoSlice, Read};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::ack_limit::AckLimit;
use super::error::Stale;
use super::socket::Socket;
use super::stall::Stall;
use super::usage::Usage;

/// How far past a greeting the borrow test looks for the end of the stream.
pub(crate) const LONGEST_GREETING: usize = 4096;

/// A socket dialled by [`NetDriver`](super::NetDriver).
///
/// It is never lent again once a read or a write has failed, timed out, met the end of the
/// stream or been left waiting, whatever its borrower reports.
///
/// Over UDP each write sends one datagram and each read takes one; what does not fit the
/// buffer is lost.
pub struct NetConn {
    socket: Socket,
    /// What the peer sent before the first use. The borrow test takes it off the socket,
    /// since a close cannot be seen behind unread bytes.
    greeting: Vec<u8>,
    read_stall: Stall,
    write_stall: Stall,
    ack_limit: AckLimit,
    pub(crate) usage: Usage,
}

impl NetConn {
    pub(super) fn new(
        socket: Socket,
        read_timeout: Option<Duration>,
        write_timeout: Option<Duration>,
        ack_limit: AckLimit,
    ) -> Self {
        Self {
            socket,
            greeting: Vec::with_capacity(LONGEST_GREETING),
            read_stall: Stall::new("read_timeout", read_timeout),
            write_stall: Stall::new("write_timeout", write_timeout),
            ack_limit,
            usage: Usage::default(),
        }
    }

    /// This end's IP address and port. `None` for a Unix socket.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.socket.local_addr()
    }

    /// The peer's IP address and port. `None` for a Unix socket, or after a reset.
    pub fn peer_addr(&self) -> Option<SocketAddr> {
        self.socket.peer_addr()
    }

    /// Forgets a read that a protocol above began for its own ends, and gives the socket.
    #[cfg(feature = "tls")]
    pub(crate) fn at_rest(&mut self) -> &Socket {
        self.read_stall.stop();
        &self.socket
    }

    pub(super) fn test(&mut self) -> Result<(), Stale> {
        self.usage.begin_test()?;
        let may_greet = !self.usage.is_used() && self.socket.is_stream();
        if !may_greet && !self.greeting.is_empty() {
            return Err(Stale::Unread);
        }
        let mut chunk = [0; 256];
        while self.greeting.len() + chunk.len() <= LONGEST_GREETING
            && self.socket.has_input().map_err(Stale::Lost)?
        {
            match (&self.socket).read(&mut chunk).map_err(Stale::Lost)? {
                0 if self.socket.is_stream() => return Err(Stale::Closed),
                count if may_greet => self.greeting.extend_from_slice(&chunk[..count]),
                _ => return Err(Stale::Unread),
            }
        }
        Ok(())
    }

    fn after_write(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if poll.is_ready() {
            // A reader that was already waiting owes its time from the request, not before.
            self.read_stall.restart();
        }
        self.ack_limit.note_write(&self.socket, &poll);
        self.usage.wrote(self.write_stall.watch(cx, poll))
    }
}

impl AsyncRead for NetConn {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let room = buf.remaining();
        if room == 0 {
            return Poll::Ready(Ok(()));
        }
        let poll = if this.greeting.is_empty() {
            this.greeting.shrink_to_fit();
            this.socket.poll_read(cx, buf)
        } else {
            let count = room.min(this.greeting.len());
            buf.put_slice(this.greeting.drain(..count).as_slice());
            Poll::Ready(Ok(()))
        };
        if poll.is_ready() {
            this.ack_limit.note_read();
        }
        let poll = this.read_stall.watch(cx, poll);
        this.usage.read(poll, buf.remaining() == room)
    }
}

impl AsyncWrite for NetConn {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = self.socket.poll_write(cx, buf);
        self.after_write(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = self.socket.poll_write_vectored(cx, bufs);
        self.after_write(cx, poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_stream()
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.usage.end();
        self.socket.poll_shutdown(cx)
    }
}

impl std::fmt::Debug for NetConn {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("NetConn")
            .field("socket", &self.socket)
            .finish_non_exhaustive()
    }
}

#[cfg(unix)]
impl std::os::fd::AsFd for NetConn {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        match &self.socket {
            Socket::Tcp(socket) => socket.as_fd(),
            Socket::Udp(socket) => socket.as_fd(),
            Socket::Unix(socket) => socket.as_fd(),
        }
    }
}
