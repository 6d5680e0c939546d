//! What differs between PostgreSQL and MySQL.

use super::error::Meaning;
use super::sqlx::error::DatabaseError;
use super::sqlx::{self, ColumnIndex, Connection, Database, Decode, Executor, Row};
use super::unprepared;
use super::url::Login;
use crate::integrations::sql::client::Queries;
use crate::values::address::Address;

/// A database that a [`SqlxDriver`](super::SqlxDriver) can reach: sqlx's `Postgres` or `MySql`.
#[expect(private_bounds, reason = "it seals the trait")]
pub trait SqlxDatabase: Database + Dialect {}

pub(super) type Options<DB> = <<DB as Database>::Connection as Connection>::Options;

/// A path that no socket can have. The standard library refuses it without a system call.
/// The NUL must not come first, where it would name an abstract socket.
pub(super) const IMPOSSIBLE_SOCKET: &str = "/\0";

/// A value that no borrower's statement would give.
const MARKER: &str = "banditpool: in step";

pub(super) trait Dialect: Database {
    /// What [`stop_session`](Self::stop_session) needs to find a session again.
    type SessionId: Send + Sync;

    /// The options of a URL that are passed on to sqlx.
    const OPTIONS: &[&str];
    /// The option of a URL that names hosts.
    const HOST_OPTION: &str;
    const QUERIES: Queries;

    /// The host and the port for a URL that gives none.
    fn default_server() -> (String, u16);

    /// The socket that a URL means by this path and port.
    fn socket_path(path: &str, port: u16) -> String;

    fn options(login: &Login, address: &Address) -> sqlx::Result<Options<Self>>;

    /// Options with which a dial fails at once.
    fn impossible_options() -> Options<Self>;

    fn meaning(error: &dyn DatabaseError) -> Meaning;

    /// The cells of a query's first row as text, in which `NULL` is empty.
    fn first_row(
        conn: &mut Self::Connection,
        sql: &str,
    ) -> impl Future<Output = sqlx::Result<Vec<String>>> + Send;

    /// Reads what a borrower left unread, and rolls back what it left open. It fails unless the
    /// next reply on the connection is sure to be that of the next statement.
    fn clean_up(conn: &mut Self::Connection) -> impl Future<Output = sqlx::Result<()>> + Send;

    /// Arranges that a statement which is abandoned on this new session can be stopped. It gives
    /// `None` if closing the socket is all that there is to do.
    fn start_session(
        conn: &mut Self::Connection,
    ) -> impl Future<Output = sqlx::Result<Option<Self::SessionId>>> + Send;

    /// Ends a session that may still be running a statement, from another session.
    fn stop_session(
        other: &mut Self::Connection,
        session: &Self::SessionId,
    ) -> impl Future<Output = sqlx::Result<()>> + Send;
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

/// Rolls back, and fails unless the reply that comes is that statement's own.
pub(super) async fn roll_back<DB: Dialect>(conn: &mut DB::Connection) -> sqlx::Result<()> {
    match DB::first_row(conn, &format!("ROLLBACK; SELECT '{MARKER}'")).await? == [MARKER] {
        true => Ok(()),
        false => Err(sqlx::Error::Protocol("a reply was out of step".into())),
    }
}
