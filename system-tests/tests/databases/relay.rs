//! A middlebox in front of a server.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub struct Relay {
    pub port: u16,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    accepted: AtomicUsize,
    forgotten: AtomicUsize,
    writes: AtomicUsize,
}

impl Relay {
    /// Passes connections on to `server`, but for the first `mute`, which get no answer.
    pub async fn start(server: u16, mute: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            counts: Arc::default(),
        };
        let counts = relay.counts.clone();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let (number, counts) = (counts.accepted.fetch_add(1, SeqCst), counts.clone());
                tokio::spawn(async move {
                    match number < mute {
                        true => client.read_to_end(&mut Vec::new()).await.map(drop),
                        false => pass(client, server, number, &counts).await,
                    }
                });
            }
        });
        relay
    }

    /// From now, each present connection is reset when its client next writes.
    pub fn forget(&self) {
        self.counts.forgotten.store(self.accepted(), SeqCst);
    }

    pub fn accepted(&self) -> usize {
        self.counts.accepted.load(SeqCst)
    }

    /// How many times bytes have come from a client.
    pub fn writes(&self) -> usize {
        self.counts.writes.load(SeqCst)
    }
}

async fn pass(
    mut client: TcpStream,
    server: u16,
    number: usize,
    counts: &Counts,
) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", server)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut up, mut down) = (vec![0; 4096], vec![0; 4096]);
    loop {
        tokio::select! {
            count = client.read(&mut up) => match count? {
                0 => return Ok(()),
                _ if number < counts.forgotten.load(SeqCst) => return client.set_zero_linger(),
                count => {
                    counts.writes.fetch_add(1, SeqCst);
                    server.write_all(&up[..count]).await?;
                }
            },
            count = server.read(&mut down) => match count? {
                0 => return Ok(()),
                count => client.write_all(&down[..count]).await?,
            },
        }
    }
}
