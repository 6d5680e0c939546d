//! An echo server on loopback that can be slowed, killed and revived.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

pub const USUAL_DELAY: Duration = Duration::from_millis(2);
pub const SLOW_DELAY: Duration = Duration::from_millis(80);

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Well,
    Slow,
    Dead,
}

enum Port {
    Serving(JoinHandle<()>),
    /// Bound but not listening: dials are refused, and the port stays ours.
    Refusing(TcpSocket),
}

pub struct Server {
    address: SocketAddr,
    mood: watch::Sender<Mood>,
    port: Option<Port>,
}

impl Server {
    pub fn start() -> io::Result<Self> {
        let socket = bind(([127, 0, 0, 1], 0).into())?;
        let (address, mood) = (socket.local_addr()?, watch::Sender::new(Mood::Well));
        let port = Some(listen(socket, mood.subscribe())?);
        Ok(Self {
            address,
            mood,
            port,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub async fn set(&mut self, mood: Mood) -> io::Result<()> {
        self.mood.send_replace(mood);
        self.port = match self.port.take() {
            Some(Port::Serving(task)) if mood == Mood::Dead => {
                // This drops the listener and every connection, in mid-request too.
                task.abort();
                let _ = task.await;
                Some(Port::Refusing(bind(self.address)?))
            }
            Some(Port::Refusing(socket)) if mood != Mood::Dead => {
                Some(listen(socket, self.mood.subscribe())?)
            }
            unchanged => unchanged,
        };
        Ok(())
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

fn listen(socket: TcpSocket, mood: watch::Receiver<Mood>) -> io::Result<Port> {
    let listener = socket.listen(128)?;
    Ok(Port::Serving(tokio::spawn(accept(listener, mood))))
}

async fn accept(listener: TcpListener, mood: watch::Receiver<Mood>) {
    let mut conns = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        conns.spawn(echo(socket, mood.clone()));
    }
}

async fn echo(mut socket: TcpStream, mood: watch::Receiver<Mood>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    loop {
        let request = socket.read_u64().await?;
        let is_slow = *mood.borrow() == Mood::Slow;
        tokio::time::sleep(if is_slow { SLOW_DELAY } else { USUAL_DELAY }).await;
        socket.write_u64(request).await?;
    }
}
