//! Whether a server has the role that is wanted, and is not too far behind.

use std::io::ErrorKind;
use std::time::Duration;

use tokio::time::sleep;

use super::error::{Finding, unless_refused};
use super::sqlx::{self, Connection};
use super::{SqlxDatabase, SqlxDriver};
use crate::integrations::sql::lag::{self, Lsn, Primary, Progress, Standbys};
use crate::integrations::sql::role::{Mismatch, Target};
use crate::values::address::Address;

/// The servers that a pool may use. On MySQL, a replica is a server that is `read_only`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// Only a server that takes writes.
    Primary,
    /// Only replicas.
    Replica,
    /// Replicas, or the primary while there is none.
    PreferReplica,
}

impl Role {
    pub(super) fn target(self) -> Target {
        match self {
            Self::Primary => Target::ReadWrite,
            Self::Replica => Target::Standby,
            Self::PreferReplica => Target::PreferStandby,
        }
    }
}

/// What a driver asks of its servers, and what it remembers of their lag.
pub(super) struct Requirements {
    pub(super) target: Target,
    /// Only PostgreSQL's driver sets it.
    pub(super) max_lag: Option<Duration>,
    standbys: Standbys,
}

impl Requirements {
    pub(super) fn new(target: Target) -> Self {
        Self {
            target,
            max_lag: None,
            standbys: Standbys::default(),
        }
    }
}

/// What a server was at its last check.
#[derive(Clone, Copy, Default)]
pub(super) struct Standing {
    pub(super) is_replica: bool,
    is_writable: bool,
}

/// Asks a server for its role. `before` is what this connection was last told.
pub(super) async fn check<DB: SqlxDatabase>(
    driver: &SqlxDriver<DB>,
    conn: &mut DB::Connection,
    address: &Address,
    before: Standing,
) -> sqlx::Result<Standing> {
    let Requirements {
        target, max_lag, ..
    } = driver.roles;
    let role = match unless_refused::<DB, _>(DB::role(conn).await)?.flatten() {
        Some(role) => role,
        None if target == Target::Any && max_lag.is_none() => return Ok(before),
        None => return Err(Finding::unfit("the server did not say what its role is")),
    };
    target.check(&role).map_err(|Mismatch { wanted, found }| {
        Finding::unfit(format_args!("the server is {found}, not {wanted}"))
    })?;
    let is_writable = Target::ReadWrite.check(&role).is_ok();
    // Even if any role will do, the host's name may lead to the new primary by now.
    if before.is_writable && !is_writable && target.expects_writes() {
        return Err(Finding::unfit("the server has become read-only"));
    }
    if let Some(limit) = max_lag.filter(|_| role.is_standby) {
        let is_late = |lag: Option<Duration>| lag.is_none_or(|lag| lag > limit);
        if is_late(measure_lag(driver, conn, address, limit).await?) {
            sleep(lag::SECOND_LOOK_AFTER).await;
            if is_late(measure_lag(driver, conn, address, limit).await?) {
                let why =
                    format!("the standby may be more than {limit:?} behind (max_replica_lag)");
                return Err(Finding::unfit(why));
            }
        }
    }
    Ok(Standing {
        is_replica: role.is_standby,
        is_writable,
    })
}

async fn measure_lag<DB: SqlxDatabase>(
    driver: &SqlxDriver<DB>,
    conn: &mut DB::Connection,
    address: &Address,
    limit: Duration,
) -> sqlx::Result<Option<Duration>> {
    let row = unless_refused::<DB, _>(DB::first_row(conn, Progress::QUERY).await)?;
    let Some(progress) = row.and_then(|row| Progress::read(&row)) else {
        let why = "the standby cannot say how far behind it is, which max_replica_lag needs";
        return Err(Finding::unfit(why));
    };
    let primary = || find_primary(driver, address, progress.replayed);
    let standbys = &driver.roles.standbys;
    Ok(standbys.lag(address, progress, limit, primary).await)
}

/// Looks for a primary among the URL's other hosts, and tells whether it is past `replayed`.
/// It is taken to be down if some host refuses connections and all the rest are standbys.
async fn find_primary<DB: SqlxDatabase>(
    driver: &SqlxDriver<DB>,
    standby: &Address,
    replayed: Lsn,
) -> Primary {
    let (mut is_any_down, mut is_any_unknown) = (false, false);
    for address in driver.addresses.iter().filter(|other| *other != standby) {
        let asking = async {
            let mut conn = driver.connect_unpooled(address).await?;
            let row = DB::first_row(&mut conn, lag::PRIMARY_END).await?;
            conn.close().await.map(|()| row)
        };
        match asking.await.map(|row| lag::read_lsn(&row.concat())) {
            Ok(Some(end)) if end > replayed => return Primary::Ahead,
            Ok(Some(_)) => return Primary::NotAhead,
            Ok(None) => {}
            Err(sqlx::Error::Io(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                is_any_down = true;
            }
            Err(_) => is_any_unknown = true,
        }
    }
    match is_any_down && !is_any_unknown {
        true => Primary::NotAhead,
        false => Primary::Unknown,
    }
}
