use system_tests::postgres::Postgres;

use super::sqlx::{self, PgConnection};

pub const ARGUMENT: &str = "$1";
/// Each seed's sessions begin with one of these. Only the first allows transactions.
pub const SESSIONS: &[&str] = &["SELECT 1"];
pub const SETUP: &[&str] = &[];
pub const SLEEP: &str = "SELECT 1::int8 FROM pg_sleep(0.3)";
pub const MANY_ROWS: &str = "SELECT n::int8, repeat('x', 20) FROM generate_series(1, 3000) n";
pub const SESSION_STATE: &str = "SELECT count(*) FROM pg_settings \
    WHERE source = 'session' AND name <> 'tcp_keepalives_idle'";

pub fn start() -> (String, Option<Postgres>) {
    if let Ok(url) = std::env::var("POSTGRES_URL") {
        return (url, None);
    }
    let server = Postgres::start();
    (
        format!("postgres://postgres@127.0.0.1:{}", server.port()),
        Some(server),
    )
}

/// Gives rows at once, and inserts `id` a while later.
pub fn rows_then_insert(id: usize) -> String {
    format!("{MANY_ROWS}; {SLEEP}; INSERT INTO items VALUES ({id}, 7)")
}

/// Copies `id` in, and then finishes or gives up.
pub async fn copy(conn: &mut PgConnection, id: usize) -> sqlx::Result<u64> {
    let mut copy = conn.copy_in_raw("COPY items FROM STDIN").await?;
    copy.send(format!("{id}\t0\n").into_bytes()).await?;
    if id.is_multiple_of(3) {
        return copy.abort("changed my mind").await.map(|()| 0);
    }
    copy.finish().await
}
