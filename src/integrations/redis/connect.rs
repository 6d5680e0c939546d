//! Opens a socket to a server or a Sentinel, and logs in.

use std::error::Error;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisConnectionInfo, RedisError, RedisResult};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::oneshot;

use super::error;
use crate::driver::{Driver, NetDriver, Tls};
use crate::integrations::credentials::Fetch;
use crate::integrations::task::SocketTask;
use crate::integrations::transport::Transport;
use crate::values::address::Address;

/// A server always reads its clients' commands, so requests of any size can have this limit.
const ACK_LIMIT: Duration = Duration::from_secs(60);

pub(super) type BoxError = Box<dyn Error + Send + Sync>;
type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

#[derive(Debug, thiserror::Error)]
enum LoginError {
    #[error("the credentials callback failed: {0}")]
    Credentials(#[source] BoxError),
    #[error("the server hung up on the login (a proxy may allow only database 0 and resp2): {0}")]
    HungUp(#[source] RedisError),
}

impl From<LoginError> for RedisError {
    fn from(error: LoginError) -> Self {
        io::Error::other(error).into()
    }
}

/// How to reach one kind of peer.
#[derive(Clone)]
pub(super) struct Connector {
    pub(super) login: RedisConnectionInfo,
    pub(super) tls: Option<Tls>,
    pub(super) credentials: Option<Fetch>,
}

impl Connector {
    /// Gives the handle for commands, and the task without which it fails them.
    pub(super) async fn connect(
        &self,
        address: &Address,
        config: AsyncConnectionConfig,
    ) -> RedisResult<(MultiplexedConnection, SocketTask)> {
        let (conn, pump) = self.log_in(address, config, None).await?;
        Ok((conn, SocketTask(tokio::spawn(pump))))
    }

    /// Has the redis crate log in, and then takes the stream back from it.
    pub(super) async fn logged_in_stream(&self, address: &Address) -> RedisResult<Transport> {
        let (owner, returned) = oneshot::channel();
        drop(
            self.log_in(address, AsyncConnectionConfig::new(), Some(owner))
                .await?,
        );
        let stream = returned.await.map_err(io::Error::other)?;
        Ok(Box::new(WriteFirst::new(stream, None)))
    }

    async fn log_in(
        &self,
        address: &Address,
        config: AsyncConnectionConfig,
        owner: Option<oneshot::Sender<Transport>>,
    ) -> RedisResult<(MultiplexedConnection, Boxed<()>)> {
        let login = self.login(address).await?;
        let net = NetDriver::tcp().user_timeout(ACK_LIMIT);
        let net = net.dial(address).await?;
        let stream: Transport = match &self.tls {
            Some(tls) => Box::new(tls.handshake(address, net).await?),
            None => Box::new(net),
        };
        let stream = WriteFirst::new(stream, owner);
        let config = config.set_connection_timeout(None);
        let opened = MultiplexedConnection::new_with_config(&login, stream, config).await;
        let (conn, pump) = opened.map_err(|error| {
            let goes_beyond_auth = login.db() != 0 || login.protocol().supports_resp3();
            if goes_beyond_auth && error.is_connection_dropped() {
                LoginError::HungUp(error).into()
            } else {
                error::without_password(error)
            }
        })?;
        Ok((conn, Box::pin(pump)))
    }

    async fn login(&self, address: &Address) -> RedisResult<RedisConnectionInfo> {
        // The library's name would go out in a CLIENT command, on which proxies hang up.
        let mut login = self.login.clone().set_skip_set_lib_name();
        if let Some(fetch) = &self.credentials {
            let fresh = fetch(address.clone()).await;
            let fresh = fresh.map_err(LoginError::Credentials)?;
            login = login.set_password(fresh.password);
            if let Some(user) = fresh.user {
                login = login.set_username(user);
            }
        }
        Ok(login)
    }
}

/// A stream that is not read until it has been written to.
///
/// A server that is full sends its error unasked, and hangs up. Read before the first command,
/// that error would be the reply to nothing, and only a lost connection would be reported.
struct WriteFirst {
    stream: Transport,
    has_written: bool,
    /// Gets the stream when this is dropped.
    owner: Option<oneshot::Sender<Transport>>,
}

impl WriteFirst {
    fn new(stream: Transport, owner: Option<oneshot::Sender<Transport>>) -> Self {
        Self {
            stream,
            has_written: false,
            owner,
        }
    }
}

impl Drop for WriteFirst {
    fn drop(&mut self) {
        if let Some(owner) = self.owner.take() {
            let stream = std::mem::replace(&mut self.stream, Box::new(tokio::io::empty()));
            // It fails only if the dial was cancelled.
            let _ = owner.send(stream);
        }
    }
}

impl AsyncRead for WriteFirst {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.has_written {
            Pin::new(&mut self.stream).poll_read(cx, buf)
        } else {
            Poll::Pending
        }
    }
}

impl AsyncWrite for WriteFirst {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let result = ready!(Pin::new(&mut self.stream).poll_write(cx, buf));
        if std::mem::replace(&mut self.has_written, true) {
            return Poll::Ready(result);
        }
        // One task both reads and writes, so this wakes the read that was held back.
        cx.waker().wake_by_ref();
        // If the peer has hung up already, the read will tell why.
        Poll::Ready(result.or(Ok(buf.len())))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
