use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use banditpool::driver::NetConn;
use banditpool::{CallOptions, Driver, Fault, NetDriver, Score, Service};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::support::{assert_passes_without_allocating, failed_test, ms, serve};

async fn pair() -> (NetDriver, NetConn, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let driver = NetDriver::tcp();
    let conn = driver
        .dial(&listener.local_addr().unwrap().into())
        .await
        .unwrap();
    (driver, conn, listener.accept().unwrap().0)
}

async fn used_pair() -> (NetDriver, NetConn, TcpStream) {
    let (driver, mut conn, mut peer) = pair().await;
    conn.write_u8(1).await.unwrap();
    peer.read_exact(&mut [0]).unwrap();
    peer.write_all(&[1]).unwrap();
    conn.read_u8().await.unwrap();
    assert!(driver.is_reusable(&mut conn));
    driver.test_on_borrow(&mut conn, ms(0)).await.unwrap();
    (driver, conn, peer)
}

pub fn reset_on_close(socket: SockRef<'_>) {
    socket.set_linger(Some(Duration::ZERO)).unwrap();
}

pub async fn exchange(
    conn: &mut (impl AsyncRead + AsyncWrite + Unpin),
    byte: u8,
) -> io::Result<u8> {
    conn.write_u8(byte).await?;
    conn.flush().await?;
    conn.read_u8().await
}

/// Echoes until nothing has come for 100 ms.
pub async fn echo_until_idle(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
    let mut byte = stream.read_u8().await?;
    loop {
        stream.write_u8(byte).await?;
        stream.flush().await?;
        match timeout(ms(100), stream.read_u8()).await {
            Ok(next) => byte = next?,
            Err(_) => return Ok(()),
        }
    }
}

/// Sends well after the server's idle timeout, then right around it.
pub async fn outlive_idle_closes<D>(service: Service<D>)
where
    D: Driver<Error = io::Error, Conn: AsyncRead + AsyncWrite + Unpin>,
{
    for _ in 0..2 {
        assert_eq!(
            service
                .call(async |conn| exchange(conn, 1).await)
                .await
                .unwrap(),
            1
        );
        sleep(ms(200)).await;
    }
    assert_eq!(service.status().hosts[0].failures, 0);
    let again = CallOptions::new().idempotent();
    for pause in 95..=105 {
        let echoed = service.call_with(&again, async |conn| exchange(conn, pause).await);
        assert_eq!(echoed.await.unwrap(), pause);
        sleep(ms(pause.into())).await;
    }
    assert_eq!(service.status().hosts[0].ejections, 0);
}

#[tokio::test]
async fn a_close_a_reset_or_unread_bytes_fail_the_test_as_stale() {
    type Ending = fn(TcpStream) -> Option<TcpStream>;
    let endings: [(Ending, &str); 3] = [
        (|_| None, "closed"),
        (
            |peer| {
                reset_on_close((&peer).into());
                None
            },
            "reset",
        ),
        (
            |mut peer| peer.write_all(b"late").ok().map(|()| peer),
            "bytes",
        ),
    ];
    for (end, told) in endings {
        let (driver, mut conn, peer) = used_pair().await;
        let _peer = end(peer);
        let error = failed_test(&driver, &mut conn).await;
        assert_eq!(driver.classify(&error), Fault::Stale);
        assert!(error.to_string().contains(told), "{error}");
    }
}

#[tokio::test]
async fn a_greeting_passes_the_test_and_is_read_whole() {
    for length in [9, 10_000] {
        let greeting: Vec<u8> = (0..length).map(|index| index as u8).collect();
        let (driver, mut conn, mut peer) = pair().await;
        peer.write_all(&greeting).unwrap();
        for _ in 0..3 {
            sleep(ms(2)).await;
            assert_passes_without_allocating(&driver, &mut conn);
        }
        let mut read = vec![0; length];
        conn.read_exact(&mut read).await.unwrap();
        assert_eq!(read, greeting);
        assert_passes_without_allocating(&driver, &mut conn);
    }
}

#[tokio::test]
async fn a_close_behind_a_greeting_is_seen() {
    let (driver, mut conn, mut peer) = pair().await;
    peer.write_all(b"220 hello\r\n421 goodbye\r\n").unwrap();
    drop(peer);
    assert_eq!(
        driver.classify(&failed_test(&driver, &mut conn).await),
        Fault::Stale
    );
}

#[tokio::test]
async fn half_a_greeting_is_not_left_for_the_next_borrower() {
    let (driver, mut conn, mut peer) = pair().await;
    peer.write_all(b"hello").unwrap();
    driver.test_on_borrow(&mut conn, ms(0)).await.unwrap();
    conn.read_u8().await.unwrap();
    assert_eq!(
        driver.classify(&failed_test(&driver, &mut conn).await),
        Fault::Stale
    );
}

#[tokio::test]
async fn the_end_of_the_stream_or_a_shutdown_forbids_reuse() {
    let (driver, mut conn, peer) = used_pair().await;
    drop(peer);
    assert_eq!(conn.read(&mut [0]).await.unwrap(), 0);
    assert!(!driver.is_reusable(&mut conn));

    let (driver, mut conn, _peer) = used_pair().await;
    conn.shutdown().await.unwrap();
    assert!(!driver.is_reusable(&mut conn));
}

#[tokio::test]
async fn only_an_untouched_connection_is_clean() {
    let (driver, mut conn, _peer) = used_pair().await;
    assert!(driver.is_clean(&mut conn));
    conn.write_u8(1).await.unwrap();
    assert!(!driver.is_clean(&mut conn));
}

#[tokio::test]
async fn a_reset_is_the_hosts_fault_only_on_a_new_connection() {
    for (pair, fault) in [
        (pair().await, Fault::Fatal),
        (used_pair().await, Fault::Stale),
    ] {
        let (driver, mut conn, peer) = pair;
        reset_on_close((&peer).into());
        drop(peer);
        let error = exchange(&mut conn, 1).await.unwrap_err();
        assert_eq!(driver.classify(&error), fault, "{error}");
    }
}

#[tokio::test]
async fn a_late_reply_never_reaches_the_next_borrower() {
    // The answer to `a` is held back until the next request on its connection.
    let address = serve(|_, mut stream| async move {
        loop {
            let byte = stream.read_u8().await?;
            if byte == b'a' {
                stream.read_u8().await?;
            }
            stream.write_u8(byte).await?;
        }
    });
    let builder = Service::builder("late", NetDriver::tcp()).hosts([address.await]);
    let service = builder.max_conns(1).build().unwrap();
    for claims_success in [false, true] {
        let mut conn = service.get_conn().await.unwrap();
        assert!(timeout(ms(20), exchange(&mut *conn, b'a')).await.is_err());
        if claims_success {
            conn.release(None, Score::UP);
        } else {
            drop(conn);
        }
        let reply = service.call(async |conn| exchange(conn, b'b').await).await;
        assert_eq!(reply.unwrap(), b'b');
    }
}

#[tokio::test]
async fn a_server_that_closes_idle_connections_costs_no_call() {
    let run = async |resets: bool| {
        let address = serve(move |_, mut stream| async move {
            if resets {
                reset_on_close((&stream).into());
            }
            echo_until_idle(&mut stream).await
        });
        let builder = Service::builder("idle", NetDriver::tcp()).hosts([address.await]);
        outlive_idle_closes(builder.build().unwrap()).await;
    };
    tokio::join!(run(false), run(true));
}

#[tokio::test]
async fn ten_forgotten_connections_cost_one_failure() {
    let forgotten = Arc::new(AtomicUsize::new(0));
    let below = forgotten.clone();
    let address = serve(move |number, mut stream| {
        let below = below.clone();
        async move {
            loop {
                let byte = stream.read_u8().await?;
                if number < below.load(SeqCst) {
                    reset_on_close((&stream).into());
                    return Ok(());
                }
                stream.write_u8(byte).await?;
            }
        }
    });
    let builder = Service::builder("nat", NetDriver::tcp()).hosts([address.await]);
    let service = builder.max_conns(10).build().unwrap();
    let mut warm = Vec::new();
    for _ in 0..10 {
        let mut conn = service.get_conn().await.unwrap();
        exchange(&mut *conn, 1).await.unwrap();
        warm.push(conn);
    }
    warm.into_iter()
        .for_each(|conn| conn.release(None, Score::UP));
    forgotten.store(10, SeqCst);

    let mut failures = 0;
    for _ in 0..20 {
        failures += usize::from(
            service
                .call(async |conn| exchange(conn, 1).await)
                .await
                .is_err(),
        );
    }
    assert_eq!(failures, 1);
    assert_eq!(service.status().hosts[0].failures, 0);
}
