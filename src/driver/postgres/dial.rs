//! From an address to a session that has logged in.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;
use tokio_postgres::Config;
use tokio_postgres::config::{self, SslNegotiation};
use tokio_postgres::error::SqlState;

use super::binding::server_end_point;
use super::conn::StatementCache;
use super::pump::Pump;
use super::ssl::{ALPN, SslMode};
use super::wire::{Handshaken, Wire};
use super::{PostgresConn, PostgresDriver, PostgresError};
use crate::address::Address;
use crate::driver::net::error::unsuitable;
use crate::driver::{DialStep, Driver, NetConn};
use crate::sync::Mutex;

/// Its length, then the code 1234 5679.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

impl PostgresDriver {
    /// Logs in, with TLS or without in the order that `sslmode` gives.
    pub(super) async fn connect(&self, address: &Address) -> Result<PostgresConn, PostgresError> {
        let login = self.login(address).await?;
        // libpq never uses TLS on a Unix socket.
        let mode = address.path().map_or(self.ssl.mode, |_| SslMode::Disable);
        let (wire, peer) = match self.open(address, mode >= SslMode::Prefer).await {
            Err(error)
                if mode == SslMode::Prefer && DialStep::of(&error) == Some(DialStep::Handshake) =>
            {
                self.open(address, false).await
            }
            opened => opened,
        }
        .map_err(PostgresError::Io)?;

        let was_encrypted = wire.encrypted;
        let has_other_way = mode == SslMode::Allow || (mode == SslMode::Prefer && was_encrypted);
        let refusal = match self.log_in(wire, peer, login.clone()).await {
            // pg_hba.conf may admit us the other way.
            Err(error) if has_other_way && is_not_admitted(&error) => error,
            result => return result,
        };
        let Ok((wire, peer)) = self.open(address, !was_encrypted).await else {
            return Err(refusal);
        };
        match self.log_in(wire, peer, login).await {
            Err(error) if is_not_admitted(&error) => Err(refusal),
            result => result,
        }
    }

    async fn login(&self, address: &Address) -> Result<Config, PostgresError> {
        let mut login = self.login.clone();
        if let Some(fetch) = &self.credentials {
            let fresh = fetch(address.clone())
                .await
                .map_err(PostgresError::Credentials)?;
            login.password(fresh.password);
            if let Some(user) = fresh.user {
                login.user(user);
            }
        } else if login.get_password().is_none() {
            let user = self.login.get_user().unwrap_or_default();
            let database = self.login.get_dbname().unwrap_or(user);
            if let Some(password) = self.passfile.password(address, database, user) {
                login.password(password);
            }
        }
        Ok(login)
    }

    /// Opens a stream, and says which of the name's addresses it reached.
    async fn open(&self, address: &Address, wants_tls: bool) -> io::Result<(Wire, Address)> {
        let mut net = self.net.dial(address).await?;
        let peer = match (net.peer_addr(), address.server_name()) {
            (Some(peer), Some(name)) => Address::from(peer).with_server_name(name),
            _ => address.clone(),
        };
        let Some(tls) = self.ssl.tls.as_ref().filter(|_| wants_tls) else {
            return Ok((Wire::new(Box::new(net)), peer));
        };
        let failed = |cause| DialStep::Handshake.failed(address, cause);
        if !self.ssl.direct && !agrees_to_tls(&mut net).await.map_err(failed)? {
            if self.ssl.mode >= SslMode::Require {
                return Err(unsuitable(
                    address,
                    "the server has no TLS, which sslmode requires",
                ));
            }
            return Ok((Wire::new(Box::new(net)), peer));
        }
        let stream = tls.handshake(address, net).await?;
        if self.ssl.direct && stream.alpn() != Some(ALPN.as_bytes()) {
            let why = "sslnegotiation=direct needs a server that agrees to the ALPN \"postgresql\"";
            return Err(unsuitable(address, why));
        }
        let certificate = stream.session().peer_certificates().and_then(<[_]>::first);
        let end_point = certificate.and_then(|certificate| server_end_point(certificate));
        let mut wire = Wire::new(Box::new(stream));
        (wire.encrypted, wire.end_point) = (true, end_point);
        Ok((wire, peer))
    }

    async fn log_in(
        &self,
        wire: Wire,
        peer: Address,
        mut login: Config,
    ) -> Result<PostgresConn, PostgresError> {
        let (ledger, encrypted) = (wire.ledger.clone(), wire.encrypted);
        // Either way tokio-postgres then sends no SSLRequest of its own.
        if encrypted {
            login.ssl_mode(config::SslMode::Require);
            login.ssl_negotiation(SslNegotiation::Direct);
        } else {
            login.ssl_mode(config::SslMode::Disable);
        }
        let (client, connection) = login.connect_raw(wire, Handshaken).await?;
        ledger.lock().start();
        Ok(PostgresConn {
            client,
            pump: Pump::start(connection, ledger),
            statements: Mutex::new(StatementCache::new(self.max_cached_statements)),
            peer,
            encrypted,
            is_standby: false,
            checked: Instant::now(),
        })
    }

    pub(super) async fn hang_up(&self, conn: PostgresConn) {
        let is_working = conn.pump.inspect(|ledger| ledger.is_working());
        let token = conn.client.cancel_token();
        drop(conn.client);
        if is_working != Some(true) {
            return conn.pump.finish().await;
        }
        drop(conn.pump);
        // A server notices a close only when it next writes, and holds its locks until then.
        if let Ok((wire, _)) = self.open(&conn.peer, conn.encrypted).await
            && wire.encrypted == conn.encrypted
            && let Err(error) = token.cancel_query_raw(wire, Handshaken).await
        {
            tracing::debug!(?error, "cannot cancel an abandoned statement");
        }
    }
}

fn is_not_admitted(error: &PostgresError) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
}

async fn agrees_to_tls(net: &mut NetConn) -> io::Result<bool> {
    net.write_all(&SSL_REQUEST).await?;
    // Exactly one byte, so that nothing sent in the clear can pass for part of the session.
    match net.read_u8().await? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => {
            let why = "the server answered the request for TLS with neither yes nor no";
            Err(io::Error::new(io::ErrorKind::InvalidData, why))
        }
    }
}
