//! The ways to make a pool that a port finds in its code.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use system_tests::wait::until;

use super::sqlx::pool::PoolOptions;
use super::sqlx::{Connection, Database, Error};
use super::*;
use crate::relay::Relay;
use crate::sqlx_pool::servers::PASSWORD;
use crate::support::ms;

type Options = <<Db as Database>::Connection as Connection>::Options;

pub async fn the_constructors_and_counts_are_those_of_sqlx(server: &Server) {
    let url = Server::url("app", &[server.port()]);
    let by_socket: Options = server.socket_url().parse().unwrap();
    let lazy = [
        Pool::connect_lazy(&url).unwrap(),
        Pool::connect_lazy_with(url.parse().unwrap()),
    ];
    let eager = Pool::connect_with(by_socket.clone()).await.unwrap();
    assert_eq!(eager.size(), 1);
    assert_eq!(lazy.each_ref().map(Pool::size), [0, 0]);
    for db in lazy.into_iter().chain([eager]) {
        let mut conn = db.acquire().await.unwrap();
        assert_eq!(
            number(&mut *conn, Server::PORT).await,
            i64::from(server.port())
        );
        assert!(db.num_idle() < db.size() as usize);
        drop(conn);
        until("all are idle", async || db.num_idle() == db.size() as usize).await;
        assert!(!db.is_closed());
        db.close().await;
        assert!(db.is_closed() && db.size() == 0);
    }
    // A host that is no name is an error when it is dialled, and nothing before.
    let odd = Pool::connect_lazy_with(by_socket.host("no name").port(0));
    assert_eq!(odd.status().hosts.len(), 1);
}

pub async fn a_pool_of_sqlx_converts_with_its_limits_and_its_hook(server: &Server) {
    let options = PoolOptions::<Db>::new().max_connections(1);
    let options = options.acquire_timeout(ms(500)).after_connect(|conn, _| {
        Box::pin(async {
            conn.execute("CREATE TEMPORARY TABLE mine (n INT)")
                .await
                .map(drop)
        })
    });
    let theirs = options.connect_lazy(&Server::url("app", &[server.port()]));
    let db = Pool::from(theirs.unwrap());
    let mut held = None;
    until("it is lent", async || {
        held = db.acquire().await.ok();
        held.is_some()
    })
    .await;
    let conn = held.as_deref_mut().unwrap();
    assert_eq!(number(conn, "SELECT COUNT(*) FROM mine").await, 0);
    assert!(matches!(db.acquire().await, Err(Error::PoolTimedOut)));
}

pub async fn credentials_are_fetched_for_each_dial(server: &Server) {
    let url = Server::url("nobody", &[server.port()]).replace("s3cr", "wrong");
    let fetches = Arc::new(AtomicUsize::new(0));
    let count = fetches.clone();
    let driver = SqlxDriver::<Db>::new(&url).unwrap().credentials(move |_| {
        let is_first = count.fetch_add(1, SeqCst) == 0;
        async move {
            if is_first {
                return Err("the vault is sealed");
            }
            Ok(Credentials::new(PASSWORD).user("app"))
        }
    });
    let db = driver.into_builder("db").build().unwrap();
    db.ready().await.unwrap();
    let _both = [db.acquire().await.unwrap(), db.acquire().await.unwrap()];
    assert!(fetches.load(SeqCst) >= 3);
    let told = db.status().hosts.remove(0).last_error.unwrap();
    assert!(
        told.contains("callback failed: the vault is sealed"),
        "{told}"
    );
}

/// Only a first dial, or one that is slow on a loaded machine, has a second login beside it.
pub async fn a_host_that_takes_dials_gets_one_login_for_each(server: &Server) {
    let relay = Relay::start(server.port(), 0).await;
    let db = Pool::connect(&Server::url("app", &[relay.port]))
        .await
        .unwrap();
    for _ in 0..10 {
        drop(db.acquire().await.unwrap().detach());
    }
    assert!(relay.accepted() < 20, "{}", relay.accepted());
}

pub async fn a_hook_that_makes_sessions_read_only_costs_no_connection(server: &Server) {
    let driver = driver(&[server]).after_connect(|conn| {
        Box::pin(async { conn.execute(Server::SET_READ_ONLY).await.map(drop) })
    });
    let db = driver.into_builder("db").max_conns(1).build().unwrap();
    let session = number(&db, Server::SESSION).await;
    // A connection asks for its role once a second.
    tokio::time::sleep(ms(1100)).await;
    assert_eq!(number(&db, Server::SESSION).await, session);
}

pub async fn sqlxs_own_pool_leaves_a_host_that_is_drained(server: &Server) {
    let db = single(server);
    let own = db.sqlx_pool(1).await.unwrap();
    let lends = async || tokio::time::timeout(ms(1000), own.acquire()).await.is_ok();
    let address = db.status().hosts.remove(0).address;
    assert!(db.drain(&address));
    until("it lends nothing", async || !lends().await).await;
    assert!(!lends().await);
    assert!(db.undrain(&address));
    until("it lends again", lends).await;
}
