//! Which name is sent and verified, and which version is agreed.

use std::sync::{Arc, Mutex};

use banditpool::driver::{Tls, TlsDriver};
use banditpool::http::{Connector, HttpClient, HttpDriver, HttpErrorKind, Naming, Protocol};
use banditpool::select::First;
use banditpool::{Address, NetDriver, Service};
use http::Version;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use crate::retries::{serve_until_idle, sweep_the_idle_timeout};
use crate::routing::addressee;
use crate::support::*;

const SECURE: &str = "https://api.test";
const ALL: &[&str] = &["h2", "http/1.1"];

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The names that clients have asked its servers for.
    asked: Arc<Mutex<Vec<String>>>,
}

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self {
            issuer,
            asked: Arc::default(),
        }
    }

    fn tls(&self) -> Tls {
        Tls::with_roots(self.issuer.pem()).unwrap()
    }

    fn driver(&self) -> HttpDriver {
        HttpDriver::new(SECURE).unwrap().tls(self.tls())
    }

    #[allow(
        deprecated,
        reason = "ring is the provider that the crate is built with"
    )]
    fn acceptor(&self, name: &str, alpn: &[&str]) -> TlsAcceptor {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        let chain = vec![params.signed_by(&key, &self.issuer).unwrap().into()];
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, PrivatePkcs8KeyDer::from(key.serialize_der()).into())
            .unwrap();
        config.alpn_protocols = alpn.iter().map(|&name| name.into()).collect();
        Arc::new(config).into()
    }

    async fn server(&self, name: &str, alpn: &[&str]) -> Server {
        let (acceptor, asked) = (self.acceptor(name, alpn), self.asked.clone());
        Server::raw(move |stream, _| {
            let (accept, asked) = (acceptor.accept(stream), asked.clone());
            async move {
                let stream = accept.await?;
                let name = stream.get_ref().1.server_name().unwrap_or_default();
                asked.lock().unwrap().push(name.to_owned());
                serve(stream, addressee).await
            }
        })
        .await
    }

    fn asked(&self) -> Vec<String> {
        let mut names = self.asked.lock().unwrap().clone();
        names.sort();
        names.dedup();
        names
    }
}

/// The host as discovery gives it for an SRV target.
fn target(server: &Server, name: &str) -> Address {
    server
        .address
        .parse::<Address>()
        .unwrap()
        .with_server_name(name)
}

fn client(driver: HttpDriver, hosts: &[Address]) -> HttpClient {
    let service = Service::builder("api", driver)
        .hosts(hosts)
        .selecter(First::new());
    HttpClient::new(service.build().unwrap())
}

#[tokio::test]
async fn names_follow_the_rule_on_each_host_through_a_failover() {
    for naming in [Naming::Request, Naming::Host] {
        for protocol in BOTH {
            let authority = Authority::new();
            let names = match naming {
                Naming::Host => ["a.test", "b.test"],
                _ => ["api.test"; 2],
            };
            let (a, b) = (
                authority.server(names[0], ALL).await,
                authority.server(names[1], ALL).await,
            );
            let hosts = [target(&a, "a.test."), target(&b, "b.test.")];
            let expected = |index: usize| match naming {
                Naming::Host => format!("{}:{} /", names[index], hosts[index].port().unwrap()),
                _ => "api.test /".to_owned(),
            };
            let client = client(authority.driver().naming(naming).protocol(protocol), &hosts);
            until("it is dialled", || host(&client, 0).idle > 0).await;

            assert_eq!(text(client.get("/")).await, expected(0));
            drop(a);
            tokio::time::sleep(ms(10)).await;
            assert_eq!(text(client.get("/")).await, expected(1));
            assert_eq!(host(&client, 1).requests, 1);
            let mut names = names.to_vec();
            names.dedup();
            assert_eq!(authority.asked(), names);
        }
    }
}

#[tokio::test]
async fn a_certificate_for_the_other_name_is_refused() {
    let authority = Authority::new();
    for (naming, borne) in [(Naming::Request, "a.test"), (Naming::Host, "api.test")] {
        let server = authority.server(borne, ALL).await;
        let client = client(
            authority.driver().naming(naming),
            &[target(&server, "a.test.")],
        );
        let error = soon(client.get("/")).await.unwrap_err();
        assert_eq!(error.kind(), HttpErrorKind::NoConn);
        assert!(error.to_string().contains("not valid for name"), "{error}");
    }
}

#[tokio::test]
async fn the_version_is_agreed_with_each_host() {
    let authority = Authority::new();
    for (protocol, offered, version) in [
        (Protocol::Auto, ALL, Version::HTTP_2),
        (Protocol::Auto, &["http/1.1"], Version::HTTP_11),
        (Protocol::Auto, &[], Version::HTTP_11),
        (Protocol::Http1, ALL, Version::HTTP_11),
        (Protocol::Http2, &[], Version::HTTP_2),
    ] {
        let server = authority.server("api.test", offered).await;
        let client = client(
            authority.driver().protocol(protocol),
            &[target(&server, "a.test")],
        );
        assert_eq!(soon(client.get(SECURE)).await.unwrap().version(), version);
    }
}

#[tokio::test]
async fn a_close_notify_on_an_idle_socket_causes_no_error_and_no_blame() {
    let authority = Authority::new();
    let acceptor = authority.acceptor("api.test", &[]);
    let server = Server::raw(move |stream, _| {
        let accept = acceptor.accept(stream);
        async move {
            let mut stream = accept.await?;
            serve_until_idle(&mut stream).await?;
            stream.shutdown().await
        }
    });
    let server = server.await;
    let service = builder(authority.driver(), &[&server]).max_conns(1);
    sweep_the_idle_timeout(&HttpClient::new(service.build().unwrap())).await;
    assert!(server.accepted.get() > 1);
}

#[tokio::test]
async fn tls_settings_with_a_plain_origin_are_refused() {
    let mistaken = driver(Protocol::Auto).tls(Authority::new().tls());
    let error = builder(mistaken, &[]).build().unwrap_err();
    assert!(error.to_string().contains("https://"), "{error}");
}

#[tokio::test]
async fn a_connector_tells_hyper_util_of_http2() {
    let authority = Authority::new();
    let server = authority.server("api.test", ALL).await;
    let tls = authority.tls().alpn(ALL).server_name("api.test").unwrap();
    let service = Service::builder("api", TlsDriver::new(NetDriver::tcp(), tls));
    let connector = Connector::tls(SECURE, service.hosts([&server.address]).build().unwrap());
    let client = Client::builder(TokioExecutor::new()).build::<_, String>(connector.unwrap());
    let response = soon(client.get(SECURE.parse().unwrap())).await.unwrap();
    assert_eq!(response.version(), Version::HTTP_2);
}

/// The environment cannot safely be changed in this process, so the client runs in another.
#[tokio::test]
async fn with_no_tls_settings_the_systems_roots_decide() {
    const HOST: &str = "BANDITPOOL_TEST_TLS_HOST";
    if let Ok(address) = std::env::var(HOST) {
        let service = Service::builder("api", HttpDriver::new(SECURE).unwrap());
        let client = HttpClient::new(service.hosts([address]).build().unwrap());
        return println!("got {}", text(client.get("/")).await);
    }
    let authority = Authority::new();
    let server = authority.server("api.test", ALL).await;
    let file = std::env::temp_dir().join(format!("banditpool-roots-{}.pem", std::process::id()));
    for (roots, expected) in [
        (authority.issuer.pem(), "got api.test /"),
        (Authority::new().issuer.pem(), "invalid peer certificate"),
        (String::new(), "the system's roots"),
    ] {
        std::fs::write(&file, roots).unwrap();
        let child = tokio::process::Command::new(std::env::current_exe().unwrap())
            .args([
                "--exact",
                "--nocapture",
                "tls::with_no_tls_settings_the_systems_roots_decide",
            ])
            .env(HOST, &server.address)
            .env("SSL_CERT_FILE", &file)
            .env_remove("SSL_CERT_DIR")
            .kill_on_drop(true)
            .output();
        let output = soon(child).await.unwrap();
        std::fs::remove_file(&file).unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(said.contains(expected), "{said}");
    }
}

#[tokio::test]
async fn a_request_that_needs_http1_gets_it_from_a_host_that_prefers_http2() {
    const HTTP_1_1_REQUIRED: u32 = 13;
    let authority = Authority::new();
    let acceptor = authority.acceptor("api.test", ALL);
    let server = Server::raw(move |stream, _| {
        let accept = acceptor.accept(stream);
        async move {
            let mut stream = accept.await?;
            if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
                let mut connection = h2::server::handshake(stream).await.unwrap();
                while let Some(Ok((_, mut response))) = connection.accept().await {
                    response.send_reset(HTTP_1_1_REQUIRED.into());
                }
                return Ok(());
            }
            if !read_head(&mut stream).await?.contains("upgrade: websocket") {
                return write_ok(&mut stream).await;
            }
            let head =
                "HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";
            stream.write_all(head.as_bytes()).await?;
            let (mut from, mut to) = tokio::io::split(stream);
            tokio::io::copy(&mut from, &mut to).await.map(drop)
        }
    });
    let server = server.await;
    let client = client(authority.driver(), &[server.address.parse().unwrap()]);
    assert_eq!(text(client.request(post(String::new()))).await, "ok");

    let request = http::Request::get("/").header("upgrade", "websocket");
    let response = soon(client.request(request.body(String::new()).unwrap())).await;
    let upgraded = soon(hyper::upgrade::on(response.unwrap())).await.unwrap();
    let mut upgraded = hyper_util::rt::TokioIo::new(upgraded);
    upgraded.write_u8(7).await.unwrap();
    assert_eq!(soon(upgraded.read_u8()).await.unwrap(), 7);
    let host = host(&client, 0);
    assert_eq!((host.lent, host.failures, server.accepted.get()), (0, 0, 3));
}
