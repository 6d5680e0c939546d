//! Loopback ports for checks to aim at.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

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
        Self::behind(|stream| std::future::ready(Ok(stream)), reply).await
    }

    /// A server that speaks TLS as `name`, and the certificate to trust it by.
    #[cfg(feature = "tls")]
    pub async fn secure(name: &str) -> (Self, String) {
        let identity = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let key = identity.signing_key.serialize_der();
        let key = rustls::pki_types::PrivateKeyDer::Pkcs8(key.into());
        #[allow(
            deprecated,
            reason = "ring is the provider that the crate is built with"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![identity.cert.der().clone()], key);
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
        let web = Self::behind(move |stream| acceptor.accept(stream), OK).await;
        (web, identity.cert.pem())
    }

    async fn behind<S, F>(
        handshake: impl Fn(TcpStream) -> F + Send + 'static,
        reply: &'static str,
    ) -> Self
    where
        S: AsyncRead + AsyncWrite + Send + Unpin,
        F: Future<Output = std::io::Result<S>> + Send,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let (mut task, log) = (JoinSet::new(), requests.clone());
        task.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let Ok(mut stream) = handshake(stream).await else {
                    continue;
                };
                if let Some(head) = read_head(&mut stream).await {
                    log.lock().unwrap().push(head);
                    let _ = stream.write_all(reply.as_bytes()).await;
                    let _ = stream.shutdown().await;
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
        Self::replying(OK).await
    }
}

pub async fn read_head(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> Option<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.ok()?.into());
    }
    Some(head)
}
