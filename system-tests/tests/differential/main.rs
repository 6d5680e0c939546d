//! Each driver beside the client that it wraps.
//!
//! The same seeded operations run through our pool and through the client's own, each on a database
//! of its own. Every result and the final data must agree. The differences that the manual lists
//! are not drawn.
//!
//! `SEEDS=100` draws more. `POSTGRES_URL` and `MYSQL_URL` name a server to use in place of a new one,
//! as `scheme://superuser@host:port`. Databases called `ours` and `theirs` are replaced on it.

#![allow(clippy::duplicate_mod)]

mod dice;
mod redis;
mod tokio_postgres;
mod urls;
mod vanished;

#[path = "sqlx"]
mod sqlx_postgres {
    use banditpool::driver::sqlx as pool;
    use sqlx::{self, Postgres as Db};
    #[path = "postgres.rs"]
    pub mod dialect;
    mod run;
}

#[path = "sqlx"]
mod sqlx_mysql {
    use banditpool::driver::sqlx as pool;
    use sqlx::{self, MySql as Db};
    #[path = "mysql.rs"]
    mod dialect;
    mod run;
}

#[path = "sqlx"]
mod sqlx08_postgres {
    use banditpool::driver::sqlx08 as pool;
    use sqlx08::{self as sqlx, Postgres as Db};
    #[path = "postgres.rs"]
    mod dialect;
    mod run;
}

#[path = "sqlx"]
mod sqlx08_mysql {
    use banditpool::driver::sqlx08 as pool;
    use sqlx08::{self as sqlx, MySql as Db};
    #[path = "mysql.rs"]
    mod dialect;
    mod run;
}
