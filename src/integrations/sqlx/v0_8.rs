//! A pool for sqlx 0.8 over several PostgreSQL or MySQL servers.
//!
//! It has the same items as `driver::sqlx`, which is for sqlx 0.9.

#![allow(
    clippy::duplicate_mod,
    reason = "the modules are compiled once for each version of sqlx"
)]

use std::borrow::Cow;

use sqlx08 as sqlx;

/// The methods of `Executor` that prepare a statement, on the `SqlxConn` that `$borrow` gives.
macro_rules! prepare_methods {
    ($executor:lifetime, $borrow:expr) => {
        fn prepare_with<'e, 'q: 'e>(
            self,
            sql: &'q str,
            types: &'e [DB::TypeInfo],
        ) -> BoxFuture<'e, sqlx::Result<DB::Statement<'q>>>
        where
            $executor: 'e,
        {
            observed!($borrow(self), |raw| raw.prepare_with(sql, types).await)
        }

        fn describe<'e, 'q: 'e>(
            self,
            sql: &'q str,
        ) -> BoxFuture<'e, sqlx::Result<sqlx::Describe<DB>>>
        where
            $executor: 'e,
        {
            observed!($borrow(self), |raw| raw.describe(sql).await)
        }
    };
}

mod conn;
mod dialect;
mod driver;
mod error;
mod executor;
mod follower;
mod handover;
#[cfg(feature = "sqlx08-mysql")]
mod mysql;
mod pool;
#[cfg(feature = "sqlx08-postgres")]
mod postgres;
mod probe;
mod roles;
mod statement;
mod url;
mod usage;

pub use conn::SqlxConn;
pub use dialect::SqlxDatabase;
pub use driver::SqlxDriver;
#[cfg(feature = "sqlx08-mysql")]
pub use mysql::MySqlPool;
#[cfg(feature = "sqlx08-postgres")]
pub use postgres::PgPool;
pub use roles::Role;

pub use super::credentials::Credentials;

/// Whether `PGHOSTADDR` takes the place of a host that a URL gives.
const HOSTADDR_OVERRIDES: bool = false;

type SqlStr = Cow<'static, str>;

/// A statement of the driver's own, to be sent as text.
fn unprepared(sql: &str) -> &str {
    sql
}

impl<DB: SqlxDatabase> crate::Service<SqlxDriver<DB>> {
    /// [`begin`](Self::begin), with a statement of your own in place of `BEGIN`.
    ///
    /// # Errors
    /// As `begin`, and when the statement opens no transaction.
    #[track_caller]
    pub fn begin_with(
        &self,
        statement: impl Into<Cow<'static, str>>,
    ) -> impl Future<Output = sqlx::Result<sqlx::Transaction<'static, DB>>> + Send {
        pool::begin(self.get_conn(), Some(statement.into()))
    }
}
