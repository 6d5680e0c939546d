//! sqlx's macros, which are checked against `system-tests/.sqlx` as they compile.
//!
//! After you change a query here, delete that folder's files. Then build this test once for each
//! database, with `SQLX_OFFLINE=false`, `SQLX_OFFLINE_DIR` naming the folder, and `DATABASE_URL`
//! naming a server that has run the migrations. The other database's queries fail in each build.

use banditpool::driver::sqlx::{MySqlPool, PgPool};
use sqlx::migrate::Migrator;
use sqlx::{Executor, SqlStr, Statement};
use system_tests::mariadb::MariaDb;
use system_tests::postgres::Postgres;

use super::servers::TestServer;

static MIGRATOR: Migrator = sqlx::migrate!("tests/databases/sqlx_pool/migrations");

#[derive(Debug, PartialEq)]
struct Item {
    id: i32,
    amount: i32,
}

#[tokio::test]
async fn the_macros_run_on_postgres() -> Result<(), sqlx::Error> {
    let server = Postgres::with_shop();
    let db = PgPool::connect(&Postgres::url("app", &[server.port()])).await?;
    MIGRATOR.run(&db).await?;
    let mut transaction = db.begin().await?;
    let insert = sqlx::query!("INSERT INTO stock VALUES ($1, $2)", 3, 30);
    insert.execute(&mut *transaction).await?;
    transaction.commit().await?;
    let select = sqlx::query_as!(Item, "SELECT id, amount FROM stock WHERE id > $1", 2);
    assert_eq!(select.fetch_all(&db).await?, [Item { id: 3, amount: 30 }]);

    let sql = SqlStr::from_static("SELECT id FROM stock");
    assert_eq!(db.prepare(sql.clone()).await?.columns().len(), 1);
    assert_eq!(db.describe(sql).await?.nullable(0), Some(false));
    Ok(())
}

#[tokio::test]
async fn the_macros_run_on_mysql() -> Result<(), sqlx::Error> {
    let server = MariaDb::with_shop();
    let db = MySqlPool::connect(&MariaDb::url("app", &[server.port()])).await?;
    MIGRATOR.run(&db).await?;
    let insert = sqlx::query!("INSERT INTO stock VALUES (?, ?)", 3, 30);
    assert_eq!(insert.execute(&db).await?.rows_affected(), 1);
    let select = sqlx::query_as!(Item, "SELECT id, amount FROM stock WHERE id > ?", 2);
    assert_eq!(select.fetch_one(&db).await?, Item { id: 3, amount: 30 });
    Ok(())
}
