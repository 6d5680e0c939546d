//! MySQL and MariaDB.

use std::io::ErrorKind;

use super::dialect::{Dialect, first_row, roll_back};
use super::error::Meaning;
use super::sqlx::error::DatabaseError;
use super::sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError, MySqlSslMode};
use super::sqlx::{self, Connection, MySql, MySqlConnection};
use super::url::{Login, encode_query};
use super::{SqlxDatabase, SqlxDriver};
use crate::integrations::credentials::Credentials;
use crate::integrations::foreign_options::Protection;
use crate::integrations::sql::client::Queries;
use crate::integrations::sql::lineage;
use crate::integrations::sql::role::Role;
use crate::pooling::service::Service;
use crate::support::random::seed_from_os;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// A pool of MySQL or MariaDB connections, to use in place of sqlx's `MySqlPool`.
pub type MySqlPool = Service<SqlxDriver<MySql>>;

fn fault(number: u16) -> Fault {
    match number {
        // A shutdown, a broken stream, or a session that was killed.
        1053 | 1152 | 1154..=1161 | 1184 | 1927 | 3169 => Fault::Fatal,
        // The server closes a session that sends too large a packet, or idles for too long.
        1153 | 4031 => Fault::Stale,
        // A cached statement is gone, or outdated by a change of schema.
        1243 | 1615 => Fault::Stale,
        // Out of disk, memory, connections, threads or statements; a Galera node is not ready.
        1021 | 1114 | 1037 | 1041 | 1040 | 1203 | 1135 | 1461 | 1047 => Fault::Temporary,
        // Failing storage; corrupt data.
        3 | 1024 | 1026 | 1030 | 1034 | 1194 | 1195 | 1712 => Fault::Temporary,
        _ => Fault::Request,
    }
}

fn meaning(number: u16, message: &str) -> Meaning {
    // 1290 is for any option that forbids a statement. The option's name is never translated.
    let names_read_only = message.contains("read-only") || message.contains("read_only");
    Meaning {
        is_full: matches!(number, 1040 | 1203 | 1226),
        // A refused, locked or expired login, or a missing database.
        is_permanent: matches!(
            number,
            1044 | 1045 | 1049 | 1130 | 1251 | 1698 | 1820 | 1862 | 3118 | 3159 | 4151
        ),
        is_refused_write: matches!(number, 1792 | 1836 | 1874)
            || (number == 1290 && names_read_only),
        blames_transaction: number == 1792,
        ..Meaning::new(fault(number))
    }
}

impl SqlxDatabase for MySql {}

impl Dialect for MySql {
    const WRONG_SCHEMES: &[&str] = &["postgres"];
    const OPTIONS: &[&str] = &[
        "charset",
        "collation",
        "ssl-ca",
        "ssl-cert",
        "ssl-key",
        "ssl-mode",
        "sslca",
        "sslcert",
        "sslkey",
        "sslmode",
        "statement-cache-capacity",
        "time-zone",
        "timezone",
        "tls-sni-servername",
    ];
    const HOST_OPTION: &str = "socket";
    const QUERIES: Queries = Queries {
        role: Role::MYSQL,
        lineage: &[lineage::MARIADB, lineage::MYSQL],
    };
    const IDENTITY: &str = "SELECT @@server_id, @@hostname, @@port, @@global.read_only";
    const FIRST_ROW_IS_SUCCESS: bool = true;

    fn server(options: &MySqlConnectOptions) -> (String, u16) {
        let host = match options.get_socket() {
            Some(path) => path.display().to_string(),
            None => options.get_host().to_owned(),
        };
        (host, options.get_port())
    }

    fn default_options() -> MySqlConnectOptions {
        MySqlConnectOptions::new()
    }

    fn socket_path(path: &str, _: u16) -> String {
        path.to_owned()
    }

    fn options(login: &Login, address: &Address) -> sqlx::Result<MySqlConnectOptions> {
        let url = format!("mysql://localhost?{}", encode_query(login.options()));
        let mut options: MySqlConnectOptions = url.parse()?;
        if !login.user.is_empty() {
            options = options.username(&login.user);
        }
        if !login.password.is_empty() {
            options = options.password(&login.password);
        }
        if !login.database.is_empty() {
            options = options.database(&login.database);
        }
        Ok(match address.host().zip(address.port()) {
            Some((host, port)) => options.host(host).port(port),
            None => options.socket(address.as_str()),
        })
    }

    fn protect(options: MySqlConnectOptions, least: Protection) -> MySqlConnectOptions {
        let present = match options.get_ssl_mode() {
            MySqlSslMode::VerifyIdentity => Protection::VerifiedName,
            MySqlSslMode::VerifyCa => Protection::VerifiedChain,
            MySqlSslMode::Required => Protection::Encrypted,
            _ => Protection::None,
        };
        match least {
            _ if least <= present => options,
            Protection::VerifiedName => options.ssl_mode(MySqlSslMode::VerifyIdentity),
            Protection::VerifiedChain => options.ssl_mode(MySqlSslMode::VerifyCa),
            _ => options.ssl_mode(MySqlSslMode::Required),
        }
    }

    fn log_in_as(
        mut options: MySqlConnectOptions,
        credentials: &Credentials,
    ) -> MySqlConnectOptions {
        if let Some(user) = &credentials.user {
            options = options.username(user);
        }
        options.password(&credentials.password)
    }

    fn meaning(error: &dyn DatabaseError) -> Meaning {
        match error.try_downcast_ref::<MySqlDatabaseError>() {
            Some(error) => meaning(error.number(), error.message()),
            None => Meaning::new(Fault::Request),
        }
    }

    /// The server hangs up in the middle of a packet over `max_allowed_packet`, and its error is
    /// then lost. A server that dies between requests, or in one that it has read, gives an EOF.
    fn may_be_too_large(kind: ErrorKind) -> bool {
        matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
    }

    async fn first_row(conn: &mut MySqlConnection, sql: &str) -> sqlx::Result<Vec<String>> {
        first_row::<Self>(conn, sql).await
    }

    async fn clean_up(conn: &mut MySqlConnection) -> sqlx::Result<()> {
        // sqlx loses its place in the replies when some calls are cancelled. The ping fails on
        // most leftovers, which a query might panic on. The rollback shows up the rest.
        conn.ping().await?;
        // A plain one would follow `completion_type`, and might begin the next transaction.
        roll_back::<Self>(conn, "ROLLBACK AND NO CHAIN NO RELEASE").await
    }

    /// A session's number is another's after a restart, on another server, or to a proxy. So the
    /// session takes a lock that no other knows of, and the server itself finds who holds it.
    async fn start_session(conn: &mut MySqlConnection) -> sqlx::Result<Option<String>> {
        let name = format!(
            "'banditpool-{:016x}{:016x}'",
            seed_from_os(),
            seed_from_os()
        );
        let row = Self::first_row(conn, &format!("SELECT GET_LOCK({name}, 0)")).await?;
        Ok((row == ["1"]).then(|| format!("KILL IS_USED_LOCK({name})")))
    }
}
