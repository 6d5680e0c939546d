//! The queries that show whether a server is alive, of the right role, and not too far behind.

use std::io::ErrorKind;
use std::sync::atomic::AtomicBool;

use tokio::time::Instant;
use tokio_postgres::SimpleQueryMessage;

use super::login::log_in;
use super::{PostgresConn, PostgresDriver, PostgresError, addresses, close, forget_exchanges};
use crate::driver::Replicated;
use crate::integrations::primary::{SecondPrimary, Server};
use crate::integrations::sql::check::{self, Cluster, Unfit};
use crate::integrations::sql::client::{Client, Failure, Queries, Requirements};
use crate::integrations::sql::role::{Mismatch, Role};
use crate::integrations::sql::{lineage, standby};
use crate::values::address::Address;
use crate::values::fault::Fault;
use crate::values::position::Position;

/// Checks a new session, and closes it if it will not do.
pub(super) async fn admit(
    driver: &PostgresDriver,
    mut conn: PostgresConn,
) -> Result<PostgresConn, PostgresError> {
    if (driver.wanted.depend_on_role() || conn.is_pooled)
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
    if !driver.wanted.depend_on_role() {
        return match conn.batch_execute("").await.map_err(PostgresError::from) {
            // PgBouncer's console refuses an empty query, which is an answer too.
            Err(error) if error.report().is_some() && error.fault() == Fault::Request => Ok(()),
            result => result,
        };
    }
    let (server, before) = (conn.server.clone(), conn.standing.clone());
    let standing = check::check(driver, conn, &server, &before).await;
    conn.standing = standing.map_err(error_of)?;
    let is_newly_admitted = before.term().is_none() || before.is_outdated();
    if is_newly_admitted && let Some(term) = conn.standing.term_of_session(conn.is_pooled) {
        term.add_socket(conn.io.abort_handle());
    }
    Ok(())
}

fn error_of(unfit: Unfit<PostgresError>) -> PostgresError {
    match unfit {
        Unfit::Failed(error) => error,
        Unfit::UnknownRole => PostgresError::UnknownRole,
        Unfit::WrongRole(Mismatch { wanted, found }) => PostgresError::WrongRole { wanted, found },
        Unfit::SecondPrimary(SecondPrimary { current }) => PostgresError::SecondPrimary { current },
        Unfit::Lagging { lag, limit } => PostgresError::Lagging { lag, limit },
        Unfit::UnknownLag(error) => PostgresError::UnknownLag(Box::new(error)),
    }
}

impl Replicated for PostgresDriver {
    async fn position(&self, conn: &mut PostgresConn) -> Result<Position, PostgresError> {
        standby::written::<Self>(conn).await.map_err(error_of)
    }

    async fn has_reached(
        &self,
        conn: &mut PostgresConn,
        position: Position,
    ) -> Result<bool, PostgresError> {
        if !conn.standing.has_reached(position) {
            let (server, is_standby) = (conn.server.clone(), conn.standing.is_standby());
            // Boxed, so that the future of every other borrow stays small.
            let asking = Box::pin(standby::reached(self, conn, &server, is_standby, position));
            conn.standing.reached = Some(asking.await.map_err(error_of)?);
            forget_exchanges(conn);
        }
        Ok(conn.standing.has_reached(position))
    }
}

impl Client for PostgresDriver {
    type Session = PostgresConn;
    type Error = PostgresError;

    const QUERIES: Queries = Queries {
        role: Role::POSTGRES,
        lineage: &[lineage::POSTGRES],
    };

    fn requirements(&self) -> &Requirements {
        &self.wanted
    }

    fn cluster(&self) -> &Cluster<PostgresConn> {
        &self.cluster
    }

    fn listed_hosts(&self) -> Vec<Address> {
        self.hosts.iter().map(|it| it.address().clone()).collect()
    }

    async fn resolve(&self, host: &Address) -> Vec<Server> {
        addresses::resolve(host).await.unwrap_or_default()
    }

    async fn open(&self, server: &Server) -> Result<PostgresConn, PostgresError> {
        log_in(self, server, &AtomicBool::new(false)).await
    }

    async fn end(&self, conn: PostgresConn) {
        close::close(self, conn).await;
    }

    async fn first_row(conn: &mut PostgresConn, sql: &str) -> Result<Vec<String>, PostgresError> {
        let messages = conn.simple_query(sql).await?;
        let row = messages.iter().find_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        let Some(row) = row else {
            return Ok(Vec::new());
        };
        let cell = |index| row.try_get(index).ok().flatten().unwrap_or("").to_owned();
        Ok((0..row.len()).map(cell).collect())
    }

    fn failure(error: &PostgresError) -> Failure {
        match error {
            _ if error.is_full() => Failure::Full,
            PostgresError::Io(error) if error.kind() == ErrorKind::ConnectionRefused => {
                Failure::NotListening
            }
            _ if error.report().is_some() && error.fault() == Fault::Request => Failure::Refused,
            _ => Failure::Other,
        }
    }
}
