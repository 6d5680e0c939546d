use std::error::Error;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use banditpool::{Address, Driver};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;

pub use crate::kit::ms;

/// Runs `serve` on each connection, numbered from 0, until the test's runtime ends.
pub async fn serve<F>(serve: impl Fn(usize, TcpStream) -> F + Send + 'static) -> Address
where
    F: Future<Output = std::io::Result<()>> + Send + 'static,
{
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().into();
    tokio::spawn(async move {
        let mut sessions = JoinSet::new();
        for number in 0.. {
            let (stream, _) = listener.accept().await.unwrap();
            sessions.spawn(serve(number, stream));
        }
    });
    address
}

/// A port that refuses connections, and that no other test can take while the socket lives.
pub fn refusing() -> (TcpSocket, Address) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().into();
    (socket, address)
}

/// Tests `conn` until it fails. The thread sleeps between tries, so tokio learns nothing.
pub async fn failed_test<D: Driver>(driver: &D, conn: &mut D::Conn) -> D::Error {
    for _ in 0..5_000 {
        match driver.test_on_borrow(conn, Duration::ZERO).await {
            Ok(()) => std::thread::sleep(ms(1)),
            Err(error) => return error,
        }
    }
    panic!("the borrow test kept passing");
}

pub fn assert_passes_without_allocating<D: Driver>(driver: &D, conn: &mut D::Conn) {
    let allocations = allocation_counter::measure(|| {
        let test = pin!(driver.test_on_borrow(conn, Duration::ZERO));
        let result = test.poll(&mut Context::from_waker(Waker::noop()));
        assert!(matches!(result, Poll::Ready(Ok(()))), "{result:?}");
    });
    assert_eq!(allocations.count_total, 0);
}

/// All that an error can be made to print.
pub fn printed(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.map(|error| format!("{error} {error:?}\n")).collect()
}
