//! The clients. A wrong or partial response stops the measurement.

use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

pub const PAGE_SIZE: usize = 1024;
const BLOCK: usize = 256 * 1024;

/// Runs `count` clients on one thread, and gives the sum of their counts for each second.
fn rate<F>(count: usize, spell: Duration, client: impl Fn(Instant) -> F) -> f64
where
    F: Future<Output = usize> + Send + 'static,
{
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.expect("a runtime starts").block_on(async {
        let started = Instant::now();
        let clients: JoinSet<_> = (0..count).map(|_| client(started + spell)).collect();
        let counts =
            tokio::time::timeout(spell + Duration::from_secs(20), clients.join_all()).await;
        let total: usize = counts.expect("the proxy hangs").iter().sum();
        total as f64 / started.elapsed().as_secs_f64()
    })
}

async fn connect(proxy: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(proxy).await.expect("the proxy accepts");
    stream.set_nodelay(true).expect("the option exists");
    stream
}

/// Whether a 200 came, with at least `body_size` bytes; `false` if the connection had ended.
async fn ask(
    stream: &mut TcpStream,
    request: &str,
    body_size: usize,
    buffer: &mut Vec<u8>,
) -> bool {
    buffer.clear();
    if stream.write_all(request.as_bytes()).await.is_err() {
        return false;
    }
    while let Ok(1..) = stream.read_buf(buffer).await {
        if let Some(head) = buffer.windows(4).position(|four| four == b"\r\n\r\n") {
            assert_eq!(
                &buffer[9..12],
                b"200",
                "{}",
                String::from_utf8_lossy(buffer)
            );
            if buffer.len() >= head + 4 + body_size {
                return true;
            }
        }
    }
    assert!(buffer.is_empty(), "a response was cut short");
    false
}

/// Requests a second. A client whose connection the proxy closes makes another.
pub fn requests(
    proxy: SocketAddr,
    site: &str,
    clients: usize,
    keep_alive: bool,
    spell: Duration,
) -> f64 {
    let close = if keep_alive {
        ""
    } else {
        "Connection: close\r\n"
    };
    let request = format!(
        "GET http://{site}/ HTTP/1.1\r\nHost: {site}\r\nUser-Agent: load\r\nAccept: */*\r\n{close}\r\n"
    );
    rate(clients, spell, |end| {
        let request = request.clone();
        async move {
            let (mut done, mut buffer) = (0, Vec::with_capacity(4 * PAGE_SIZE));
            while Instant::now() < end {
                let mut stream = connect(proxy).await;
                assert!(
                    ask(&mut stream, &request, PAGE_SIZE, &mut buffer).await,
                    "no response"
                );
                done += 1;
                while keep_alive
                    && Instant::now() < end
                    && ask(&mut stream, &request, PAGE_SIZE, &mut buffer).await
                {
                    done += 1;
                }
            }
            done
        }
    })
}

/// Megabytes a second, downloaded through `count` tunnels at once.
pub fn tunnels(proxy: SocketAddr, origin: SocketAddr, count: usize, spell: Duration) -> f64 {
    let bytes = rate(count, spell, |end| async move {
        let (mut stream, mut buffer) = (connect(proxy).await, Vec::with_capacity(BLOCK));
        let request = format!("CONNECT {origin} HTTP/1.1\r\nHost: {origin}\r\n\r\n");
        assert!(
            ask(&mut stream, &request, 0, &mut buffer).await,
            "no tunnel"
        );
        let mut bytes = 0;
        while Instant::now() < end {
            buffer.clear();
            let read = stream
                .read_buf(&mut buffer)
                .await
                .expect("the tunnel holds");
            assert!(read > 0, "the tunnel ended");
            bytes += read;
        }
        bytes
    });
    bytes / 1e6
}

/// Starts a server that sends to each client until it leaves.
pub fn endless_stream() -> SocketAddr {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").expect("a port is free");
    let address = listener.local_addr().expect("it is bound");
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                let block = vec![b'x'; BLOCK];
                while stream.write_all(&block).is_ok() {}
            });
        }
    });
    address
}
