//! From a server's address to a session that has logged in.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::time::Instant;
use tokio_postgres::Config;
use tokio_postgres::config::{self, SslNegotiation};

use super::io_task::IoTask;
use super::require_auth::Forbidden;
use super::session::Session;
use super::ssl::{self, Channel, SslMode};
use super::statements::StatementCache;
use super::stream::{NoHandshake, ObservedStream};
use super::{PostgresConn, PostgresDriver, PostgresError};
use crate::driver::Driver;
use crate::driver::net::error::unsuitable;
use crate::integrations::primary::Server;
use crate::integrations::sql::check::Standing;
use crate::support::sync::Mutex;
use crate::values::address::Address;

/// Logs in, with TLS or without in the order that `sslmode` gives. It sets `is_reached` once
/// the server has accepted a socket.
pub(super) async fn log_in(
    driver: &PostgresDriver,
    server: &Server,
    is_reached: &AtomicBool,
) -> Result<PostgresConn, PostgresError> {
    let login = with_password(driver, &server.host).await?;
    let open = async |wants_tls| {
        let net = driver.net.dial(&server.peer).await?;
        is_reached.store(true, Relaxed);
        driver.ssl.negotiate(&server.peer, net, wants_tls).await
    };
    // libpq never uses TLS on a Unix socket.
    let mode = server
        .peer
        .path()
        .map_or(driver.ssl.mode, |_| SslMode::Disable);
    let channel = match open(mode >= SslMode::Prefer).await {
        Err(error) if mode == SslMode::Prefer && ssl::fails_in_libpq_too(&error) => {
            let host = server.host.as_str();
            tracing::warn!(host, %error, "going on without TLS, as sslmode=prefer allows");
            open(false).await
        }
        opened => opened,
    }
    .map_err(PostgresError::Io)?;

    let was_encrypted = channel.is_encrypted;
    let has_other_way = mode == SslMode::Allow || (mode == SslMode::Prefer && was_encrypted);
    let refusal = match start_session(driver, server, channel, login.clone()).await {
        // pg_hba.conf may admit us the other way.
        Err(error) if has_other_way && is_not_admitted(&error) => error,
        result => return result,
    };
    let channel = match open(!was_encrypted).await {
        Ok(channel) => channel,
        // It says what to change.
        Err(error) if ssl::is_permanent(&error) => return Err(PostgresError::Io(error)),
        Err(_) => return Err(refusal),
    };
    match start_session(driver, server, channel, login).await {
        Err(error) if is_not_admitted(&error) => Err(refusal),
        result => result,
    }
}

fn is_not_admitted(error: &PostgresError) -> bool {
    error
        .report()
        .is_some_and(|report| report.is_not_admitted())
}

fn forbidden_method(error: &tokio_postgres::Error) -> Option<Forbidden> {
    let cause = error.source()?.downcast_ref::<io::Error>()?;
    cause.get_ref()?.downcast_ref().copied()
}

async fn with_password(driver: &PostgresDriver, host: &Address) -> Result<Config, PostgresError> {
    let mut login = driver.login.clone();
    if let Some(fetch) = &driver.credentials {
        let fresh = fetch(host.clone())
            .await
            .map_err(PostgresError::Credentials)?;
        login.password(fresh.password);
        if let Some(user) = fresh.user {
            login.user(user);
        }
    } else if login.get_password().is_none() {
        let user = driver.login.get_user().unwrap_or_default();
        let database = driver.login.get_dbname().unwrap_or(user);
        if let Some(password) = driver.passfile.password(host, database, user) {
            login.password(password);
        }
    }
    Ok(login)
}

async fn start_session(
    driver: &PostgresDriver,
    server: &Server,
    channel: Channel,
    mut login: Config,
) -> Result<PostgresConn, PostgresError> {
    // Either way tokio-postgres then sends no SSLRequest of its own.
    if channel.is_encrypted {
        login.ssl_mode(config::SslMode::Require);
        login.ssl_negotiation(SslNegotiation::Direct);
    } else {
        login.ssl_mode(config::SslMode::Disable);
    }
    let session = Arc::<Mutex<Session>>::default();
    let stream = ObservedStream::new(
        driver,
        channel.transport,
        session.clone(),
        channel.end_point,
    );
    let connected = login.connect_raw(stream, NoHandshake).await;
    let (client, connection) = connected.map_err(|error| match forbidden_method(&error) {
        Some(method) => PostgresError::Io(unsuitable(&server.peer, method)),
        None => error.into(),
    })?;
    session.lock().start();
    let cancel_key = session.lock().cancel_key();
    Ok(PostgresConn {
        client,
        io: IoTask::start(connection, session),
        statements: StatementCache::new(driver.max_cached_statements),
        server: server.clone(),
        encrypted: channel.is_encrypted,
        is_pooled: driver.poolers.recognise(&server.peer, cancel_key),
        standing: Standing::default(),
        reset_script: None,
        checked: Instant::now(),
    })
}
