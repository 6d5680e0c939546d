//! What differs between PostgreSQL and MySQL.

use std::io::ErrorKind;

use super::error::Meaning;
use super::sqlx::error::DatabaseError;
use super::sqlx::{self, ColumnIndex, Connection, Database, Decode, Executor, Row};
use super::unprepared;
use super::url::Login;
use crate::integrations::credentials::Credentials;
use crate::integrations::foreign_options::Protection;
use crate::integrations::sql::client::Queries;
use crate::values::address::Address;

/// A database that a [`SqlxDriver`](super::SqlxDriver) can reach: sqlx's `Postgres` or `MySql`.
#[expect(private_bounds, reason = "it seals the trait")]
pub trait SqlxDatabase: Database + Dialect {}

pub(super) type Options<DB> = <<DB as Database>::Connection as Connection>::Options;

/// A value that no borrower's statement would give.
const MARKER: &str = "banditpool: in step";

pub(super) trait Dialect: Database {
    /// The starts of the other database's schemes. sqlx takes any scheme at all.
    const WRONG_SCHEMES: &[&str];
    /// The options of a URL that are passed on to sqlx.
    const OPTIONS: &[&str];
    /// The option of a URL that names hosts.
    const HOST_OPTION: &str;
    const QUERIES: Queries;
    /// Selects what tells a server from any other, and from itself in another role.
    const IDENTITY: &str;
    /// Whether sqlx's `fetch_optional` returns at the first row, and so ignores a later error.
    const FIRST_ROW_IS_SUCCESS: bool;

    /// The host or the socket, and the port, that these options lead to.
    fn server(options: &Options<Self>) -> (String, u16);

    /// The options that sqlx takes from the environment.
    fn default_options() -> Options<Self>;

    /// The socket that a URL means by this path and port.
    fn socket_path(path: &str, port: u16) -> String;

    fn options(login: &Login, address: &Address) -> sqlx::Result<Options<Self>>;

    /// Raises the options' use of TLS to this, where it is less.
    fn protect(options: Options<Self>, least: Protection) -> Options<Self>;

    fn log_in_as(options: Options<Self>, credentials: &Credentials) -> Options<Self>;

    fn meaning(error: &dyn DatabaseError) -> Meaning;

    /// Whether a connection that broke so may have been ended over what the request held.
    fn may_be_too_large(kind: ErrorKind) -> bool;

    /// The cells of a query's first row as text, in which `NULL` is empty.
    fn first_row(
        conn: &mut Self::Connection,
        sql: &str,
    ) -> impl Future<Output = sqlx::Result<Vec<String>>> + Send;

    /// Reads what a borrower left unread, and rolls back what it left open. It fails unless the
    /// next reply on the connection is sure to be that of the next statement.
    fn clean_up(conn: &mut Self::Connection) -> impl Future<Output = sqlx::Result<()>> + Send;

    /// Prepares a new session, and gives the statement with which another session can end it. That
    /// statement can end no other session, whatever restarts or stands in between. There is none
    /// where that cannot be made sure of.
    fn start_session(
        conn: &mut Self::Connection,
    ) -> impl Future<Output = sqlx::Result<Option<String>>> + Send;
}

/// [`Dialect::first_row`], whose bounds only a particular database meets.
pub(super) async fn first_row<DB: Database>(
    conn: &mut DB::Connection,
    sql: &str,
) -> sqlx::Result<Vec<String>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    for<'r> Option<String>: Decode<'r, DB>,
    usize: ColumnIndex<DB::Row>,
{
    // Unlike `fetch_optional`, this leaves nothing unread.
    let rows = conn.fetch_all(unprepared(sql)).await?;
    let cells = rows.iter().take(1).flat_map(|row| {
        (0..row.len()).map(|index| row.try_get_unchecked::<Option<String>, _>(index))
    });
    cells.map(|cell| Ok(cell?.unwrap_or_default())).collect()
}

/// Sends `rollback`, and fails unless the reply that comes is that statement's own.
pub(super) async fn roll_back<DB: Dialect>(
    conn: &mut DB::Connection,
    rollback: &str,
) -> sqlx::Result<()> {
    if DB::first_row(conn, &format!("{rollback}; SELECT '{MARKER}'")).await? != [MARKER] {
        return Err(sqlx::Error::Protocol("a reply was out of step".into()));
    }
    Ok(())
}
