//! The queries that show whether a server is alive, of the right role, and not too far behind.

use std::io::ErrorKind;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::hosts::Server;
use super::lag::{self, Lsn, Primary, Progress, SECOND_LOOK_AFTER, Standbys};
use super::login::log_in;
use super::role::{Mismatch, Role};
use super::{PostgresConn, PostgresDriver, PostgresError, close};
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// What is known of the cluster, for `max_replica_lag`.
#[derive(Default)]
pub(super) struct Replication {
    standbys: Standbys,
    /// The server last seen as a primary.
    primary: Mutex<Option<Server>>,
}

/// Checks a new session, and closes it if it will not do.
pub(super) async fn admit(
    driver: &PostgresDriver,
    mut conn: PostgresConn,
) -> Result<PostgresConn, PostgresError> {
    if (driver.minds_role() || conn.is_pooled)
        && let Err(error) = check(driver, &mut conn).await
    {
        close::close(driver, conn).await;
        return Err(error);
    }
    Ok(conn)
}

/// Makes one round trip at least.
pub(super) async fn check(
    driver: &PostgresDriver,
    conn: &mut PostgresConn,
) -> Result<(), PostgresError> {
    conn.checked = Instant::now();
    if !driver.minds_role() {
        return match conn.batch_execute("").await.map_err(PostgresError::from) {
            // PgBouncer's console refuses an empty query, which is an answer too.
            Err(error) if error.report().is_some() && error.fault() == Fault::Request => Ok(()),
            result => result,
        };
    }
    let role =
        Role::read(&first_row(conn, Role::QUERY).await?).ok_or(PostgresError::UnknownRole)?;
    conn.is_standby = role.is_standby;
    if !role.is_standby && driver.max_replica_lag.is_some() {
        *driver.replication.primary.lock() = Some(conn.server.clone());
    }
    let wrong_role = |Mismatch { wanted, found }| PostgresError::WrongRole { wanted, found };
    driver.target.check(&role).map_err(wrong_role)?;
    match driver.max_replica_lag {
        Some(limit) if role.is_standby => check_lag(driver, conn, limit).await,
        _ => Ok(()),
    }
}

/// The cells as text, in which `NULL` is empty.
async fn first_row(client: &Client, query: &str) -> Result<Vec<String>, PostgresError> {
    let messages = client.simple_query(query).await?;
    let row = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => Some(row),
        _ => None,
    });
    let cells = row.into_iter().flat_map(|row| {
        (0..row.len()).map(|index| row.try_get(index).ok().flatten().unwrap_or("").to_owned())
    });
    Ok(cells.collect())
}

async fn check_lag(
    driver: &PostgresDriver,
    conn: &PostgresConn,
    limit: Duration,
) -> Result<(), PostgresError> {
    let is_within = |lag: Option<Duration>| lag.is_some_and(|lag| lag <= limit);
    if is_within(measure_lag(driver, conn, limit).await?) {
        return Ok(());
    }
    sleep(SECOND_LOOK_AFTER).await;
    match measure_lag(driver, conn, limit).await? {
        lag if is_within(lag) => Ok(()),
        lag => Err(PostgresError::Lagging { lag, limit }),
    }
}

async fn measure_lag(
    driver: &PostgresDriver,
    conn: &PostgresConn,
    limit: Duration,
) -> Result<Option<Duration>, PostgresError> {
    let query = driver.lag_query.as_deref().unwrap_or(Progress::QUERY);
    let row = first_row(conn, query)
        .await
        .map_err(|error| match error.fault() {
            Fault::Request => PostgresError::UnknownLag(Box::new(error)),
            _ => error,
        })?;
    if driver.lag_query.is_some() {
        return Ok(row.first().and_then(|cell| lag::read_seconds(cell)));
    }
    let Some(progress) = Progress::read(&row) else {
        return Ok(None);
    };
    let primary = || ask_primary(driver, &conn.server, progress.replayed);
    let (standbys, peer) = (&driver.replication.standbys, &conn.server.peer);
    Ok(standbys.lag(peer, progress, limit, primary).await)
}

/// Whether the primary has written past `replayed`. It asks the server last seen as the primary
/// and, unless that one still is, the connection string's other hosts.
async fn ask_primary(driver: &PostgresDriver, standby: &Server, replayed: Lsn) -> Primary {
    let known = driver.replication.primary.lock().clone();
    let is_other = |host: &&Address| {
        **host != standby.host && known.as_ref().is_none_or(|known| known.host != **host)
    };
    let others = driver
        .hosts
        .iter()
        .map(|host| host.address())
        .filter(is_other);
    let others: Vec<_> = others.cloned().map(Server::from).collect();
    let mut verdict = Primary::Unknown;
    for server in known.iter().chain(&others) {
        match end_of_log(driver, server).await {
            Ok(Some(end)) if end > replayed => return Primary::Ahead,
            Ok(Some(_)) => return Primary::NotAhead,
            // Silence could be a partition, but a refusal means that nothing is running there.
            Err(PostgresError::Io(error))
                if error.kind() == ErrorKind::ConnectionRefused
                    && known.as_ref() == Some(server) =>
            {
                verdict = Primary::NotAhead;
            }
            _ => {}
        }
    }
    verdict
}

async fn end_of_log(
    driver: &PostgresDriver,
    server: &Server,
) -> Result<Option<Lsn>, PostgresError> {
    let conn = log_in(driver, server, &AtomicBool::new(false)).await?;
    let row = first_row(&conn, lag::PRIMARY_END).await;
    close::close(driver, conn).await;
    Ok(row?.first().and_then(|cell| lag::read_lsn(cell)))
}
