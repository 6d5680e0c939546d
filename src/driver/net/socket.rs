//! The three kinds of socket behind one set of calls.

use std::io::{self, IoSlice, Read};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UdpSocket};

#[derive(Debug)]
pub(crate) enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
    #[cfg(unix)]
    Unix(tokio::net::UnixStream),
}

impl Socket {
    /// The socket itself. Tokio's view of it lags until its reactor next runs.
    fn raw(&self) -> SockRef<'_> {
        match self {
            Self::Tcp(socket) => socket.into(),
            Self::Udp(socket) => socket.into(),
            #[cfg(unix)]
            Self::Unix(socket) => socket.into(),
        }
    }

    pub(super) fn is_stream(&self) -> bool {
        !matches!(self, Self::Udp(_))
    }

    /// Whether a read would end at once, with bytes or with the end of the stream.
    pub(crate) fn has_input(&self) -> io::Result<bool> {
        match self.raw().peek(&mut [MaybeUninit::uninit()]) {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Sets `TCP_USER_TIMEOUT`, where there is such a thing.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub(super) fn set_user_timeout(&self, timeout: Option<Duration>) {
        #[cfg(target_os = "linux")]
        if let Self::Tcp(_) = self {
            // If it fails, the system's own limit still holds.
            let _ = self.raw().set_tcp_user_timeout(timeout);
        }
    }

    pub(super) fn local_addr(&self) -> Option<SocketAddr> {
        self.raw().local_addr().ok()?.as_socket()
    }

    pub(super) fn peer_addr(&self) -> Option<SocketAddr> {
        self.raw().peer_addr().ok()?.as_socket()
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self {
            Self::Tcp(socket) => Pin::new(socket).poll_read(cx, buf),
            Self::Udp(socket) => socket.poll_recv(cx, buf),
            #[cfg(unix)]
            Self::Unix(socket) => Pin::new(socket).poll_read(cx, buf),
        }
    }

    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        match self {
            Self::Tcp(socket) => Pin::new(socket).poll_write(cx, buf),
            Self::Udp(socket) => socket.poll_send(cx, buf),
            #[cfg(unix)]
            Self::Unix(socket) => Pin::new(socket).poll_write(cx, buf),
        }
    }

    pub(super) fn poll_write_vectored(
        &mut self,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match self {
            Self::Tcp(socket) => Pin::new(socket).poll_write_vectored(cx, bufs),
            Self::Udp(socket) => {
                let datagram: Vec<u8> = bufs.iter().flat_map(|buf| buf.iter().copied()).collect();
                socket.poll_send(cx, &datagram)
            }
            #[cfg(unix)]
            Self::Unix(socket) => Pin::new(socket).poll_write_vectored(cx, bufs),
        }
    }

    pub(super) fn poll_shutdown(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Tcp(socket) => Pin::new(socket).poll_shutdown(cx),
            Self::Udp(_) => Poll::Ready(Ok(())),
            #[cfg(unix)]
            Self::Unix(socket) => Pin::new(socket).poll_shutdown(cx),
        }
    }
}

/// Reads what the kernel holds now, and never waits.
impl Read for &Socket {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        (&*self.raw()).read(buf)
    }
}
