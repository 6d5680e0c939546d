//! What holds for every database and version of sqlx. Cases share servers, as those start slowly.

mod cancellation;
mod failover;
mod porting;
mod usage;

use std::path::Path;

use banditpool::Service;
use tokio::task::block_in_place;

use super::pool::{Credentials, Role, SqlxDriver};
use super::sqlx::migrate::Migrator;
use super::sqlx::{self, Executor, Row};
use super::{Db, Server};
use crate::sqlx_pool::servers::TestServer;

type Pool = Service<SqlxDriver<Db>>;

fn driver(servers: &[&Server]) -> SqlxDriver<Db> {
    let ports: Vec<_> = servers.iter().map(|server| server.port()).collect();
    SqlxDriver::new(&Server::url("app", &ports)).unwrap()
}

/// A pool of one connection, so that each borrower gets what the last one left.
fn single(server: &Server) -> Pool {
    let builder = driver(&[server]).into_builder("db");
    builder.max_conns(1).build().unwrap()
}

fn in_role(servers: &[&Server], role: Role) -> Pool {
    let builder = driver(servers).role(role).into_builder("db");
    builder.build().unwrap()
}

/// Text that either version of sqlx takes as a statement.
fn sql(text: String) -> &'static str {
    text.leak()
}

async fn number<'e>(on: impl Executor<'e, Database = Db>, query: &'static str) -> i64 {
    on.fetch_one(query).await.unwrap().get(0)
}

/// A primary whose table `stock` has the rows 1 and 2.
async fn migrated_server() -> Server {
    let server = Server::with_shop();
    let db = Pool::connect(&Server::url("app", &[server.port()])).await;
    let (db, files) = (db.unwrap(), "tests/databases/sqlx_pool/migrations");
    let migrator = Migrator::new(Path::new(files)).await.unwrap();
    for _ in 0..2 {
        migrator.run(&db).await.unwrap();
    }
    assert_eq!(number(&db, "SELECT COUNT(*) FROM stock").await, 2);
    server
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_serves_as_the_pool_of_sqlx_does() {
    let server = migrated_server().await;
    usage::queries_and_streams_share_one_session(&server).await;
    usage::transactions_are_those_of_sqlx(&server).await;
    usage::a_connection_can_be_taken_for_good(&server).await;
    usage::a_session_that_ended_while_idle_costs_no_query(&server).await;
    usage::timeouts_and_closing_give_the_errors_of_sqlx(&server).await;
    usage::a_full_server_is_no_fault(&server).await;
    usage::a_refused_login_is_told_without_the_password(&server).await;
    usage::hooks_and_sockets_work(&server).await;
    usage::an_ipv6_host_is_reached(&server).await;
    usage::tls_that_is_required_is_not_done_without(&server).await;
    usage::a_pool_outlives_its_runtime(&server);
    cancellation::a_dropped_transaction_frees_its_locks(&server).await;
    cancellation::an_abandoned_statement_is_stopped(&server).await;
    cancellation::work_that_is_left_on_an_acquired_connection_finishes(&server).await;
    cancellation::a_transaction_by_hand_is_left_alone(&server).await;
    cancellation::call_timeout_ends_a_query_on_the_pool(&server).await;
    porting::the_constructors_and_counts_are_those_of_sqlx(&server).await;
    porting::a_pool_of_sqlx_converts_with_its_limits_and_its_hook(&server).await;
    porting::credentials_are_fetched_for_each_dial(&server).await;
    porting::a_host_that_takes_dials_gets_one_login_for_each(&server).await;
    porting::a_hook_that_makes_sessions_read_only_costs_no_connection(&server).await;
    porting::sqlxs_own_pool_leaves_a_host_that_is_drained(&server).await;
    block_in_place(|| cancellation::nothing_cancelled_reaches_the_next_borrower(&server));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_follows_a_pair_through_a_failover() {
    let primary = migrated_server().await;
    let replica = primary.follower();
    failover::each_role_finds_its_server(&primary, &replica).await;
    failover::a_host_with_a_full_disk_is_left(&primary, &replica).await;
    failover::a_primary_that_turns_read_only_is_left(&primary).await;
    failover::writes_and_reads_go_on_after_a_promotion(primary, replica).await;
}
