//! PostgreSQL.

use std::io::ErrorKind;
use std::time::Duration;

use super::dialect::{Dialect, first_row, roll_back};
use super::error::{Meaning, unless_refused};
use super::roles::error_of;
use super::sqlx::error::DatabaseError;
use super::sqlx::postgres::{PgConnectOptions, PgDatabaseError, PgSeverity, PgSslMode};
use super::sqlx::{self, PgConnection, Postgres};
use super::statement::Statement;
use super::url::{Login, encode_query};
use super::{SqlxConn, SqlxDatabase, SqlxDriver};
use crate::driver::Replicated;
use crate::integrations::credentials::Credentials;
use crate::integrations::foreign_options::Protection;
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

/// The session's process, and when that began. There is no row unless the process got our own
/// start-up packet, which shows that no pooler will lend it to others. Poolers drop this one of
/// sqlx's parameters, or pass it on with `SET`.
const OWN_PROCESS: &str = "\
    SELECT pid, (extract(epoch FROM backend_start) * 1e6)::int8 \
    FROM pg_catalog.pg_stat_get_activity(pg_catalog.pg_backend_pid()), pg_catalog.pg_settings \
    WHERE name = 'extra_float_digits' AND source = 'client'";

/// sqlx sets no keepalive, so the server's must keep a firewall from forgetting a slow query.
const KEEP_ALIVE: &str = "\
    SELECT pg_catalog.set_config('tcp_keepalives_idle', '30', false) \
    WHERE pg_catalog.current_setting('tcp_keepalives_idle')::int > 30";

impl SqlxDriver<Postgres> {
    /// Leaves out a standby while the oldest change that it lacks may be older than this. By
    /// default there is no limit.
    pub fn max_replica_lag(mut self, lag: Duration) -> Self {
        self.roles.wanted.max_lag = Some(lag);
        self
    }

    /// Gives each borrower a clean session, for two more round trips as a connection comes back.
    ///
    /// That ends the last borrower's settings, role, advisory locks, temporary tables, cursors and
    /// `LISTEN`s. Prepared statements stay. So do the role and the settings that
    /// [`after_connect`](Self::after_connect) made, but not variables of your own such as
    /// `app.region`: give those in the URL's `options`. Do not use it behind a pooler in
    /// transaction mode, where the reset would reach other clients' sessions.
    pub fn reset_sessions(mut self) -> Self {
        self.resets_sessions = true;
        self
    }
}

impl Replicated for SqlxDriver<Postgres> {
    async fn position(&self, conn: &mut SqlxConn<Postgres>) -> sqlx::Result<Position> {
        let (raw, mut statement) = Statement::begin(conn);
        let question = async { standby::written::<Self>(raw).await.map_err(error_of) };
        statement.whole(question).await
    }

    async fn has_reached(
        &self,
        conn: &mut SqlxConn<Postgres>,
        position: Position,
    ) -> sqlx::Result<bool> {
        if !conn.standing.has_reached(position) {
            let (server, is_standby) = (conn.address.clone().into(), conn.standing.is_standby());
            let (raw, mut statement) = Statement::begin(conn);
            let question = async {
                let reached = standby::reached(self, raw, &server, is_standby, position);
                reached.await.map_err(error_of)
            };
            // Boxed, so that the future of every other borrow stays small.
            let reached = Box::pin(statement.whole(question)).await?;
            conn.standing.reached = Some(reached);
        }
        Ok(conn.standing.has_reached(position))
    }
}

impl SqlxDatabase for Postgres {}

impl Dialect for Postgres {
    const WRONG_SCHEMES: &[&str] = &["mysql", "mariadb"];
    const OPTIONS: &[&str] = &[
        "application_name",
        "dbname",
        "hostaddr",
        "options",
        "password",
        "port",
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
    const IDENTITY: &str = "SELECT pg_catalog.pg_is_in_recovery(), \
        extract(epoch FROM pg_catalog.pg_postmaster_start_time()), \
        pg_catalog.current_setting('transaction_read_only')";
    const FIRST_ROW_IS_SUCCESS: bool = false;

    fn server(options: &PgConnectOptions) -> (String, u16) {
        let host = match options.get_socket() {
            Some(directory) => directory.display().to_string(),
            None => options.get_host().to_owned(),
        };
        (host, options.get_port())
    }

    fn default_options() -> PgConnectOptions {
        PgConnectOptions::new_without_pgpass()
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
        let (host, hostaddr) = match address.server_name() {
            Some(name) if login.has_hostaddr => (name, host),
            _ => (host, ""),
        };
        // All of it goes through a URL, since that is when sqlx reads the password file.
        let parts = [
            ("host", host),
            ("hostaddr", hostaddr),
            ("port", &port),
            ("user", &login.user),
            ("password", &login.password),
            ("dbname", &login.database),
        ];
        let given = parts.into_iter().filter(|(_, value)| !value.is_empty());
        format!("postgres://?{}", encode_query(given.chain(login.options()))).parse()
    }

    fn protect(options: PgConnectOptions, least: Protection) -> PgConnectOptions {
        let present = match options.get_ssl_mode() {
            PgSslMode::VerifyFull => Protection::VerifiedName,
            PgSslMode::VerifyCa => Protection::VerifiedChain,
            PgSslMode::Require => Protection::Encrypted,
            _ => Protection::None,
        };
        match least {
            _ if least <= present => options,
            Protection::VerifiedName => options.ssl_mode(PgSslMode::VerifyFull),
            Protection::VerifiedChain => options.ssl_mode(PgSslMode::VerifyCa),
            _ => options.ssl_mode(PgSslMode::Require),
        }
    }

    fn log_in_as(mut options: PgConnectOptions, credentials: &Credentials) -> PgConnectOptions {
        if let Some(user) = &credentials.user {
            options = options.username(user);
        }
        options.password(&credentials.password)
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

    fn may_be_too_large(_: ErrorKind) -> bool {
        false
    }

    async fn first_row(conn: &mut PgConnection, sql: &str) -> sqlx::Result<Vec<String>> {
        first_row::<Self>(conn, sql).await
    }

    async fn clean_up(conn: &mut PgConnection) -> sqlx::Result<()> {
        // sqlx skips the replies that it knows it is owed, but not that to a `COPY` that was dropped.
        let answer = Self::first_row(conn, IS_OUTSIDE_TRANSACTION).await;
        match unless_refused::<Self, _>(answer)? {
            Some(row) if row == ["t", "banditpool"] => Ok(()),
            _ => roll_back::<Self>(conn, "ROLLBACK").await,
        }
    }

    async fn start_session(conn: &mut PgConnection) -> sqlx::Result<Option<String>> {
        let row = Self::first_row(conn, OWN_PROCESS).await?;
        let numbers: Vec<i64> = row.iter().filter_map(|cell| cell.parse().ok()).collect();
        let [pid, began] = numbers[..] else {
            return Ok(None);
        };
        Self::first_row(conn, KEEP_ALIVE).await?;
        Ok(Some(format!(
            "SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_get_activity({pid}) \
             WHERE (extract(epoch FROM backend_start) * 1e6)::int8 = {began}"
        )))
    }
}
