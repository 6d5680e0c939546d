//! Loopback ports for checks to aim at.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;

/// A port that refuses connections for as long as it is held.
pub struct ClosedPort(TcpSocket);

impl ClosedPort {
    pub fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }
}

/// A server that answers each HTTP request with fixed bytes, and hangs up.
pub struct Web {
    pub address: SocketAddr,
    pub requests: Arc<Mutex<Vec<String>>>,
    _task: JoinSet<()>,
}

impl Web {
    pub async fn replying(reply: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let (mut task, log) = (JoinSet::new(), requests.clone());
        task.spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                if let Some(head) = read_head(&mut stream).await {
                    log.lock().unwrap().push(head);
                    let _ = stream.write_all(reply.as_bytes()).await;
                }
            }
        });
        Self {
            address,
            requests,
            _task: task,
        }
    }

    pub async fn ok() -> Self {
        Self::replying("HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").await
    }
}

pub async fn read_head(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.ok()?.into());
    }
    Some(head)
}
