use system_tests::mariadb::MariaDb;

use super::sqlx::{self, Executor, MySqlConnection};

pub const ARGUMENT: &str = "?";
/// Each seed's sessions begin with one of these. Only the first allows transactions.
pub const SESSIONS: &[&str] = &["SELECT 1", "SET completion_type = 'CHAIN'"];
pub const SETUP: &[&str] = &["CREATE PROCEDURE row_then_insert(wanted BIGINT) BEGIN \
    SELECT wanted; DO SLEEP(0.3); INSERT INTO items VALUES (wanted, 7); END"];
pub const SLEEP: &str = "SELECT CAST(SLEEP(0.3) AS SIGNED)";
pub const MANY_ROWS: &str = "WITH RECURSIVE up (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM up \
    WHERE n < 900) SELECT CAST(n AS SIGNED), REPEAT('x', 100) FROM up";
pub const SESSION_STATE: &str = "SELECT CAST(@@autocommit AS SIGNED)";

pub fn start() -> (String, Option<MariaDb>) {
    if let Ok(url) = std::env::var("MYSQL_URL") {
        return (url, None);
    }
    let server = MariaDb::start();
    (
        format!("mysql://root@127.0.0.1:{}", server.port()),
        Some(server),
    )
}

/// Gives a row at once, and inserts `id` a while later.
pub fn rows_then_insert(id: usize) -> String {
    format!("CALL row_then_insert({id})")
}

/// MySQL has no `COPY`, so this is its usual way to load rows.
pub async fn copy(conn: &mut MySqlConnection, id: usize) -> sqlx::Result<u64> {
    let text: &str = format!("INSERT INTO items VALUES ({id}, 0), ({id} + 100, 0)").leak();
    Ok(conn.execute(text).await?.rows_affected())
}
