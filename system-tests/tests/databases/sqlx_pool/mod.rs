//! The pool for sqlx. The files in `cases` run once for each database and each version of sqlx.

#![allow(clippy::duplicate_mod)]

mod macros;
mod mysql_only;
mod postgres_only;
mod servers;
mod urls;

#[path = "cases"]
mod postgres {
    use banditpool::driver::sqlx as pool;
    use sqlx::{self, Postgres as Db};
    use system_tests::postgres::Postgres as Server;
    #[path = "mod.rs"]
    mod cases;
}

#[path = "cases"]
mod mysql {
    use banditpool::driver::sqlx as pool;
    use sqlx::{self, MySql as Db};
    use system_tests::mariadb::MariaDb as Server;
    #[path = "mod.rs"]
    mod cases;
}

#[path = "cases"]
mod postgres_0_8 {
    use banditpool::driver::sqlx08 as pool;
    use sqlx08::{self as sqlx, Postgres as Db};
    use system_tests::postgres::Postgres as Server;
    #[path = "mod.rs"]
    mod cases;
}

#[path = "cases"]
mod mysql_0_8 {
    use banditpool::driver::sqlx08 as pool;
    use sqlx08::{self as sqlx, MySql as Db};
    use system_tests::mariadb::MariaDb as Server;
    #[path = "mod.rs"]
    mod cases;
}
