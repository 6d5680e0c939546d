//! A primary and its replica.

use std::io::ErrorKind;

use system_tests::wait::until;

use super::sqlx::{Connection, Error};
use super::*;
use crate::support::host;

const WRITE: &str = "UPDATE stock SET amount = amount + 1 WHERE id = 1";

async fn port_of(db: &Pool) -> Option<u16> {
    let row = db.fetch_one(Server::PORT).await.ok()?;
    row.get::<i64, _>(0).try_into().ok()
}

async fn write_in_transaction(db: &Pool) -> Result<(), Error> {
    let mut transaction = db.begin().await?;
    transaction.execute(WRITE).await?;
    transaction.commit().await
}

pub async fn each_role_finds_its_server(primary: &Server, replica: &Server) {
    let reads = in_role(&[replica], Role::Replica);
    let has_rows = async || reads.fetch_one("SELECT * FROM stock").await.is_ok();
    until("the replica has caught up", has_rows).await;

    for servers in [[primary, replica], [replica, primary]] {
        for (role, expected) in [(Role::Primary, primary), (Role::Replica, replica)] {
            let db = in_role(&servers, role);
            for _ in 0..10 {
                assert_eq!(port_of(&db).await, Some(expected.port()), "{role:?}");
            }
        }
        let db = in_role(&servers, Role::PreferReplica);
        until("it is dialled", async || host(&db, replica.port()).idle > 0).await;
        for _ in 0..10 {
            assert_eq!(port_of(&db).await, Some(replica.port()));
        }
    }
    let alone = in_role(&[primary], Role::PreferReplica);
    assert_eq!(port_of(&alone).await, Some(primary.port()));

    let url = Server::url("app", &[replica.port()]) + "?target_session_attrs=read-write";
    let db = SqlxDriver::<Db>::new(&url).unwrap().into_builder("db");
    let error = db.build().unwrap().execute(WRITE).await.unwrap_err();
    assert!(
        error.to_string().contains("is a standby, not read-write"),
        "{error}"
    );
}

pub async fn a_host_with_a_full_disk_is_left(sick: &Server, sound: &Server) {
    for is_in_transaction in [false, true] {
        let db = driver(&[sick, sound]).into_builder("db").build().unwrap();
        // A host whose login is still under way cannot be compared with.
        for port in [sick.port(), sound.port()] {
            until("it is dialled", async || host(&db, port).idle > 0).await;
        }
        let work = async || match is_in_transaction {
            false => db.execute("CALL work()").await.map(drop),
            true => {
                db.run(async |conn| {
                    let mut transaction = conn.begin().await?;
                    transaction.execute("CALL work()").await?;
                    transaction.commit().await
                })
                .await
            }
        };
        let mut failed = 0;
        for _ in 0..200 {
            failed += u32::from(work().await.is_err());
        }
        assert!((1..=20).contains(&failed), "{failed} failed");
        let told = host(&db, sick.port()).last_error.unwrap_or_default();
        assert!(told.contains(Server::DISK_FULL), "{told}");
    }
}

pub async fn a_primary_that_turns_read_only_is_left(primary: &Server) {
    for is_in_transaction in [false, true] {
        let db = in_role(&[primary], Role::Primary);
        let write = async || match is_in_transaction {
            false => db.execute(WRITE).await.map(drop),
            true => write_in_transaction(&db).await,
        };
        drop([db.acquire().await.unwrap(), db.acquire().await.unwrap()]);
        write().await.unwrap();
        primary.set_read_only(true);
        until("a write fails", async || write().await.is_err()).await;
        let is_left = async || matches!(write().await, Err(Error::Io(_)));
        until("the pool refuses to lend", is_left).await;
        let error = write().await.unwrap_err();
        assert!(error.to_string().contains("not read-write"), "{error}");
        primary.set_read_only(false);
        until("writes resume", async || write().await.is_ok()).await;
    }
}

pub async fn writes_and_reads_go_on_after_a_promotion(mut primary: Server, replica: Server) {
    let writes = in_role(&[&primary, &replica], Role::Primary);
    let reads = in_role(&[&primary, &replica], Role::PreferReplica);
    let only_replicas = in_role(&[&primary, &replica], Role::Replica);
    let own = writes.sqlx_pool(2).await.unwrap();
    assert_eq!(number(&own, Server::PORT).await, i64::from(primary.port()));
    assert!(matches!(
        reads.sqlx_pool(2).await,
        Err(Error::Configuration(_))
    ));
    write_in_transaction(&writes).await.unwrap();
    let amount = || replica.admin("SELECT amount FROM stock WHERE id = 1");
    let before = primary.admin("SELECT amount FROM stock WHERE id = 1");
    until("the replica has caught up", async || amount() == before).await;
    assert_eq!(port_of(&only_replicas).await, Some(replica.port()));

    primary.kill();
    let is_refused = |error| matches!(error, Error::Io(e) if e.to_string().contains("refused"));
    let is_down = async || writes.execute(Server::PORT).await.is_err_and(is_refused);
    until("the outage is told", is_down).await;
    let error = in_role(&[&primary], Role::Primary)
        .begin()
        .await
        .unwrap_err();
    assert!(matches!(&error, Error::Io(e) if e.kind() == ErrorKind::ConnectionRefused));
    assert_eq!(port_of(&reads).await, Some(replica.port()));

    replica.promote();
    until("writes resume", async || {
        write_in_transaction(&writes).await.is_ok()
    })
    .await;
    for _ in 0..20 {
        writes.execute(WRITE).await.unwrap();
        assert_eq!(port_of(&reads).await, Some(replica.port()));
    }
    assert_eq!(
        amount().parse(),
        before.parse::<i32>().map(|before| before + 21)
    );
    let has_none = async || port_of(&only_replicas).await.is_none();
    until("the promotion is noticed", has_none).await;

    until("sqlx's pool follows", async || {
        own.execute(WRITE).await.is_ok()
    })
    .await;
    drop(writes);
    until("sqlx's pool is closed too", async || own.is_closed()).await;
}
