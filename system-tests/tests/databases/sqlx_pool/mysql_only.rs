//! What only MySQL has.

use banditpool::driver::sqlx::MySqlPool;
use banditpool::health::Health;
use banditpool::{NetDriver, Service};
use sqlx::{Connection, Executor, MySqlConnection, Row};
use system_tests::mariadb::MariaDb;
use system_tests::wait::until;
use tokio::time::sleep;

use super::servers::TestServer;
use crate::support::{host, ms};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_is_particular_to_mysql_does_no_harm() {
    let mut server = MariaDb::with_shop();
    a_tcp_check_leaves_no_handshake_unfinished(&server).await;
    too_large_a_packet_is_not_the_fault_of_the_host(&server).await;
    no_other_session_is_killed_after_a_restart(&mut server).await;
}

/// The server blocks a remote client after 100 of those in a row.
async fn a_tcp_check_leaves_no_handshake_unfinished(server: &MariaDb) {
    let health = Health::tcp().checks_per_round(50).check_delay(ms(0));
    let builder = Service::builder("db", NetDriver::tcp()).prespawn_conns(0);
    let builder = builder.hosts([format!("127.0.0.1:{}", server.port())]);
    let db = builder.health(health).build().unwrap();
    until("it is checked", async || {
        host(&db, server.port()).health.is_some()
    })
    .await;
    assert_eq!(host(&db, server.port()).state, banditpool::HostState::Up);
    let status = server.sql("SHOW GLOBAL STATUS LIKE 'Aborted_connects'");
    let aborted: u32 = status.split_whitespace().last().unwrap().parse().unwrap();
    // A check that a loaded machine holds up for a fifth of a second is seen.
    assert!(aborted < 10, "{status}");
}

async fn too_large_a_packet_is_not_the_fault_of_the_host(server: &MariaDb) {
    server.sql("SET GLOBAL max_allowed_packet = 1048576");
    let db = MySqlPool::connect(&MariaDb::url("app", &[server.port()])).await;
    let db = db.unwrap();
    for size in [1_100_000, 4 << 20, 20 << 20] {
        let query = sqlx::query("SELECT LENGTH(?)").bind(vec![0_u8; size]);
        let error = query.execute(&db).await.unwrap_err();
        assert_eq!(host(&db, server.port()).failures, 0, "{error}");
    }
}

async fn no_other_session_is_killed_after_a_restart(server: &mut MariaDb) {
    let url = server.socket_url();
    let db = MySqlPool::connect(&url).await.unwrap();
    let mut cancelled = db.get_conn().await.unwrap();
    let ours: i64 = cancelled.fetch_one(MariaDb::SESSION).await.unwrap().get(0);
    tokio::time::timeout(ms(10), cancelled.execute("DO SLEEP(60)"))
        .await
        .unwrap_err();
    server.kill();
    server.launch();

    let mut other = loop {
        let mut conn = MySqlConnection::connect(&url).await.unwrap();
        let number: i64 = conn.fetch_one(MariaDb::SESSION).await.unwrap().get(0);
        assert!(number <= ours, "the number was passed over");
        if number == ours {
            break conn;
        }
    };
    drop(cancelled);
    db.close().await;
    sleep(ms(100)).await;
    other.ping().await.unwrap();
}
