//! One PostgreSQL, reached directly and by a far route, with long borrows among the short.

use banditpool::Service;
use banditpool::driver::postgres::PostgresDriver;
use system_tests::postgres::Postgres;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::support::{ms, postgres};

const WARM_UP: usize = 100;
const COUNTED: usize = 400;

/// A port that leads to `server`, with 30 ms added to each request.
async fn far_route(server: u16) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let pass = move |mut client: TcpStream| async move {
        let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
            (client.split(), server.split());
        let delayed = async {
            let mut bytes = vec![0; 4096];
            while let count @ 1.. = from_client.read(&mut bytes).await? {
                sleep(ms(30)).await;
                to_server.write_all(&bytes[..count]).await?;
            }
            to_server.shutdown().await
        };
        tokio::try_join!(delayed, tokio::io::copy(&mut from_server, &mut to_client))
    };
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(pass(client));
        }
    });
    port
}

/// Borrows 50 times a second, and returns the share of short queries that went to `far`. A borrow
/// that `is_long` names goes to `long` instead.
async fn far_share<F: Future<Output = ()> + Send + 'static>(
    [near, far]: [u16; 2],
    is_long: fn(usize) -> bool,
    long: impl Fn(Service<PostgresDriver>) -> F,
) -> f64 {
    let db = postgres(&[near, far], "load_balance_hosts=random")
        .into_builder("db")
        .seed(1)
        .build()
        .unwrap();
    let (mut shorts, mut longs) = (JoinSet::new(), JoinSet::new());
    for turn in 0..WARM_UP + COUNTED {
        let db = db.clone();
        if is_long(turn) {
            longs.spawn(long(db));
        } else {
            shorts.spawn(async move {
                let conn = db.get_conn().await.unwrap();
                conn.batch_execute("SELECT 1").await.unwrap();
                (turn >= WARM_UP).then(|| conn.address().port() == Some(far))
            });
        }
        sleep(ms(20)).await;
    }
    while let Some(ended) = longs.try_join_next() {
        ended.unwrap();
    }
    let went_far: Vec<_> = shorts.join_all().await.into_iter().flatten().collect();
    went_far.iter().filter(|&&is_far| is_far).count() as f64 / went_far.len() as f64
}

#[tokio::test]
async fn short_queries_stay_near_beside_a_listener_transactions_and_reports() {
    let server = Postgres::start();
    let ports = [server.port(), far_route(server.port()).await];
    let listener = far_share(
        ports,
        |turn| turn == WARM_UP,
        async |db| {
            let conn = db.get_conn().await.unwrap();
            conn.batch_execute("LISTEN news").await.unwrap();
            std::future::pending().await
        },
    );
    let transactions = far_share(
        ports,
        |turn| turn % 10 == 0,
        async |db| {
            let conn = db.get_conn().await.unwrap();
            conn.batch_execute("BEGIN; SELECT 1").await.unwrap();
            sleep(ms(200)).await;
            conn.batch_execute("COMMIT").await.unwrap();
        },
    );
    let reports = far_share(
        ports,
        |turn| turn % 10 == 0,
        async |db| {
            let conn = db.get_conn().await.unwrap();
            conn.batch_execute("SELECT pg_sleep(0.2)").await.unwrap();
        },
    );
    let shares: [f64; 3] = tokio::join!(listener, transactions, reports).into();
    println!("sent far, beside a listener, transactions and reports: {shares:?}");
    assert!(shares.iter().all(|&share| share <= 0.05), "{shares:?}");
}
