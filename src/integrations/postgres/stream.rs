//! The stream that tokio-postgres is given: already encrypted, and watched by a [`Session`].

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use super::PostgresDriver;
use super::require_auth::LoginWatch;
use super::session::Session;
use crate::integrations::transport::Transport;
use crate::support::sync::Mutex;

/// Well below the size at which tokio-postgres stops taking requests from its queue until it
/// has written, so that deferring a write hides none from the session.
const MOST_DEFERRED: usize = 1024;

pub(super) struct ObservedStream {
    transport: Transport,
    session: Arc<Mutex<Session>>,
    /// Bytes that the session has seen and the transport has yet to take.
    unwritten: usize,
    end_point: Option<Vec<u8>>,
    startup: Startup,
    /// Set under `require_auth`, until the login is accepted.
    login_watch: Option<LoginWatch>,
}

/// Adds parameters to the start-up packet, in which tokio-postgres has no place for them.
enum Startup {
    /// Names and values, each ended by a NUL.
    ToAdd(Vec<u8>),
    Writing {
        rest: Vec<u8>,
        replaced: usize,
    },
    Done,
}

impl ObservedStream {
    pub(super) fn new(
        driver: &PostgresDriver,
        transport: Transport,
        session: Arc<Mutex<Session>>,
        end_point: Option<Vec<u8>>,
    ) -> Self {
        Self {
            transport,
            session,
            unwritten: 0,
            end_point,
            startup: match &driver.startup_parameters[..] {
                [] => Startup::Done,
                parameters => Startup::ToAdd(parameters.to_vec()),
            },
            login_watch: driver.allowed_methods.map(LoginWatch::new),
        }
    }

    /// Writes the longer packet in place of `packet`, which is its length, the protocol's
    /// version, the parameters and a NUL.
    #[cold]
    fn poll_write_startup(
        &mut self,
        cx: &mut Context<'_>,
        packet: &[u8],
    ) -> Poll<io::Result<usize>> {
        if let (Startup::ToAdd(added), [_, _, _, _, given @ .., 0]) = (&self.startup, packet) {
            let length = u32::try_from(packet.len() + added.len()).map_err(io::Error::other)?;
            self.startup = Startup::Writing {
                rest: [&length.to_be_bytes(), given, added, &[0]].concat(),
                replaced: packet.len(),
            };
        }
        let Startup::Writing { rest, replaced } = &mut self.startup else {
            return Poll::Ready(Err(io::Error::other("the start-up packet is malformed")));
        };
        while !rest.is_empty() {
            match std::task::ready!(Pin::new(&mut self.transport).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(rest.drain(..written)),
            }
        }
        let replaced = *replaced;
        self.startup = Startup::Done;
        Poll::Ready(Ok(replaced))
    }
}

impl AsyncRead for ObservedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let poll = Pin::new(&mut self.transport).poll_read(cx, buf)?;
        if let Some(watch) = &mut self.login_watch
            && (watch.received(&buf.filled()[before..])).map_err(io::Error::other)?
        {
            self.login_watch = None;
        }
        let mut session = self.session.lock();
        match poll {
            Poll::Ready(()) => session.received(&buf.filled()[before..], Instant::now()),
            Poll::Pending => session.found_nothing(Instant::now),
        }
        poll.map(Ok)
    }
}

impl AsyncWrite for ObservedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = &mut *self;
        if !matches!(this.startup, Startup::Done) {
            return this.poll_write_startup(cx, buf);
        }
        // A request counts from when it is offered; what is not taken is offered again.
        if let Some(new) = buf.get(this.unwritten..) {
            let mut session = this.session.lock();
            session.sending(new, Instant::now());
            this.unwritten = buf.len();
            if session.may_defer() && buf.len() <= MOST_DEFERRED {
                drop(session);
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        let written = std::task::ready!(Pin::new(&mut this.transport).poll_write(cx, buf))?;
        this.unwritten = this.unwritten.saturating_sub(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}

impl TlsStream for ObservedStream {
    fn channel_binding(&self) -> ChannelBinding {
        let end_point = self.end_point.clone();
        end_point.map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}

/// Stands in for a handshake that has been made, so that its channel binding is used.
pub(super) struct NoHandshake;

impl TlsConnect<ObservedStream> for NoHandshake {
    type Stream = ObservedStream;
    type Error = Infallible;
    type Future = Ready<Result<ObservedStream, Infallible>>;

    fn connect(self, stream: ObservedStream) -> Self::Future {
        ready(Ok(stream))
    }
}
