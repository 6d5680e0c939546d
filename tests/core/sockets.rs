//! The whole job over TCP on loopback, against servers that the tests start.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use banditpool::driver::NetConn;
use banditpool::select::RoundRobin;
use banditpool::{CallOptions, NetDriver};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::support::*;

/// A request that the server answers only when the next one comes.
const SLOW: u8 = 0;

/// Echoes bytes until the client closes, or is silent for `idle_limit` after a request.
async fn echo(socket: &mut TcpStream, idle_limit: Duration) -> io::Result<()> {
    let mut owed = Vec::new();
    let mut request = socket.read_u8().await?;
    loop {
        owed.push(request);
        if request != SLOW {
            socket.write_all(&std::mem::take(&mut owed)).await?;
        }
        request = timeout(idle_limit, socket.read_u8()).await??;
    }
}

struct Server {
    address: SocketAddr,
    ended: Arc<AtomicUsize>,
}

impl Server {
    async fn start(idle_limit: Duration, resets: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, ended) = (
            listener.local_addr().unwrap(),
            Arc::<AtomicUsize>::default(),
        );
        let count = ended.clone();
        tokio::spawn(async move {
            while let Ok((mut socket, _)) = listener.accept().await {
                let count = count.clone();
                tokio::spawn(async move {
                    let _ = echo(&mut socket, idle_limit).await;
                    let linger = resets.then_some(Duration::ZERO);
                    socket2::SockRef::from(&socket).set_linger(linger).unwrap();
                    drop(socket);
                    count.fetch_add(1, SeqCst);
                });
            }
        });
        Self { address, ended }
    }

    async fn until_ended(&self, count: usize) {
        until("the sockets end", || self.ended.load(SeqCst) >= count).await;
    }
}

fn builder(hosts: &[SocketAddr]) -> ServiceBuilder<NetDriver> {
    crate::kit::logs::install();
    Service::builder("echo", NetDriver::tcp())
        .hosts(hosts)
        .seed(7)
}

async fn exchange(conn: &mut NetConn, request: u8) -> io::Result<u8> {
    conn.write_u8(request).await?;
    conn.read_u8().await
}

async fn ask(service: &Service<NetDriver>, request: u8) -> io::Result<u8> {
    let mut conn = service.get_conn().await.unwrap();
    let reply = exchange(&mut conn, request).await;
    conn.release(reply.as_ref().err(), Score::UP);
    reply
}

/// A port that refuses, and that no other program can take while it is held.
fn refusing_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[tokio::test]
async fn a_reply_that_its_caller_gave_up_on_reaches_nobody_else() {
    let server = Server::start(secs(60), false).await;
    let service = builder(&[server.address]).max_conns(1).build().unwrap();
    for request in 1..=10 {
        let mut conn = service.get_conn().await.unwrap();
        assert!(timeout(ms(5), exchange(&mut conn, SLOW)).await.is_err());
        drop(conn);
        assert_eq!(ask(&service, request).await.unwrap(), request);
    }
}

#[tokio::test]
async fn sockets_that_the_server_closed_while_idle_cost_no_error_and_no_blame() {
    for resets in [false, true] {
        let server = Server::start(ms(100), resets).await;
        let service = builder(&[server.address]).build().unwrap();
        for round in 1..=3 {
            assert_eq!(ask(&service, round).await.unwrap(), round);
            server.until_ended(round.into()).await;
        }
        // No test can see a close that crosses the request, so these may need a retry.
        let read = CallOptions::new().idempotent();
        for pause in 95..=105 {
            let reply = service.call_with(&read, async |conn| exchange(conn, pause).await);
            assert_eq!(reply.await.unwrap(), pause);
            sleep(ms(pause.into())).await;
        }
        assert_eq!(service.status().hosts[0].failures, 0);
    }
}

#[tokio::test]
async fn a_stopped_server_beside_a_live_one_costs_none_of_200_calls() {
    let server = Server::start(secs(60), false).await;
    let (_port, stopped) = refusing_port();
    let with = || builder(&[stopped, server.address]);
    for builder in [with(), with().selecter(RoundRobin::new())] {
        let service = builder.build().unwrap();
        for request in 1..=200 {
            assert_eq!(ask(&service, request).await.unwrap(), request);
        }
        assert!(service.status().hosts[0].dial_failures > 0);
    }
}

#[tokio::test]
async fn a_refused_dial_is_in_the_error_and_the_host_is_used_once_it_listens() {
    let (port, address) = refusing_port();
    let service = builder(&[address]).build().unwrap();
    let error = service.get_conn().await.unwrap_err();
    let cause = error.failures()[0].error().unwrap();
    assert_eq!(cause.kind(), io::ErrorKind::ConnectionRefused);
    assert!(error.to_string().contains(&address.to_string()), "{error}");
    let _listener = port.listen(8).unwrap();
    service.ready().await.unwrap();
    assert!(service.get_conn().await.is_ok());
}

#[tokio::test]
async fn the_server_sees_every_socket_end_after_a_close_or_a_drop() {
    for closes in [true, false] {
        let server = Server::start(secs(60), false).await;
        let service = builder(&[server.address]).max_conns(5).build().unwrap();
        let mut held = Vec::new();
        for _ in 0..5 {
            held.push(service.get_conn().await.unwrap());
        }
        held.into_iter()
            .for_each(|conn| conn.release(None, Score::UP));
        match closes {
            true => assert_eq!(service.close().await.unreturned, 0),
            false => drop(service),
        }
        server.until_ended(5).await;
    }
}
