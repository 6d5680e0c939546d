use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::{CallOptions, GetOptions, Service};
use system_tests::postgres::Postgres;
use system_tests::wait::until;
use tokio::task::{JoinSet, block_in_place};

use crate::relay::Relay;
use crate::support::{host, ms, postgres, select};

type Db = Service<PostgresDriver>;

fn targeting(ports: &[u16], target: &str) -> Db {
    let driver = postgres(ports, &format!("target_session_attrs={target}"));
    driver.into_builder(target).build().unwrap()
}

async fn port_used(db: &Db) -> u16 {
    select(db, "inet_server_port()").await.parse().unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn clients_follow_a_primary_and_its_standby_through_a_failover() {
    let mut primary = Postgres::start();
    primary.sql("CREATE TABLE orders (id int)");
    let standby = primary.start_standby();
    each_target_finds_its_server(primary.port(), standby.port()).await;
    random_balancing_uses_both(primary.port(), standby.port()).await;
    a_mute_host_does_not_use_up_the_deadline(primary.port()).await;
    a_lagging_standby_is_left_out_until_it_catches_up(&primary, &standby).await;
    writes_resume_on_the_promoted_standby(&mut primary, &standby).await;
}

async fn each_target_finds_its_server(primary: u16, standby: u16) {
    for ports in [[primary, standby], [standby, primary]] {
        for (target, wanted) in [
            ("any", ports[0]),
            ("read-write", primary),
            ("primary", primary),
            ("read-only", standby),
            ("standby", standby),
            ("prefer-standby", standby),
        ] {
            let db = targeting(&ports, target);
            // A first dial that is slow enough is rightly overtaken by the next host.
            until("it is dialled", async || {
                host(&db, wanted).idle > 0 || port_used(&db).await == wanted
            })
            .await;
            for _ in 0..5 {
                assert_eq!(port_used(&db).await, wanted, "{target}");
            }
        }
    }
    assert_eq!(
        port_used(&targeting(&[primary], "prefer-standby")).await,
        primary
    );
    let error = targeting(&[standby], "read-write")
        .get_conn()
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("the server is a standby"),
        "{error}"
    );
}

async fn random_balancing_uses_both(primary: u16, standby: u16) {
    let driver = postgres(&[primary, standby], "load_balance_hosts=random");
    let db = driver.into_builder("both").build().unwrap();
    let mut used = HashSet::new();
    until("both are used", async || {
        used.insert(port_used(&db).await) && used.len() == 2
    })
    .await;
}

async fn a_mute_host_does_not_use_up_the_deadline(primary: u16) {
    let mute = Relay::start(primary, usize::MAX).await;
    let (any, preferring) = (
        targeting(&[mute.port, primary], "any"),
        targeting(&[mute.port, primary], "prefer-standby"),
    );
    for db in [&any, &preferring] {
        let conn = db
            .get_conn_with(&GetOptions::new().timeout(ms(1000)))
            .await
            .unwrap();
        assert_eq!(conn.address().port(), Some(primary));
    }
    for db in [&any, &preferring] {
        until("the mute host is charged", async || {
            host(db, mute.port).dial_failures > 0
        })
        .await;
        assert_eq!(
            host(db, primary).dial_failures + host(db, primary).failures,
            0
        );
    }
}

async fn a_lagging_standby_is_left_out_until_it_catches_up(primary: &Postgres, standby: &Postgres) {
    let driver = postgres(
        &[standby.port(), primary.port()],
        "target_session_attrs=prefer-standby",
    );
    let builder = driver
        .max_replica_lag(ms(200))
        .check_interval(ms(50))
        .into_builder("fresh");
    let db = builder.build().unwrap();
    primary.sql("CREATE TABLE early ()");
    // A primary with nothing to send does not make its standby late.
    tokio::time::sleep(ms(400)).await;
    until("the standby is used", async || {
        port_used(&db).await == standby.port()
    })
    .await;

    standby.sql("SELECT pg_wal_replay_pause()");
    primary.sql("CREATE TABLE late ()");
    let is_told = || {
        host(&db, standby.port())
            .last_error
            .is_some_and(|error| error.contains("max_replica_lag"))
    };
    until("it is left out", async || {
        port_used(&db).await == primary.port() && is_told()
    })
    .await;
    standby.sql("SELECT pg_wal_replay_resume()");
    until("it is back", async || {
        port_used(&db).await == standby.port()
    })
    .await;
}

#[derive(Default)]
struct Load {
    next_id: AtomicI32,
    /// Each insert that succeeded: its id, its server's port, and when.
    done: Mutex<Vec<(i32, i32, Instant)>>,
    stop: AtomicBool,
}

async fn insert_orders(db: Db, load: Arc<Load>) {
    while !load.stop.load(SeqCst) {
        let id = load.next_id.fetch_add(1, SeqCst);
        let insert = "INSERT INTO orders VALUES ($1) RETURNING inet_server_port()";
        if let Ok(row) = db
            .call(async |conn| Ok(conn.query_one(insert, &[&id]).await?))
            .await
        {
            load.done
                .lock()
                .unwrap()
                .push((id, row.get(0), Instant::now()));
        }
        tokio::time::sleep(ms(5)).await;
    }
}

async fn read_orders(db: Db, load: Arc<Load>, standby: i32) {
    let options = CallOptions::new().idempotent();
    while !load.stop.load(SeqCst) {
        let query = "SELECT inet_server_port(), count(*) FROM orders";
        let row = db.call_with(&options, async |conn| {
            Ok(conn.query_one(query, &[]).await?)
        });
        assert_eq!(row.await.unwrap().get::<_, i32>(0), standby);
        tokio::time::sleep(ms(5)).await;
    }
}

async fn writes_resume_on_the_promoted_standby(primary: &mut Postgres, standby: &Postgres) {
    // So that every insert that succeeded must be on the standby.
    primary.set("synchronous_standby_names", "*");
    let is_synchronous =
        async || primary.sql("SELECT sync_state FROM pg_stat_replication") == "sync";
    until("replication is synchronous", is_synchronous).await;
    let ports = [primary.port(), standby.port()];
    let (old, new) = (i32::from(ports[0]), i32::from(ports[1]));
    let (writes, reads) = (
        targeting(&ports, "read-write"),
        targeting(&ports, "prefer-standby"),
    );
    until("reads go to the standby", async || {
        port_used(&reads).await == ports[1]
    })
    .await;
    let (load, mut tasks) = (Arc::<Load>::default(), JoinSet::new());
    for _ in 0..4 {
        tasks.spawn(insert_orders(writes.clone(), load.clone()));
    }
    tasks.spawn(read_orders(reads, load.clone(), new));
    let count_on = |port| {
        load.done
            .lock()
            .unwrap()
            .iter()
            .filter(|done| done.1 == port)
            .count()
    };
    until("the primary has taken writes", async || count_on(old) > 100).await;
    assert_eq!(count_on(new), 0);

    block_in_place(|| primary.kill());
    // Long enough for a back-off to have grown, if there were one.
    tokio::time::sleep(ms(2000)).await;
    let promoted = Instant::now();
    block_in_place(|| standby.promote());
    until("the standby has taken writes", async || count_on(new) > 100).await;
    load.stop.store(true, SeqCst);
    tasks.join_all().await;

    let done = load.done.lock().unwrap();
    let pause = done.iter().find(|done| done.1 == new).unwrap().2 - promoted;
    println!("writes resumed {pause:?} after the order to promote");
    assert!(pause < ms(2000), "{pause:?}");
    let stored: Vec<i32> = standby
        .sql("TABLE orders")
        .lines()
        .map(|id| id.parse().unwrap())
        .collect();
    let distinct: HashSet<_> = stored.iter().collect();
    assert_eq!(distinct.len(), stored.len(), "an insert was applied twice");
    assert!(
        done.iter().all(|done| distinct.contains(&done.0)),
        "an insert was lost"
    );
}

#[tokio::test]
async fn a_demoted_primary_costs_one_write_at_most() {
    let servers = [Postgres::start(), Postgres::start()];
    let make_writable = async |writable: usize| {
        for (index, server) in servers.iter().enumerate() {
            let value = if index == writable { "off" } else { "on" };
            server.set("default_transaction_read_only", value);
            until("it has reloaded", async || {
                server.sql("SHOW transaction_read_only") == value
            })
            .await;
        }
    };
    servers
        .iter()
        .for_each(|server| drop(server.sql("CREATE TABLE marks ()")));
    let ports = [servers[0].port(), servers[1].port()];
    // Found by the first refused write, or by a check of the role before it.
    for (check_interval, refusals) in [(ms(600_000), 1), (ms(0), 0)] {
        make_writable(0).await;
        let driver =
            postgres(&ports, "target_session_attrs=read-write").check_interval(check_interval);
        let db = driver.into_builder("db").prespawn_conns(5).build().unwrap();
        until("five are warm", async || host(&db, ports[0]).idle == 5).await;
        make_writable(1).await;

        let mut refused = 0;
        for _ in 0..20 {
            let insert = "INSERT INTO marks DEFAULT VALUES RETURNING inet_server_port()";
            match db
                .call(async |conn| Ok(conn.query_one(insert, &[]).await?))
                .await
            {
                Ok(row) => assert_eq!(row.get::<_, i32>(0), i32::from(ports[1])),
                Err(error) => {
                    assert!(error.to_string().contains("25006"), "{error}");
                    refused += 1;
                }
            }
        }
        assert_eq!(refused, refusals);
    }
}
