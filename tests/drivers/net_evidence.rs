//! What a socket that is used and dropped, with no report, teaches of its host.

use std::io;

use banditpool::select::RoundRobin;
use banditpool::{Address, NetDriver, Score, Service};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::net_reuse::{exchange, reset_on_close};
use crate::support::{ms, serve};

async fn echo(_: usize, mut stream: TcpStream) -> io::Result<()> {
    loop {
        let byte = stream.read_u8().await?;
        stream.write_u8(byte).await?;
    }
}

async fn hang_up(_: usize, mut stream: TcpStream) -> io::Result<()> {
    stream.read_u8().await.map(drop)
}

async fn reset(number: usize, stream: TcpStream) -> io::Result<()> {
    reset_on_close((&stream).into());
    hang_up(number, stream).await
}

async fn stay_silent(_: usize, mut stream: TcpStream) -> io::Result<()> {
    stream.read_to_end(&mut Vec::new()).await.map(drop)
}

fn lone(driver: NetDriver, address: Address) -> Service<NetDriver> {
    let builder = Service::builder("plain", driver).hosts([address]);
    builder.build().unwrap()
}

fn failures(service: &Service<NetDriver>) -> u64 {
    service.status().hosts[0].failures
}

#[tokio::test]
async fn plain_use_and_drop_moves_away_from_a_host_that_hangs_up() {
    for bad in [serve(hang_up).await, serve(reset).await] {
        let builder = Service::builder("plain", NetDriver::tcp()).hosts([bad, serve(echo).await]);
        let service = builder.selecter(RoundRobin::new()).build().unwrap();
        let mut failed = 0;
        for _ in 0..100 {
            let mut conn = service.get_conn().await.unwrap();
            failed += usize::from(exchange(&mut *conn, 1).await.is_err());
        }
        assert!((1..=20).contains(&failed), "{failed} of 100 failed");
    }
}

#[tokio::test]
async fn an_answered_request_that_is_dropped_raises_the_score() {
    let service = lone(NetDriver::tcp(), serve(echo).await);
    let mut conn = service.get_conn().await.unwrap();
    exchange(&mut *conn, 1).await.unwrap();
    drop(conn);
    assert_eq!(service.status().hosts[0].score, Some(Score::UP));
}

#[tokio::test]
async fn a_read_timeout_counts_though_the_borrower_reports_success() {
    let driver = NetDriver::tcp().read_timeout(ms(20));
    let service = lone(driver, serve(stay_silent).await);
    let mut conn = service.get_conn().await.unwrap();
    exchange(&mut *conn, 1).await.unwrap_err();
    conn.release(None, Score::UP);
    let host = service.status().hosts.remove(0);
    assert_eq!(host.failures, 1);
    assert!(host.last_error.unwrap().contains("read_timeout"));
}

#[tokio::test]
async fn a_cancelled_read_is_neither_success_nor_failure() {
    let service = lone(NetDriver::tcp(), serve(stay_silent).await);
    let mut conn = service.get_conn().await.unwrap();
    timeout(ms(5), exchange(&mut *conn, 1)).await.unwrap_err();
    drop(conn);
    assert_eq!(failures(&service), 0);
    assert_eq!(service.status().hosts[0].score, None);
}

#[tokio::test]
async fn a_close_that_the_protocol_expects_is_no_failure() {
    let reply_and_close = serve(|_, mut stream| async move {
        stream.read_u8().await?;
        stream.write_all(b"all of it").await
    });
    for (address, shuts_down) in [
        (reply_and_close.await, false),
        (serve(stay_silent).await, true),
    ] {
        let service = lone(NetDriver::tcp(), address);
        let mut conn = service.get_conn().await.unwrap();
        conn.write_u8(1).await.unwrap();
        if shuts_down {
            conn.shutdown().await.unwrap();
        }
        conn.read_to_end(&mut Vec::new()).await.unwrap();
        drop(conn);
        assert_eq!(failures(&service), 0);
    }
}

#[tokio::test]
async fn a_close_that_crosses_a_request_on_a_reused_connection_is_no_failure() {
    let address = serve(|number, mut stream| async move {
        let byte = stream.read_u8().await?;
        stream.write_u8(byte).await?;
        hang_up(number, stream).await
    });
    let builder = Service::builder("plain", NetDriver::tcp()).hosts([address.await]);
    let service = builder.max_conns(1).build().unwrap();
    let first = service.call(async |conn| exchange(conn, 1).await);
    first.await.unwrap();
    let mut conn = service.get_conn().await.unwrap();
    exchange(&mut *conn, 2).await.unwrap_err();
    drop(conn);
    assert_eq!(failures(&service), 0);
}
