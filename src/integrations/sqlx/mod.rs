//! A pool for [`sqlx`] 0.9 over several PostgreSQL or MySQL servers.
//!
//! It is used as sqlx's own pool is, and gives sqlx's own transactions and errors. It needs
//! Rust 1.94, as that version of sqlx does.
//!
//! ```no_run
//! # #[cfg(feature = "sqlx-postgres")]
//! # async fn run() -> Result<(), sqlx::Error> {
//! use banditpool::driver::sqlx::PgPool;
//!
//! let db = PgPool::connect("postgres://app@db1,db2/shop?target_session_attrs=read-write").await?;
//! let carts = sqlx::query("SELECT * FROM carts").fetch_all(&db).await?;
//!
//! let mut transaction = db.begin().await?;
//! sqlx::query("DELETE FROM carts").execute(&mut *transaction).await?;
//! transaction.commit().await
//! # }
//! ```

// The modules below are compiled once for each version of sqlx, so they take `sqlx` from their
// parent. What differs between the versions is here and in `v0_8.rs`.
use ::sqlx::{self, SqlStr};

/// The methods of `Executor` that prepare a statement, on the `SqlxConn` that `$borrow` gives.
macro_rules! prepare_methods {
    ($executor:lifetime, $borrow:expr) => {
        fn prepare_with<'e>(
            self,
            sql: sqlx::SqlStr,
            types: &'e [DB::TypeInfo],
        ) -> BoxFuture<'e, sqlx::Result<DB::Statement>>
        where
            $executor: 'e,
        {
            observed!($borrow(self), |raw| raw.prepare_with(sql, types).await)
        }

        fn describe<'e>(self, sql: sqlx::SqlStr) -> BoxFuture<'e, sqlx::Result<sqlx::Describe<DB>>>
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
#[cfg(feature = "sqlx-mysql")]
mod mysql;
mod pool;
#[cfg(feature = "sqlx-postgres")]
mod postgres;
mod probe;
mod roles;
mod statement;
mod url;
mod usage;

pub use conn::SqlxConn;
pub use dialect::SqlxDatabase;
pub use driver::SqlxDriver;
#[cfg(feature = "sqlx-mysql")]
pub use mysql::MySqlPool;
#[cfg(feature = "sqlx-postgres")]
pub use postgres::PgPool;
pub use roles::Role;

pub use super::credentials::Credentials;

/// Whether `PGHOSTADDR` takes the place of a host that a URL gives.
const HOSTADDR_OVERRIDES: bool = true;

/// A statement of the driver's own, to be sent as text.
fn unprepared(sql: &str) -> sqlx::AssertSqlSafe<&str> {
    sqlx::AssertSqlSafe(sql)
}

impl<DB: SqlxDatabase> crate::Service<SqlxDriver<DB>> {
    /// [`begin`](Self::begin), with a statement of your own in place of `BEGIN`.
    ///
    /// # Errors
    /// As `begin`, and when the statement opens no transaction.
    #[track_caller]
    pub fn begin_with(
        &self,
        statement: impl sqlx::SqlSafeStr,
    ) -> impl Future<Output = sqlx::Result<sqlx::Transaction<'static, DB>>> + Send {
        pool::begin(self.get_conn(), Some(statement.into_sql_str()))
    }
}
