//! Ending a session, and any statement that it still runs.
//!
//! A server notices a close only when it next writes, and holds its locks until then, so a
//! running statement is cancelled. The session stays open meanwhile, since a pooler forgets a
//! session's key when it closes. A request to cancel that arrives before its statement has begun
//! is ignored, so it is repeated until the session has ended.
//!
//! A statement that has given rows was not necessarily given up: it may be an `INSERT` whose
//! borrower wanted only the first of them. So it gets time to finish first.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::io_task::IoTask;
use super::ssl::Ssl;
use super::{PostgresConn, PostgresDriver};
use crate::driver::{Driver, NetDriver};
use crate::values::address::Address;

/// Its length, then the code 1234 5678. The session's key follows.
const CANCEL_REQUEST: [u8; 8] = [0, 0, 0, 16, 0x04, 0xd2, 0x16, 0x2e];
/// The pause before a request to cancel is first repeated. It doubles each time.
const FIRST_REPEAT: Duration = Duration::from_millis(100);
/// The most time spent on one session, which is PgBouncer's default `cancel_wait_timeout`.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a statement whose rows are no longer read is left to run.
const TIME_TO_FINISH: Duration = Duration::from_secs(5);

pub(super) async fn close(driver: &PostgresDriver, conn: PostgresConn) {
    let PostgresConn { client, mut io, .. } = conn;
    let key = io.inspect(|session| session.cancel_key().filter(|_| session.is_working()));
    let is_partly_answered = io.session().is_partly_answered();
    drop(client);
    let Some(key) = key.flatten() else {
        return io.ended().await;
    };
    let request = CancelRequest {
        net: driver.net.clone(),
        ssl: driver.ssl.clone(),
        peer: conn.server.peer,
        needs_tls: conn.encrypted,
        key,
    };
    let ending = async move {
        if is_partly_answered && timeout(TIME_TO_FINISH, io.ended()).await.is_ok() {
            return;
        }
        let _ = timeout(CANCEL_TIMEOUT, request.repeat_until_ended(io)).await;
    };
    if conn.is_pooled || is_partly_answered {
        // These must outlive the pool's own limit on a close. PgBouncer 1.18 crashes if the socket
        // of a request that it has yet to pass on is closed.
        let _ = tokio::spawn(ending).await;
    } else {
        ending.await;
    }
}

struct CancelRequest {
    net: NetDriver,
    ssl: Ssl,
    peer: Address,
    needs_tls: bool,
    key: [u8; 8],
}

impl CancelRequest {
    async fn repeat_until_ended(self, mut io: IoTask) {
        let mut pause = FIRST_REPEAT;
        loop {
            if let Err(error) = self.send().await {
                return tracing::debug!(%error, "cannot cancel an abandoned statement");
            }
            if timeout(pause, io.ended()).await.is_ok() {
                return;
            }
            pause *= 2;
        }
    }

    /// Returns once the server has closed the socket, which is its only answer.
    async fn send(&self) -> io::Result<()> {
        let net = self.net.dial(&self.peer).await?;
        let channel = self.ssl.negotiate(&self.peer, net, self.needs_tls).await?;
        if self.needs_tls && !channel.is_encrypted {
            return Err(io::Error::other("the server no longer offers TLS"));
        }
        let mut stream = channel.transport;
        stream
            .write_all(&[CANCEL_REQUEST, self.key].concat())
            .await?;
        stream.flush().await?;
        // Under TLS the close may come as an error.
        let _ = stream.read_u8().await;
        Ok(())
    }
}
