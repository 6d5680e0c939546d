//! MySQL and MariaDB.

use super::dialect::{Dialect, IMPOSSIBLE_SOCKET, first_row, roll_back};
use super::error::Meaning;
use super::sqlx::error::DatabaseError;
use super::sqlx::mysql::{MySqlConnectOptions, MySqlDatabaseError};
use super::sqlx::{self, Connection, MySql, MySqlConnection};
use super::url::{Login, encode_query};
use super::{SqlxDatabase, SqlxDriver};
use crate::integrations::sql::client::Queries;
use crate::integrations::sql::lineage;
use crate::integrations::sql::role::Role;
use crate::pooling::service::Service;
use crate::values::address::Address;
use crate::values::fault::Fault;

/// A pool of MySQL or MariaDB connections, to use in place of sqlx's `MySqlPool`.
pub type MySqlPool = Service<SqlxDriver<MySql>>;

/// A session's number means another session on another server, or after a restart. So it is
/// kept with a description, which must still fit before the session is killed.
pub(super) struct SessionId {
    number: u64,
    description: Vec<String>,
}

async fn describe(conn: &mut MySqlConnection, number: u64) -> sqlx::Result<Vec<String>> {
    let sql = format!(
        "SELECT HOST, @@hostname, @@port, @@server_id \
         FROM information_schema.PROCESSLIST WHERE ID = {number}"
    );
    MySql::first_row(conn, &sql).await
}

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
    type SessionId = SessionId;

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

    fn default_server() -> (String, u16) {
        let options = MySqlConnectOptions::new();
        (options.get_host().to_owned(), options.get_port())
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

    fn impossible_options() -> MySqlConnectOptions {
        MySqlConnectOptions::new().socket(IMPOSSIBLE_SOCKET)
    }

    fn meaning(error: &dyn DatabaseError) -> Meaning {
        match error.try_downcast_ref::<MySqlDatabaseError>() {
            Some(error) => meaning(error.number(), error.message()),
            None => Meaning::new(Fault::Request),
        }
    }

    async fn first_row(conn: &mut MySqlConnection, sql: &str) -> sqlx::Result<Vec<String>> {
        first_row::<Self>(conn, sql).await
    }

    async fn clean_up(conn: &mut MySqlConnection) -> sqlx::Result<()> {
        // sqlx loses its place in the replies when some calls are cancelled. The ping fails on
        // most leftovers, which a query might panic on. The rollback shows up the rest.
        conn.ping().await?;
        roll_back::<Self>(conn).await
    }

    async fn start_session(conn: &mut MySqlConnection) -> sqlx::Result<Option<SessionId>> {
        // A proxy that answers `KILL` itself also answers this, with the number that it expects.
        let row = Self::first_row(conn, "SELECT CONNECTION_ID()").await?;
        let Some(number) = row.first().and_then(|cell| cell.parse().ok()) else {
            return Ok(None);
        };
        let description = describe(conn, number).await?;
        Ok((!description.is_empty()).then_some(SessionId {
            number,
            description,
        }))
    }

    async fn stop_session(other: &mut MySqlConnection, session: &SessionId) -> sqlx::Result<()> {
        if describe(other, session.number).await? == session.description {
            Self::first_row(other, &format!("KILL {}", session.number)).await?;
        }
        Ok(())
    }
}
