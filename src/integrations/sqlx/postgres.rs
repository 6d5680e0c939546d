//! PostgreSQL.

use std::time::Duration;

use super::dialect::{Dialect, IMPOSSIBLE_SOCKET, first_row, roll_back};
use super::error::{Meaning, unless_refused};
use super::roles::error_of;
use super::sqlx::error::DatabaseError;
use super::sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgSeverity};
use super::sqlx::{self, PgConnection, Postgres};
use super::url::{Login, encode_query};
use super::{SqlxConn, SqlxDatabase, SqlxDriver};
use crate::driver::Replicated;
use crate::integrations::sql::client::Queries;
use crate::integrations::sql::role::Role;
use crate::integrations::sql::sqlstate::{READ_ONLY, Report};
use crate::integrations::sql::{lineage, standby};
use crate::pooling::service::Service;
use crate::values::address::Address;
use crate::values::fault::Fault;
use crate::values::position::Position;

/// A pool of PostgreSQL connections, to use in place of sqlx's `PgPool`.
pub type PgPool = Service<SqlxDriver<Postgres>>;

/// What comes between a socket's directory and its port.
const SOCKET_NAME: &str = "/.s.PGSQL.";

/// The two times are equal only in a transaction's first statement. Asking avoids the warning
/// that a needless `ROLLBACK` would put in the server's log. The word shows whose reply it is.
const IS_OUTSIDE_TRANSACTION: &str =
    "SELECT pg_catalog.now() = pg_catalog.statement_timestamp(), 'banditpool'";

/// Has the server stop a statement whose client has gone. sqlx cannot send a cancel request, and
/// behind a pooler a process id may be another client's. Servers before 14 lack the setting.
const WATCH_CLIENT: &str = "\
    SELECT pg_catalog.set_config('client_connection_check_interval', '250ms', false) \
    WHERE pg_catalog.current_setting('client_connection_check_interval', true) = '0'";

impl SqlxDriver<Postgres> {
    /// Leaves out a standby while the oldest change that it lacks may be older than this. By
    /// default there is no limit.
    pub fn max_replica_lag(mut self, lag: Duration) -> Self {
        self.roles.wanted.max_lag = Some(lag);
        self
    }

    /// Gives each borrower a clean session, for one more round trip as a connection comes back.
    ///
    /// That ends the last borrower's settings, role, advisory locks, temporary tables, cursors and
    /// `LISTEN`s. Prepared statements stay. So do the role and the settings that
    /// [`after_connect`](Self::after_connect) made, but not variables of your own such as
    /// `app.region`: give those in the URL's `options`.
    pub fn reset_sessions(mut self) -> Self {
        self.resets_sessions = true;
        self
    }
}

impl Replicated for SqlxDriver<Postgres> {
    async fn position(&self, conn: &mut SqlxConn<Postgres>) -> sqlx::Result<Position> {
        conn.is_waiting = true;
        let position = standby::written::<Self>(conn.raw()).await;
        conn.is_waiting = false;
        position.map_err(error_of)
    }

    async fn has_reached(
        &self,
        conn: &mut SqlxConn<Postgres>,
        position: Position,
    ) -> sqlx::Result<bool> {
        if !conn.standing.has_reached(position) {
            let (server, is_standby) = (conn.address.clone().into(), conn.standing.is_standby());
            conn.is_waiting = true;
            // Boxed, so that the future of every other borrow stays small.
            let asking = Box::pin(standby::reached(
                self,
                conn.raw(),
                &server,
                is_standby,
                position,
            ));
            let reached = asking.await;
            conn.is_waiting = false;
            conn.standing.reached = Some(reached.map_err(error_of)?);
        }
        Ok(conn.standing.has_reached(position))
    }
}

impl SqlxDatabase for Postgres {}

impl Dialect for Postgres {
    type SessionId = std::convert::Infallible;

    const OPTIONS: &[&str] = &[
        "application_name",
        "dbname",
        "options",
        "password",
        "ssl-ca",
        "ssl-cert",
        "ssl-key",
        "ssl-mode",
        "ssl-root-cert",
        "sslcert",
        "sslkey",
        "sslmode",
        "sslrootcert",
        "statement-cache-capacity",
        "user",
    ];
    const HOST_OPTION: &str = "host";
    const QUERIES: Queries = Queries {
        role: Role::POSTGRES,
        lineage: &[lineage::POSTGRES],
    };

    fn default_server() -> (String, u16) {
        let options = PgConnectOptions::new_without_pgpass();
        (options.get_host().to_owned(), options.get_port())
    }

    fn socket_path(directory: &str, port: u16) -> String {
        format!("{}{SOCKET_NAME}{port}", directory.trim_end_matches('/'))
    }

    fn options(login: &Login, address: &Address) -> sqlx::Result<PgConnectOptions> {
        let socket = address.as_str().rsplit_once(SOCKET_NAME);
        let (host, port) = match (address.host().zip(address.port()), socket) {
            (Some((host, port)), _) => (host, port.to_string()),
            (None, Some((directory, port))) => (directory, port.to_owned()),
            (None, None) => {
                let why = format!("a socket's path must end in {SOCKET_NAME} and its port");
                return Err(sqlx::Error::Configuration(why.into()));
            }
        };
        // All of it goes through a URL, since that is when sqlx reads the password file.
        let parts = [
            ("host", host),
            ("port", &port),
            ("user", &login.user),
            ("password", &login.password),
            ("dbname", &login.database),
        ];
        let given = parts.into_iter().filter(|(_, value)| !value.is_empty());
        format!("postgres://?{}", encode_query(given.chain(login.options()))).parse()
    }

    fn impossible_options() -> PgConnectOptions {
        PgConnectOptions::new_without_pgpass().socket(IMPOSSIBLE_SOCKET)
    }

    fn meaning(error: &dyn DatabaseError) -> Meaning {
        let Some(error) = error.try_downcast_ref::<PgDatabaseError>() else {
            return Meaning::new(Fault::Request);
        };
        let report = Report {
            severity: match error.severity() {
                PgSeverity::Panic => "PANIC",
                PgSeverity::Fatal => "FATAL",
                _ => "ERROR",
            },
            code: error.code(),
            message: error.message(),
            routine: error.routine().unwrap_or_default(),
        };
        Meaning {
            is_full: report.is_full(),
            is_permanent: report.is_permanent(),
            is_refused_write: report.code == READ_ONLY,
            blames_transaction: report.code == READ_ONLY,
            ..Meaning::new(report.fault())
        }
    }

    async fn first_row(conn: &mut PgConnection, sql: &str) -> sqlx::Result<Vec<String>> {
        first_row::<Self>(conn, sql).await
    }

    async fn clean_up(conn: &mut PgConnection) -> sqlx::Result<()> {
        // sqlx skips the replies that it knows it is owed, but not that to a `COPY` that was dropped.
        let answer = Self::first_row(conn, IS_OUTSIDE_TRANSACTION).await;
        match unless_refused::<Self, _>(answer)? {
            Some(row) if row == ["t", "banditpool"] => Ok(()),
            _ => roll_back::<Self>(conn).await,
        }
    }

    async fn start_session(conn: &mut PgConnection) -> sqlx::Result<Option<Self::SessionId>> {
        Self::first_row(conn, WATCH_CLIENT).await.map(|_| None)
    }

    async fn stop_session(_: &mut PgConnection, session: &Self::SessionId) -> sqlx::Result<()> {
        match *session {}
    }
}
