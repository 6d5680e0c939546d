//! A proxy to test, and both ends of HTTP/1.1 written by hand so that every byte is seen.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use banditpool::proxy::{Proxy, ProxyBuilder};
use base64::prelude::{BASE64_STANDARD, Engine};
use socket2::{SockFilter, SockRef};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

pub use crate::kit::soon;

/// A timeout that only [`skip`] can reach.
pub const LONG: Duration = Duration::from_secs(1000);
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/// Moves the clock on. It runs in real time otherwise, or it would outrun the sockets.
pub async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// Lets the proxy do all that it can do now. It shares the test's thread, so what counts
/// is the number of the runtime's turns, which a busy machine does not shorten.
pub async fn settle() {
    for _ in 0..20 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

pub fn ip(last: u8) -> IpAddr {
    [127, 0, 0, last].into()
}

pub fn basic(credentials: &str) -> String {
    let encoded = BASE64_STANDARD.encode(credentials);
    format!("Proxy-Authorization: Basic {encoded}\r\n")
}

/// A proxy with no destination allowed, and with the test names.
pub fn guarded(directives: &str) -> ProxyBuilder {
    let lookup = |name: String| async move {
        match name.as_str() {
            "both.test" => Ok(vec!["::1".parse().unwrap(), ip(1)]),
            "pair.test" => Ok(vec![ip(9), ip(1)]),
            "mapped.test" => Ok(vec!["::ffff:127.0.0.1".parse().unwrap()]),
            "unknown.test" => Err(io::Error::other("no such name")),
            "silent.test" => std::future::pending().await,
            _ => Ok(vec![ip(1)]),
        }
    };
    let file = format!("forwardproxy {{\n{directives}\n}}");
    Proxy::builder()
        .seed(7)
        .lookup(lookup)
        .caddyfile(file)
        .unwrap()
}

pub fn configured(directives: &str) -> ProxyBuilder {
    guarded(directives).allow("127.0.0.0/8").allow("::1")
}

pub struct Running {
    pub proxy: Proxy,
    pub address: SocketAddr,
    pub shutdown: Option<oneshot::Sender<()>>,
    pub served: JoinHandle<io::Result<()>>,
}

impl Running {
    pub async fn with(directives: &str) -> Self {
        Self::start(configured(directives)).await
    }

    pub async fn start(builder: ProxyBuilder) -> Self {
        let proxy = builder.build().unwrap();
        let listener = TcpListener::bind((ip(1), 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        let (shutdown, stopped) = oneshot::channel();
        let server = proxy.clone();
        let served =
            tokio::spawn(
                async move { server.serve(listener, async { drop(stopped.await) }).await },
            );
        Self {
            proxy,
            address,
            shutdown: Some(shutdown),
            served,
        }
    }

    pub async fn client(&self) -> Peer {
        Peer::connect(ip(1), self.address).await
    }

    /// Sends one request on a new connection. `headers` ends in a line break.
    pub async fn ask(&self, method_and_target: &str, headers: &str) -> Message {
        self.client().await.ask(method_and_target, headers).await
    }

    pub async fn get(&self, destination: impl std::fmt::Display) -> Message {
        self.ask(&format!("GET http://{destination}/"), "").await
    }

    /// The client's end of a new tunnel, and the origin's.
    pub async fn tunnel(&self, origin: &Origin) -> (Peer, Peer) {
        let mut client = self.client().await;
        let reply = client.ask(&format!("CONNECT {}", origin.address), "").await;
        assert_eq!(reply.status(), 200);
        (client, origin.accept().await)
    }

    /// A client whose GET has reached `origin`, and the origin's end of it.
    pub async fn pending_get(&self, origin: &Origin) -> (Peer, Peer) {
        let mut client = self.client().await;
        client
            .request(&format!("GET http://{}/", origin.address), "")
            .await;
        let mut server = origin.accept().await;
        server.read().await;
        (client, server)
    }
}

pub struct Origin {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl Origin {
    pub async fn new() -> Self {
        Self::at("127.0.0.1:0").await
    }

    pub async fn at(address: &str) -> Self {
        let listener = TcpListener::bind(address).await.unwrap();
        let address = listener.local_addr().unwrap();
        Self { address, listener }
    }

    pub async fn accept(&self) -> Peer {
        Peer(BufReader::new(
            soon(self.listener.accept()).await.unwrap().0,
        ))
    }

    pub async fn assert_untouched(&self) {
        tokio::select! {
            biased;
            _ = self.listener.accept() => panic!("the origin was dialled"),
            () = settle() => {}
        }
    }

    /// Drops the packets of new connections whose source is from `first` to `last` of
    /// 127.0.0.x, as a firewall would. It replaces the last such rule.
    pub fn ignore(&self, first: u8, last: u8) {
        const LOAD_WORD: u16 = 0x20;
        const JUMP_IF_AT_LEAST: u16 = 0x35;
        const JUMP_IF_ABOVE: u16 = 0x25;
        const KEEP_BYTES: u16 = 0x06;
        const IP_SOURCE: u32 = (-0x10_0000_i32 + 12) as u32;
        let bits = |last| u32::from_be_bytes([127, 0, 0, last]);
        let program = [
            SockFilter::new(LOAD_WORD, 0, 0, IP_SOURCE),
            SockFilter::new(JUMP_IF_AT_LEAST, 0, 2, bits(first)),
            SockFilter::new(JUMP_IF_ABOVE, 1, 0, bits(last)),
            SockFilter::new(KEEP_BYTES, 0, 0, 0),
            SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
        ];
        SockRef::from(&self.listener)
            .attach_filter(&program)
            .unwrap();
    }

    /// Answers every request with its source address, for as long as the future is polled.
    pub async fn tell_sources(&self) {
        loop {
            let (stream, from) = self.listener.accept().await.unwrap();
            let mut peer = Peer(BufReader::new(stream));
            tokio::spawn(async move {
                while peer.0.fill_buf().await.is_ok_and(|bytes| !bytes.is_empty()) {
                    let (head, body) = (peer.read().await, from.ip().to_string());
                    let close = if head.line.contains("/close") {
                        "Connection: close\r\n"
                    } else {
                        ""
                    };
                    let length = body.len();
                    peer.send(format!(
                        "HTTP/1.1 200 OK\r\n{close}Content-Length: {length}\r\n\r\n{body}"
                    ))
                    .await;
                }
            });
        }
    }

    pub fn spawn(self) -> SocketAddr {
        let address = self.address;
        tokio::spawn(async move { self.tell_sources().await });
        address
    }
}

/// An address that refuses connections for as long as the socket is kept.
pub fn refusing() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind((ip(1), 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

#[derive(Debug, PartialEq)]
pub struct Message {
    pub line: String,
    /// Sorted, with names in lower case, and without `Date`.
    pub headers: Vec<String>,
    pub body: String,
}

impl Message {
    pub fn status(&self) -> u16 {
        self.line.split(' ').nth(1).unwrap().parse().unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut lines = self.headers.iter();
        lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

pub struct Peer(pub BufReader<TcpStream>);

impl Peer {
    pub async fn connect(from: IpAddr, to: SocketAddr) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((from, 0).into()).unwrap();
        socket.set_nodelay(true).unwrap();
        Self(BufReader::new(socket.connect(to).await.unwrap()))
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        soon(self.0.write_all(bytes.as_ref())).await.unwrap();
    }

    pub async fn request(&mut self, method_and_target: &str, headers: &str) {
        self.send(format!("{method_and_target} HTTP/1.1\r\n{headers}\r\n"))
            .await;
    }

    pub async fn ask(&mut self, method_and_target: &str, headers: &str) -> Message {
        self.request(method_and_target, headers).await;
        self.read().await
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        soon(self.0.read_line(&mut line)).await.unwrap();
        line.strip_suffix("\r\n")
            .expect("the connection ended")
            .to_owned()
    }

    pub async fn take(&mut self, count: usize) -> String {
        let mut bytes = vec![0; count];
        soon(self.0.read_exact(&mut bytes)).await.unwrap();
        String::from_utf8(bytes).unwrap()
    }

    pub async fn head(&mut self) -> Message {
        let line = self.line().await;
        let mut headers = Vec::new();
        while let Some((name, value)) = self.line().await.split_once(": ") {
            headers.push(format!("{}: {value}", name.to_lowercase()));
        }
        headers.retain(|header| !header.starts_with("date:"));
        headers.sort();
        Message {
            line,
            headers,
            body: String::new(),
        }
    }

    pub async fn read(&mut self) -> Message {
        let mut message = self.head().await;
        if let Some(length) = message.header("content-length") {
            message.body = self.take(length.parse().unwrap()).await;
        } else if message.header("transfer-encoding").is_some() {
            while let size @ 1.. = usize::from_str_radix(&self.line().await, 16).unwrap() {
                message.body += &self.take(size).await;
                self.line().await;
            }
            while !self.line().await.is_empty() {}
        }
        message
    }

    /// All that arrives until the other side closes or resets.
    pub async fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = soon(self.0.read_to_end(&mut bytes)).await {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }

    pub async fn assert_quiet(&mut self) {
        tokio::select! {
            biased;
            got = self.0.fill_buf() => panic!("expected silence, got {got:?}"),
            () = settle() => {}
        }
    }

    pub async fn passes(&mut self, text: &str, to: &mut Self) {
        self.send(text).await;
        assert_eq!(to.take(text.len()).await, text);
    }
}

/// Text in which a lost, repeated or swapped piece shows.
pub fn numbered(count: usize) -> String {
    (0..count).map(|number| format!("{number:08}")).collect()
}
