//! Whether a server has the role that is wanted, and is not too far behind.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;

use super::error::{Finding, Meaning};
use super::sqlx::{self, Connection};
use super::{SqlxConn, SqlxDatabase, SqlxDriver};
use crate::integrations::primary::{Server, Term};
use crate::integrations::sql::check::{self, Cluster, Unfit};
use crate::integrations::sql::client::{Client, Failure, Queries, Requirements};
use crate::integrations::sql::memory;
use crate::integrations::sql::role::{Mismatch, Target};
use crate::support::sync::Mutex;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// How long after a host turns read-only its name may still move to the new primary.
const NAME_MAY_MOVE_FOR: Duration = Duration::from_secs(60);

/// The servers that a pool may use. On MySQL, a replica is a server that is `read_only`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// Only a server that takes writes, and only one of each cluster.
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

/// What a driver asks of its servers, and what it remembers of them.
pub(super) struct Roles<DB: SqlxDatabase> {
    pub(super) wanted: Requirements,
    pub(super) cluster: Cluster<DB::Connection>,
    /// Counts the hints that a role has changed. Each makes every connection ask again.
    hints: AtomicU64,
    writability: Mutex<HashMap<Address, Writability>>,
}

#[derive(Clone, Copy, Default)]
enum Writability {
    #[default]
    Never,
    Present,
    LostAt(Instant),
}

impl<DB: SqlxDatabase> Roles<DB> {
    pub(super) fn new(target: Target) -> Self {
        Self {
            wanted: Requirements::new(target),
            cluster: Cluster::default(),
            hints: AtomicU64::new(0),
            writability: Mutex::default(),
        }
    }

    pub(super) fn hints(&self) -> u64 {
        self.hints.load(Relaxed)
    }

    pub(super) fn note_hint(&self) {
        self.hints.fetch_add(1, Relaxed);
    }

    /// Notes what a check found, and tells whether the host has lately stopped taking writes.
    pub(super) fn note_writability(&self, conn: &SqlxConn<DB>) -> bool {
        let mut hosts = self.writability.lock();
        let known = memory::entry(&mut hosts, &conn.address);
        *known = match *known {
            _ if !conn.standing.is_read_only() => Writability::Present,
            Writability::Present => Writability::LostAt(Instant::now()),
            unchanged => unchanged,
        };
        matches!(known, Writability::LostAt(at) if at.elapsed() < NAME_MAY_MOVE_FOR)
    }
}

/// Asks a connection's server for its role, and fails if it will not do.
pub(super) async fn check_standing<DB: SqlxDatabase>(
    driver: &SqlxDriver<DB>,
    conn: &mut SqlxConn<DB>,
) -> sqlx::Result<()> {
    let (server, before) = (Server::from(conn.address.clone()), conn.standing.clone());
    conn.hints = driver.roles.hints();
    let standing = check::check(driver, conn.raw(), &server, &before).await;
    conn.standing = standing.map_err(error_of)?;
    conn.checked_at = Some(Instant::now());
    Ok(())
}

/// The same for a connection that has been used, which also fails if its host has been demoted.
pub(super) async fn check<DB: SqlxDatabase>(
    driver: &SqlxDriver<DB>,
    conn: &mut SqlxConn<DB>,
) -> sqlx::Result<()> {
    let was_writable = conn.standing.is_writable();
    check_standing(driver, conn).await?;

    // Even if any role will do, a new dial may reach the new primary under the same name. The
    // driver cannot see the writes that a transaction is refused, so it keeps trying for a while.
    let has_turned = driver.roles.note_writability(conn);
    let is_demoted = conn.standing.is_read_only() && (was_writable || has_turned);
    if is_demoted && driver.roles.wanted.target.expects_writes() {
        return Err(Finding::unfit("the server has become read-only"));
    }
    Ok(())
}

/// A ping is the first thing that a primary which has hung leaves unanswered, so its term is told.
pub(super) async fn ping<DB: SqlxDatabase>(conn: &mut SqlxConn<DB>) -> sqlx::Result<()> {
    let question = conn.standing.term().map(Term::ask);
    conn.raw().ping().await?;
    if let Some(question) = question {
        question.answered();
    }
    Ok(())
}

pub(super) fn error_of(unfit: Unfit<sqlx::Error>) -> sqlx::Error {
    match unfit {
        Unfit::Failed(error) => error,
        Unfit::UnknownRole => Finding::unfit("the server did not say what its role is"),
        Unfit::WrongRole(Mismatch { wanted, found }) => {
            Finding::unfit(format_args!("the server is {found}, not {wanted}"))
        }
        Unfit::SecondPrimary(refusal) => Finding::unfit(refusal),
        Unfit::Lagging { limit, .. } => Finding::unfit(format_args!(
            "the standby may be more than {limit:?} behind (max_replica_lag)"
        )),
        Unfit::UnknownLag(_) => Finding::unfit(
            "the standby cannot say how far behind it is, which max_replica_lag needs",
        ),
    }
}

impl<DB: SqlxDatabase> Client for SqlxDriver<DB> {
    type Session = DB::Connection;
    type Error = sqlx::Error;

    const QUERIES: Queries = DB::QUERIES;

    fn requirements(&self) -> &Requirements {
        &self.roles.wanted
    }

    fn cluster(&self) -> &Cluster<DB::Connection> {
        &self.roles.cluster
    }

    fn listed_hosts(&self) -> Vec<Address> {
        self.addresses.clone()
    }

    async fn open(&self, server: &Server) -> sqlx::Result<DB::Connection> {
        self.connect_unpooled(&server.peer).await
    }

    async fn end(&self, conn: DB::Connection) {
        // The connection is gone either way.
        let _ = conn.close().await;
    }

    async fn first_row(conn: &mut DB::Connection, sql: &str) -> sqlx::Result<Vec<String>> {
        DB::first_row(conn, sql).await
    }

    fn failure(error: &sqlx::Error) -> Failure {
        let meaning = Meaning::of::<DB>(error);
        match error {
            _ if meaning.is_full => Failure::Full,
            sqlx::Error::Io(error) if error.kind() == ErrorKind::ConnectionRefused => {
                Failure::NotListening
            }
            sqlx::Error::Database(_) if meaning.fault == Fault::Request => Failure::Refused,
            _ => Failure::Other,
        }
    }
}
