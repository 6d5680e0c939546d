//! A small HTTP server for the page alone.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream, ToSocketAddrs};
use tokio::task::{AbortHandle, JoinSet};

use super::StatusPage;

/// Further clients wait in the listener's queue.
const MOST_CLIENTS: usize = 64;
/// For a whole exchange, so that a slow client cannot keep its place.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const MOST_HEADER_BYTES: usize = 64 * 1024;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A running server for a [`StatusPage`]. Dropping it stops the server.
#[derive(Debug)]
#[must_use = "the server stops when this is dropped"]
pub struct StatusServer {
    local_addr: SocketAddr,
    task: AbortHandle,
}

impl StatusServer {
    pub(super) async fn start(page: StatusPage, address: impl ToSocketAddrs) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let local_addr = listener.local_addr()?;
        let task = tokio::spawn(accept(listener, page)).abort_handle();
        Ok(Self { local_addr, task })
    }

    /// The address that it listens on, with the port that the system chose for port 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }
}

impl Drop for StatusServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, page: StatusPage) {
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < MOST_CLIENTS => match accepted {
                Ok((stream, _)) => drop(clients.spawn(answer(stream, page.clone()))),
                Err(error) => {
                    tracing::debug!(%error, "the status page could not accept a client");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

async fn answer(stream: TcpStream, page: StatusPage) {
    let respond = hyper::service::service_fn(|request| {
        std::future::ready(Ok::<_, io::Error>(page.respond(&request)))
    });
    let exchange = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MOST_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), respond);
    // A client that is slow, rude or gone concerns only itself.
    let _ = tokio::time::timeout(CLIENT_TIMEOUT, exchange).await;
}
