//! What is built on a service or a chooser, each behind a feature. Nothing below imports it.

#[cfg(any(
    feature = "postgres",
    feature = "redis",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx08-mysql",
    feature = "sqlx08-postgres"
))]
mod credentials;
#[cfg(any(
    feature = "redis",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx08-mysql",
    feature = "sqlx08-postgres"
))]
mod foreign_options;
#[cfg(any(
    feature = "postgres",
    feature = "redis",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx08-mysql",
    feature = "sqlx08-postgres"
))]
mod primary;
#[cfg(feature = "serde")]
pub(crate) mod settings;
#[cfg(any(
    feature = "postgres",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx08-mysql",
    feature = "sqlx08-postgres"
))]
mod sql;
#[cfg(any(
    feature = "postgres",
    feature = "redis",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx08-mysql",
    feature = "sqlx08-postgres"
))]
mod task;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod transport;
#[cfg(any(
    feature = "postgres",
    feature = "redis",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx08-mysql",
    feature = "sqlx08-postgres"
))]
mod url;

#[cfg(feature = "bb8")]
pub mod bb8;
#[cfg(feature = "deadpool")]
pub mod deadpool;
#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "postgres")]
pub mod postgres;
#[cfg(feature = "proxy")]
pub mod proxy;
#[cfg(feature = "redis")]
pub mod redis;
#[cfg(any(feature = "sqlx-mysql", feature = "sqlx-postgres"))]
pub mod sqlx;
#[cfg(any(feature = "sqlx08-mysql", feature = "sqlx08-postgres"))]
#[path = "sqlx/v0_8.rs"]
pub mod sqlx08;
