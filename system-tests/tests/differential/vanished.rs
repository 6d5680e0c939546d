//! Requests to a host whose packets are dropped, and slow ones to a host that is there.
//!
//! All have default settings, and so take a minute. They run at once.

use std::net::Ipv4Addr;
use std::process::Command;
use std::time::{Duration, Instant};

use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::redis::RedisDriver;
use banditpool::driver::redis::redis::AsyncTypedCommands;
use banditpool::driver::sqlx::{MySqlPool, PgPool};
use banditpool::{Driver, NetDriver};
use sqlx::Executor;
use system_tests::mariadb::MariaDb;
use system_tests::namespace::isolate;
use system_tests::postgres::Postgres;
use system_tests::redis::Redis;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const DOOMED: Ipv4Addr = Ipv4Addr::new(127, 0, 1, 1);
const LONGER_THAN_ANY_LIMIT: Duration = Duration::from_secs(64);

/// Gives a server a second address, on the host that will vanish.
async fn on_doomed_host(port: u16) -> String {
    let listener = TcpListener::bind((DOOMED, port)).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    });
    format!("{DOOMED}:{port}")
}

/// Drops what a server sends on a flow whose client has sent no packet for 40 s.
fn forget_quiet_flows(port: u16) {
    let rules = format!(
        "add table ip firewall; \
         add set ip firewall flows {{ type inet_service; flags dynamic, timeout; timeout 40s; }}; \
         add chain ip firewall input {{ type filter hook input priority 0; }}; \
         add rule ip firewall input tcp dport {port} update @flows {{ tcp sport }}; \
         add rule ip firewall input tcp sport {port} tcp dport != @flows drop"
    );
    let status = Command::new("/usr/sbin/nft").arg(rules).status();
    assert!(status.unwrap().success());
}

#[derive(Default)]
struct Cases(JoinSet<Option<String>>);

impl Cases {
    fn expect<T, E: ToString>(
        &mut self,
        name: &'static str,
        is_ok: bool,
        request: impl Future<Output = Result<T, E>> + Send + 'static,
    ) {
        self.0.spawn(async move {
            let started = Instant::now();
            let ended = timeout(Duration::from_secs(90), request).await;
            let ended = ended.map(|result| result.map(drop).map_err(|error| error.to_string()));
            let told = format!("{name}: {ended:?} after {:.0?}", started.elapsed());
            println!("{told}");
            (ended.map(|result| result.is_ok()) != Ok(is_ok)).then_some(told)
        });
    }
}

async fn write_to_a_peer_that_is_slow_to_read() -> std::io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let mut conn = NetDriver::tcp()
        .dial(&listener.local_addr()?.into())
        .await?;
    let (mut peer, _) = listener.accept().await?;
    tokio::spawn(async move {
        sleep(LONGER_THAN_ANY_LIMIT).await;
        peer.read_to_end(&mut Vec::new()).await
    });
    conn.write_all(b"a small request").await?;
    conn.write_all(&vec![0; 32 << 20]).await
}

#[test]
fn only_a_request_to_a_vanished_host_is_ended() {
    isolate(async |namespace| {
        let postgres = Postgres::start();
        let mysql = MariaDb::start();
        let redis = Redis::start(&[]);
        forget_quiet_flows(postgres.port());
        let mut cases = Cases::default();
        let hosts_file = tempfile::NamedTempFile::new().unwrap();
        let names = format!("127.0.0.1 live.test\n{DOOMED} doomed.test\n");
        std::fs::write(&hosts_file, names).unwrap();
        namespace.cover("/etc/hosts", hosts_file.path());

        let live = format!("postgres://postgres@127.0.0.1:{}", postgres.port());
        let db = PgPool::connect(&live).await.unwrap();
        cases.expect(
            "sqlx, PostgreSQL, slow behind a firewall",
            true,
            async move { db.execute("SELECT pg_sleep(64)").await },
        );
        let db = PostgresDriver::new(&live).unwrap().into_builder("db");
        let conn = db.build().unwrap().get_conn().await.unwrap();
        cases.expect("PostgresDriver, slow behind a firewall", true, async move {
            conn.batch_execute("SELECT pg_sleep(64)").await
        });
        let live = format!("mysql://root@127.0.0.1:{}", mysql.port());
        let db = MySqlPool::connect(&live).await.unwrap();
        cases.expect("sqlx, MySQL, slow", true, async move {
            db.execute("DO SLEEP(64)").await
        });
        let named = format!("mysql://root@live.test:{}", mysql.port());
        let db = MySqlPool::connect(&named).await.unwrap();
        cases.expect(
            "sqlx, slow while its name does not resolve",
            true,
            async move { db.execute("DO SLEEP(64)").await },
        );
        let cache = RedisDriver::new(&format!("redis://{}", redis.address())).unwrap();
        let cache = cache.into_builder("cache").build().unwrap();
        let mut conn = cache.get_conn().await.unwrap();
        cases.expect("Redis, slow", true, async move {
            conn.blpop("empty", 64.0).await
        });
        cases.expect(
            "a slow reader",
            true,
            write_to_a_peer_that_is_slow_to_read(),
        );

        let url = format!(
            "postgres://postgres@{}",
            on_doomed_host(postgres.port()).await
        );
        let db = PgPool::connect(&url).await.unwrap();
        let mut sqlx_conn = db.get_conn().await.unwrap();
        cases.expect(
            "sqlx, PostgreSQL, gone before the reply",
            false,
            async move { db.execute("SELECT pg_sleep(600)").await },
        );
        let db = PostgresDriver::new(&url).unwrap().into_builder("db");
        let db = db.build().unwrap();
        let conn = db.get_conn().await.unwrap();
        let waiting = db.get_conn().await.unwrap();
        cases.expect("PostgresDriver, gone before the reply", false, async move {
            waiting.batch_execute("SELECT pg_sleep(600)").await
        });
        let named = url.replace(&DOOMED.to_string(), "doomed.test");
        let db = PgPool::connect(&named).await.unwrap();
        cases.expect("sqlx, gone with its name", false, async move {
            db.execute("SELECT pg_sleep(600)").await
        });
        let url = format!("mysql://root@{}", on_doomed_host(mysql.port()).await);
        let db = MySqlPool::connect(&url).await.unwrap();
        cases.expect("sqlx, MySQL, gone before the reply", false, async move {
            db.fetch_one("SELECT SLEEP(600)").await
        });
        let url = format!("redis://{}", on_doomed_host(redis.port()).await);
        let driver = RedisDriver::new(&url).unwrap();
        let mut redis_conns = Vec::new();
        for driver in [driver.clone(), driver.multiplexed()] {
            let cache = driver.into_builder("cache").build().unwrap();
            redis_conns.push(cache.get_conn().await.unwrap());
            let mut waiting = cache.get_conn().await.unwrap();
            cases.expect("Redis, gone before the reply", false, async move {
                waiting.blpop("empty", 600.0).await
            });
        }
        let sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        let asleep =
            "SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE STATE = 'User sleep'";
        let has_blocked = || {
            redis
                .cli(&["INFO", "clients"])
                .contains("blocked_clients:3")
        };
        while postgres.sql(sleeping) != "5" || mysql.sql(asleep) != "3" || !has_blocked() {
            sleep(Duration::from_millis(50)).await;
        }

        namespace.cut_off(DOOMED);
        std::fs::write(&hosts_file, "").unwrap();
        cases.expect("sqlx, gone before the request", false, async move {
            sqlx_conn.execute("SELECT 1").await
        });
        cases.expect(
            "PostgresDriver, gone before the request",
            false,
            async move { conn.batch_execute("SELECT 1").await },
        );
        for mut conn in redis_conns {
            cases.expect("Redis, gone before the request", false, async move {
                conn.set("large", vec![0_u8; 1 << 20]).await
            });
        }
        let wrong = Vec::from_iter(cases.0.join_all().await.into_iter().flatten());
        assert!(wrong.is_empty(), "{wrong:#?}");
    });
}
