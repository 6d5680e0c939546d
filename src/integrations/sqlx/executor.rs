//! Running statements on a pool or on one of its connections, and seeing how they end.

use std::future::{Ready, poll_fn, ready};
use std::ops::DerefMut;

use async_stream::try_stream;
use futures_core::future::BoxFuture;
use futures_core::stream::BoxStream;

use super::pool::QueryLoan;
use super::sqlx::{self, Database, Either, Execute, Executor};
use super::statement::Statement;
use super::{SqlxConn, SqlxDatabase, SqlxDriver};
use crate::pooling::service::Service;

type Item<DB> = Either<<DB as Database>::QueryResult, <DB as Database>::Row>;

/// Awaits `$borrow` for a connection, and runs `$work` on it as one statement. It is a macro
/// because a closure cannot return a future that borrows both its argument and the query.
macro_rules! observed {
    ($borrow:expr, |$raw:ident| $work:expr) => {{
        let borrow = $borrow;
        Box::pin(async move {
            let conn: &mut SqlxConn<DB> = &mut *borrow.await?;
            let ($raw, mut statement) = Statement::begin(conn);
            statement.whole(async { $work }).await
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
        ) -> BoxStream<'e, sqlx::Result<Item<DB>>>
        where
            $executor: 'e,
        {
            fetch_many::<DB, _>($borrow(self), query)
        }

        fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, DB>>(
            self,
            query: E,
        ) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>>
        where
            $executor: 'e,
        {
            fetch_optional::<DB, _>($borrow(self), query)
        }

        prepare_methods!($executor, $borrow);
    };
}

impl<'p, DB: SqlxDatabase> Executor<'p> for &Service<SqlxDriver<DB>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    executor_methods!('p, QueryLoan::borrow);
}

impl<'a, DB: SqlxDatabase> Executor<'a> for &'a mut SqlxConn<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    executor_methods!('a, already_borrowed);
}

fn already_borrowed<T>(conn: T) -> Ready<sqlx::Result<T>> {
    ready(Ok(conn))
}

fn fetch_many<'e, 'q: 'e, DB: SqlxDatabase, L: DerefMut<Target = SqlxConn<DB>> + Send + 'e>(
    borrow: impl Future<Output = sqlx::Result<L>> + Send + 'e,
    query: impl Execute<'q, DB> + 'q,
) -> BoxStream<'e, sqlx::Result<Item<DB>>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    Box::pin(try_stream! {
        let mut conn = borrow.await?;
        let (raw, mut statement) = Statement::begin(&mut conn);
        let mut items = raw.fetch_many(query);
        let error = loop {
            match statement.next(next_of(&mut items)).await {
                Ok(Some(item)) => yield item,
                Ok(None) => return,
                Err(error) => break error,
            }
        };
        drop(items);
        conn.look_into(&error).await;
        // The reader may keep the stream after its error, and must not keep the loan with it.
        drop(conn);
        Err(error)?;
    })
}

/// Reads the whole reply. To leave the rest for later would cost a round trip.
fn fetch_optional<'e, 'q: 'e, DB: SqlxDatabase, L: DerefMut<Target = SqlxConn<DB>> + Send + 'e>(
    borrow: impl Future<Output = sqlx::Result<L>> + Send + 'e,
    query: impl Execute<'q, DB> + 'q,
) -> BoxFuture<'e, sqlx::Result<Option<DB::Row>>>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    Box::pin(async move {
        let mut conn = borrow.await?;
        let (raw, mut statement) = Statement::begin(&mut conn);
        let mut first = None;
        let result = if DB::FIRST_ROW_IS_SUCCESS {
            read_past_first_row(&mut statement, raw.fetch_many(query), &mut first).await
        } else {
            let row = statement.whole(raw.fetch_optional(query)).await;
            row.map(|row| first = row)
        };
        if let Err(error) = result {
            conn.look_into(&error).await;
            return first.map(Some).ok_or(error);
        }
        Ok(first)
    })
}

async fn read_past_first_row<DB: SqlxDatabase>(
    statement: &mut Statement<'_, DB>,
    mut items: BoxStream<'_, sqlx::Result<Item<DB>>>,
    first: &mut Option<DB::Row>,
) -> sqlx::Result<()> {
    while let Some(item) = statement.next(next_of(&mut items)).await? {
        if let (Either::Right(row), None) = (item, &first) {
            *first = Some(row);
            statement.let_finish();
        }
    }
    Ok(())
}

async fn next_of<T>(items: &mut BoxStream<'_, sqlx::Result<T>>) -> sqlx::Result<Option<T>> {
    poll_fn(|cx| items.as_mut().poll_next(cx)).await.transpose()
}
