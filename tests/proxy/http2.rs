//! HTTP/2 and TLS between the client and the proxy.

use std::sync::Arc;
use std::time::Duration;

use banditpool::proxy::ProxyBuilder;
use bytes::Bytes;
use http::{Request, Response, request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper::upgrade::Upgraded;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::task::JoinHandle;
use tokio_rustls::TlsConnector;

use crate::support::*;

struct Client {
    sender: SendRequest<Full<Bytes>>,
    conn: JoinHandle<hyper::Result<()>>,
}

impl Client {
    async fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> Self {
        let (sender, conn) = handshake(TokioExecutor::new(), TokioIo::new(stream))
            .await
            .unwrap();
        Self {
            sender,
            conn: tokio::spawn(conn),
        }
    }

    async fn with_tls(builder: ProxyBuilder) -> (Running, Self) {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let proxy =
            Running::start(builder.tls(made.cert.pem(), made.signing_key.serialize_pem())).await;
        let mut roots = rustls::RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        #[allow(deprecated, reason = "ring is the provider that the crate builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".to_vec(), b"h2".to_vec()];
        let name = "localhost".try_into().unwrap();
        let connecting = TlsConnector::from(Arc::new(config)).connect(name, proxy.client().await.0);
        let stream = soon(connecting).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
        (proxy, Self::over(stream).await)
    }

    async fn send(&self, request: request::Builder, body: &'static str) -> Response<Incoming> {
        let request = request.body(Full::from(body)).unwrap();
        soon(self.sender.clone().send_request(request))
            .await
            .unwrap()
    }

    async fn get(&self, url: String) -> (u16, String) {
        let response = self.send(Request::get(url), "").await;
        let status = response.status().as_u16();
        let body = soon(response.collect()).await.unwrap().to_bytes();
        (status, String::from_utf8(body.into()).unwrap())
    }

    async fn tunnel(&self, origin: &Origin) -> (TokioIo<Upgraded>, Peer) {
        let response = self
            .send(Request::connect(origin.address.to_string()), "")
            .await;
        assert_eq!(response.status(), 200);
        let upgraded = hyper::upgrade::on(response).await.unwrap();
        (TokioIo::new(upgraded), origin.accept().await)
    }
}

#[tokio::test]
async fn a_request_reaches_the_origin_as_http_1_1() {
    let (_proxy, client) = Client::with_tls(configured("hide_ip\nbasicauth a b")).await;
    let origin = Origin::new().await;
    let url = format!("http://{}/x", origin.address);
    assert_eq!(client.get(url.clone()).await.0, 407);
    let request = Request::post(url)
        .header("proxy-authorization", "Basic YTpi")
        .header("cookie", "a=1")
        .header("cookie", "b=2");
    let answer = async {
        let mut server = origin.accept().await;
        let request = server.read().await;
        server.send(OK).await;
        request
    };
    let (response, request) = tokio::join!(client.send(request, "hi"), answer);
    assert_eq!((&*request.line, &*request.body), ("POST /x HTTP/1.1", "hi"));
    let host = format!("host: {}", origin.address);
    assert_eq!(
        request.headers,
        [
            "content-length: 2",
            "cookie: a=1; b=2",
            &host,
            "via: 2.0 banditpool"
        ]
    );
    assert_eq!(response.collect().await.unwrap().to_bytes(), "ok");
}

#[tokio::test]
async fn tunnels_share_a_connection_and_pass_a_half_close_either_way() {
    let ((_proxy, client), origin) = (Client::with_tls(configured("")).await, Origin::new().await);
    let (mut first, mut first_end) = client.tunnel(&origin).await;
    let (mut second, mut second_end) = client.tunnel(&origin).await;
    let (big, mut got) = (numbered(200_000), String::new());

    first.write_all(b"question").await.unwrap();
    first.shutdown().await.unwrap();
    assert_eq!(first_end.rest().await, "question");
    let answer = async {
        first_end.send(&big).await;
        drop(first_end);
    };
    tokio::join!(answer, soon(first.read_to_string(&mut got)))
        .1
        .unwrap();
    assert!(got == big);

    second_end.0.shutdown().await.unwrap();
    assert_eq!(soon(second.read(&mut [0])).await.unwrap(), 0);
    let upload = async {
        second.write_all(big.as_bytes()).await.unwrap();
        second.shutdown().await.unwrap();
    };
    assert!(tokio::join!(upload, second_end.rest()).1 == big);
}

#[tokio::test]
async fn cleartext_http2_is_forwarded_too() {
    let (proxy, origin) = (
        Running::with("serve_pac").await,
        Origin::new().await.spawn(),
    );
    let client = Client::over(proxy.client().await.0).await;
    assert_eq!(
        client.get(format!("http://{origin}/proxy.pac")).await,
        (200, "127.0.0.1".into())
    );
    let (_, pac) = client
        .get(format!("http://{}/proxy.pac", proxy.address))
        .await;
    assert!(
        pac.contains(&format!("\"PROXY {}\"", proxy.address)),
        "{pac}"
    );
}

#[tokio::test]
async fn over_tls_the_pac_says_https_and_strangers_get_404() {
    let builder = configured("basicauth a b\nprobe_resistance\nserve_pac /p");
    let ((_proxy, client), origin) = (Client::with_tls(builder).await, Origin::new().await);
    assert!(
        client
            .get("https://localhost/p".into())
            .await
            .1
            .contains("\"HTTPS localhost:443\"")
    );
    let plain = client.get("https://localhost/".into()).await;
    assert_eq!(plain.0, 404);
    assert_eq!(
        client.get(format!("http://{}/", origin.address)).await,
        plain
    );
    assert_eq!(
        client
            .send(Request::connect(origin.address.to_string()), "")
            .await
            .status(),
        404
    );
    origin.assert_untouched().await;
}

#[tokio::test]
async fn streams_count_against_max_conns() {
    let builder = configured("")
        .max_conns(1)
        .dial_timeout(Duration::from_secs(1));
    let ((_proxy, client), origin) = (Client::with_tls(builder).await, Origin::new().await);
    let _tunnel = client.tunnel(&origin).await;
    assert_eq!(
        client.get(format!("http://{}/", origin.address)).await.0,
        503
    );
}

#[tokio::test]
async fn an_unused_connection_and_a_stalled_handshake_are_closed_but_not_a_tunnel() {
    let builder = configured("").header_timeout(LONG).idle_timeout(LONG * 9);
    let ((proxy, client), origin) = (Client::with_tls(builder).await, Origin::new().await);
    let mut stalled = proxy.client().await;
    let (mut tunnel, mut far_end) = client.tunnel(&origin).await;
    for _ in 0..3 {
        skip(LONG).await;
        settle().await;
    }
    assert_eq!(stalled.rest().await, "");
    assert_eq!(client.get("https://localhost/".into()).await.0, 404);
    tunnel.write_all(b"alive").await.unwrap();
    assert_eq!(far_end.take(5).await, "alive");
    drop(tunnel);
    assert_eq!(far_end.rest().await, "");
    drop(far_end);
    settle().await;
    assert!(!client.conn.is_finished());
    skip(LONG).await;
    soon(client.conn).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_drain_waits_for_a_tunnel() {
    let builder = configured("").close_deadline(LONG);
    let ((mut proxy, client), origin) = (Client::with_tls(builder).await, Origin::new().await);
    let (mut tunnel, mut far_end) = client.tunnel(&origin).await;
    proxy.shutdown = None;
    settle().await;
    far_end.send("!").await;
    assert_eq!(soon(tunnel.read_u8()).await.unwrap(), b'!');
    assert!(!proxy.served.is_finished());
    drop((tunnel, far_end));
    soon(proxy.served).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_connection_takes_256_streams_and_headers_within_the_limits() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await.spawn());
    let stream = TokioIo::new(proxy.client().await.0);
    let (mut sender, mut conn) = handshake(TokioExecutor::new(), stream).await.unwrap();
    for (count, size, status) in [(100, 1, 200), (101, 1, 431), (1, 63, 200), (1, 65, 431)] {
        let mut request = Request::get(format!("http://{origin}/"));
        for name in 0..count {
            let value = "x".repeat(if count == 1 { size * 1024 } else { size });
            request = request.header(format!("x-{name}"), value);
        }
        let sent = sender.send_request(request.body(String::new()).unwrap());
        tokio::select! {
            response = soon(sent) => assert_eq!(response.unwrap().status(), status),
            ended = &mut conn => panic!("the connection ended: {ended:?}"),
        }
    }
    assert_eq!(conn.current_max_send_streams(), 256);
}

#[tokio::test]
async fn trailers_cross_between_http_2_and_chunks() {
    let (proxy, origin) = (Running::with("").await, Origin::new().await);
    let stream = TokioIo::new(proxy.client().await.0);
    let (mut sender, conn) = handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(conn);
    let sum = http::HeaderMap::from_iter([("x-sum".parse().unwrap(), 7.into())]);
    let body =
        Full::new(Bytes::from("hi")).with_trailers(std::future::ready(Some(Ok(sum.clone()))));
    let request = Request::post(format!("http://{}/", origin.address))
        .header("content-length", "2")
        .header("te", "trailers")
        .header("trailer", "x-sum");
    let answer = async {
        let chunks = "2\r\nhi\r\n0\r\nX-Sum: 7\r\n\r\n";
        let mut server = origin.accept().await;
        let head = server.head().await;
        assert_eq!(head.header("te"), Some("trailers"));
        assert_eq!(head.header("content-length"), None);
        assert_eq!(server.take(chunks.len()).await, chunks);
        let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
        server.send(format!("{head}{chunks}")).await;
    };
    let sent = soon(sender.send_request(request.body(body).unwrap()));
    let (response, ()) = tokio::join!(sent, answer);
    let response = soon(response.unwrap().collect()).await.unwrap();
    assert_eq!(response.trailers(), Some(&sum));
}
