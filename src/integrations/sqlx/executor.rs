//! Running statements on a pool or on one of its connections, and seeing how they end.

use std::future::{Ready, poll_fn, ready};

use futures_core::future::BoxFuture;
use futures_core::stream::BoxStream;

use super::conn::{Statement, within};
use super::sqlx::{self, Connection, Either, Execute, Executor};
use super::{SqlxConn, SqlxDatabase, SqlxDriver, TryAsyncStream};
use crate::pooling::service::{Conn, Service};

/// Awaits `$borrow` for a connection, and runs `$work` on it as one statement. It is a macro
/// because a closure cannot return a future that borrows both its argument and the query.
macro_rules! observed {
    ($borrow:expr, |$raw:ident| $work:expr) => {{
        let borrow = $borrow;
        Box::pin(async move {
            let conn: &mut SqlxConn<DB> = &mut *borrow.await?;
            let mut statement = conn.begin_statement();
            let term = conn.standing.term().cloned();
            let $raw = conn.raw();
            let result = within(term.as_deref(), async { $work }).await;
            let result = result.and_then(|result| result);
            conn.end_statement(&mut statement, Some(result.as_ref().map(drop)));
            if let Err(error) = &result {
                conn.look_into(error).await;
            }
            result
        })
    }};
}

/// The methods of `Executor`, on the `SqlxConn` that `$borrow` gives.
macro_rules! executor_methods {
    ($executor:lifetime, $borrow:expr) => {
        type Database = DB;

        fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
            self,
            query: E,
        ) -> BoxStream<'e, sqlx::Result<Either<DB::QueryResult, DB::Row>>>
        where
            $executor: 'e,
        {
            let borrow = $borrow(self);
            Box::pin(TryAsyncStream::new(move |reader| async move {
                let conn: &mut SqlxConn<DB> = &mut *borrow.await?;
                let term = conn.standing.term().cloned();
                let mut reply = Reply::begin(conn);
                let mut items = reply.conn.raw().fetch_many(query);
                let result = loop {
                    let next = poll_fn(|cx| items.as_mut().poll_next(cx));
                    match within(term.as_deref(), next)
                        .await
                        .unwrap_or_else(|error| Some(Err(error)))
                    {
                        Some(Ok(item)) => {
                            reply.statement.note_answer();
                            reply.is_partly_read = true;
                            reader.r#yield(item).await;
                        }
                        Some(Err(error)) => break Err(error),
                        None => break Ok(()),
                    }
                };
                drop(items);
                let result = reply.end(result);
                if let Err(error) = &result {
                    conn.look_into(error).await;
                }
                result
            }))
        }

        fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
            self,
            query: E,
        ) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>>
        where
            $executor: 'e,
        {
            observed!($borrow(self), |raw| match raw.fetch_optional(query).await {
                // On MySQL, sqlx leaves what follows the first row unread.
                Ok(row) => raw.flush().await.map(|()| row),
                Err(error) => Err(error),
            })
        }

        prepare_methods!($executor, $borrow);
    };
}

impl<'p, DB: SqlxDatabase> Executor<'p> for &Service<SqlxDriver<DB>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    executor_methods!('p, borrow_from);
}

impl<'a, DB: SqlxDatabase> Executor<'a> for &'a mut SqlxConn<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    executor_methods!('a, already_borrowed);
}

/// As with sqlx's pool, a query may outlive the reference that it was run on.
fn borrow_from<DB: SqlxDatabase>(
    db: &Service<SqlxDriver<DB>>,
) -> impl Future<Output = sqlx::Result<Conn<SqlxDriver<DB>>>> + Send + use<DB> {
    let db = db.clone();
    async move { Ok(db.get_conn().await?) }
}

fn already_borrowed<T>(conn: T) -> Ready<sqlx::Result<T>> {
    ready(Ok(conn))
}

/// A reply that is read as a stream. If that is dropped part-way, the host has still answered.
struct Reply<'a, DB: SqlxDatabase> {
    conn: &'a mut SqlxConn<DB>,
    statement: Statement,
    is_partly_read: bool,
}

impl<'a, DB: SqlxDatabase> Reply<'a, DB> {
    fn begin(conn: &'a mut SqlxConn<DB>) -> Self {
        Self {
            statement: conn.begin_statement(),
            conn,
            is_partly_read: false,
        }
    }

    fn end(mut self, result: sqlx::Result<()>) -> sqlx::Result<()> {
        self.is_partly_read = false;
        (self.conn).end_statement(&mut self.statement, Some(result.as_ref().copied()));
        result
    }
}

impl<DB: SqlxDatabase> Drop for Reply<'_, DB> {
    fn drop(&mut self) {
        if self.is_partly_read {
            self.conn.end_statement(&mut self.statement, None);
        }
    }
}
