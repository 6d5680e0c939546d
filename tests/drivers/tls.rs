use std::io;
use std::sync::Arc;

use banditpool::driver::{DialStep, Tls, TlsDriver};
use banditpool::{Address, Driver, Fault, GetErrorKind, NetDriver, Service};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::net_reuse::{echo_until_idle, exchange, outlive_idle_closes};
use crate::support::{assert_passes_without_allocating, failed_test, ms, printed, serve};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, "test root");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, name: &str) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        (params.signed_by(&key, &self.0).unwrap(), key)
    }

    fn acceptor(&self, name: &str, checks_clients: bool) -> TlsAcceptor {
        let mut config = self.server_config(name, checks_clients);
        config.alpn_protocols = vec![b"echo".to_vec()];
        Arc::new(config).into()
    }

    #[allow(deprecated, reason = "these builders take ring, as the library does")]
    pub fn server_config(&self, name: &str, checks_clients: bool) -> ServerConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let verifier = match checks_clients {
            true => WebPkiClientVerifier::builder(roots.into()).build().unwrap(),
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let (certificate, key) = self.issue(name);
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        ServerConfig::builder()
            .with_client_cert_verifier(verifier)
            .with_single_cert(vec![certificate.into()], key)
            .unwrap()
    }

    /// A server with a certificate for `name`.
    async fn serve<F>(&self, name: &str, session: fn(TlsStream<TcpStream>) -> F) -> Address
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let acceptor = self.acceptor(name, false);
        serve(move |_, stream| {
            let accept = acceptor.accept(stream);
            async move { session(accept.await?).await }
        })
        .await
    }

    fn tls(&self) -> Tls {
        Tls::with_roots(self.0.pem()).unwrap()
    }
}

fn driver(tls: Tls) -> TlsDriver {
    TlsDriver::new(NetDriver::tcp(), tls)
}

async fn echo(mut stream: TlsStream<TcpStream>) -> io::Result<()> {
    loop {
        let byte = stream.read_u8().await?;
        stream.write_u8(byte).await?;
    }
}

async fn tell_sni(mut stream: TlsStream<TcpStream>) -> io::Result<()> {
    stream.read_u8().await?;
    let name = stream
        .get_ref()
        .1
        .server_name()
        .unwrap_or("none")
        .to_owned();
    stream.write_all(name.as_bytes()).await?;
    stream.shutdown().await
}

async fn sni_seen(service: &Service<TlsDriver>) -> String {
    let asked = service.call(async |conn| {
        conn.write_u8(0).await?;
        let mut name = String::new();
        conn.read_to_string(&mut name).await.map(|_| name)
    });
    asked.await.unwrap()
}

#[tokio::test]
async fn each_host_is_asked_for_its_own_name_without_the_dot() {
    let ca = Authority::new();
    let a = ca
        .serve("a.test", tell_sni)
        .await
        .with_server_name("a.test.");
    let b = ca
        .serve("b.test", tell_sni)
        .await
        .with_server_name("B.test.");
    let backup = banditpool::Host::from(b).with_priority(1);
    let builder = Service::builder("tls", driver(ca.tls()));
    let service = builder.hosts([a.clone().into(), backup]).build().unwrap();
    assert_eq!(sni_seen(&service).await, "a.test");
    service.remove(a);
    assert_eq!(sni_seen(&service).await, "b.test");
}

#[tokio::test]
async fn a_fixed_name_overrides_the_hosts_and_an_ip_address_sends_none() {
    let ca = Authority::new();
    let fixed = ca.tls().server_name("DB.test.").unwrap();
    for (tls, certified, sent) in [
        (fixed, "db.test", "db.test"),
        (ca.tls(), "127.0.0.1", "none"),
    ] {
        let host = ca.serve(certified, tell_sni).await;
        let service = Service::builder("tls", driver(tls))
            .hosts([host])
            .build()
            .unwrap();
        assert_eq!(sni_seen(&service).await, sent);
    }
}

#[tokio::test]
async fn a_wrong_name_or_root_is_refused_at_the_first_dial() {
    let ca = Authority::new();
    let host = ca.serve("a.test", echo).await;
    let stranger = Authority::new().tls();
    for (tls, name, told) in [
        (ca.tls(), "b.test", "not valid for name"),
        (stranger, "a.test", "certificate"),
    ] {
        let builder =
            Service::builder("tls", driver(tls)).hosts([host.clone().with_server_name(name)]);
        let service = builder.build().unwrap();
        let error = service.get_conn().await.unwrap_err();
        assert_eq!(error.kind(), GetErrorKind::Unreachable);
        assert!(error.to_string().contains(told), "{error}");
        let cause = error.failures()[0].error().unwrap();
        assert_eq!(DialStep::of(cause), Some(DialStep::Handshake));
        assert!(service.driver().is_permanent(cause));
    }
}

#[tokio::test]
async fn alpn_is_negotiated() {
    let ca = Authority::new();
    let host = ca.serve("127.0.0.1", echo).await;
    let conn = driver(ca.tls().alpn(["h2", "echo"]))
        .dial(&host)
        .await
        .unwrap();
    assert_eq!(conn.alpn(), Some(&b"echo"[..]));
    assert_eq!(conn.peer_addr(), host.socket_addr());
    assert_eq!(driver(ca.tls()).dial(&host).await.unwrap().alpn(), None);
}

#[tokio::test]
async fn a_client_certificate_is_shown_and_its_lack_is_not_taken_for_staleness() {
    let ca = Authority::new();
    let acceptor = ca.acceptor("127.0.0.1", true);
    let host = serve(move |_, stream| {
        let accept = acceptor.accept(stream);
        async move { echo(accept.await?).await }
    });
    let host = host.await;
    let (certificate, key) = ca.issue("client");
    let known = ca
        .tls()
        .client_certificate(certificate.pem(), key.serialize_pem());
    let mut conn = driver(known.unwrap()).dial(&host).await.unwrap();
    assert_eq!(exchange(&mut conn, 5).await.unwrap(), 5);

    let unknown = driver(ca.tls());
    let mut conn = unknown.dial(&host).await.unwrap();
    sleep(ms(50)).await;
    let error = failed_test(&unknown, &mut conn).await;
    assert_eq!(unknown.classify(&error), Fault::Fatal, "{error}");
}

#[test]
fn bad_settings_are_named_and_no_key_is_printed() {
    let ca = Authority::new();
    let (certificate, key) = ca.issue("client");
    let (other_key, key) = (ca.issue("other").1.serialize_pem(), key.serialize_pem());
    let identify = |key: &str| ca.tls().client_certificate(certificate.pem(), key);
    let udp = TlsDriver::new(NetDriver::udp(), ca.tls());
    for (error, told) in [
        (Tls::with_roots("ca.pem").unwrap_err(), "PEM"),
        (Tls::with_roots(&key).unwrap_err(), "PEM"),
        (identify(&other_key).unwrap_err(), "its own key"),
        (identify(&key[..100]).unwrap_err(), "PEM key"),
        (ca.tls().server_name("db:443").unwrap_err(), "no port"),
        (driver(ca.tls().alpn([""])).validate().unwrap_err(), "alpn"),
        (udp.validate().unwrap_err(), "udp"),
    ] {
        let shown = printed(&error) + &format!("{:?}", identify(&key).unwrap());
        assert!(
            shown.contains(told) && !shown.contains(&key[70..90]),
            "{shown}"
        );
    }
}

#[tokio::test]
async fn tickets_key_updates_and_a_greeting_pass_the_test() {
    let ca = Authority::new();
    let host = ca.serve("127.0.0.1", |mut stream| async move {
        stream.write_u8(b'!').await?;
        let byte = stream.read_u8().await?;
        stream.write_u8(byte).await?;
        stream.get_mut().1.refresh_traffic_keys().unwrap();
        stream.flush().await?;
        echo(stream).await
    });
    let driver = driver(ca.tls());
    let mut conn = driver.dial(&host.await).await.unwrap();
    sleep(ms(50)).await;
    driver.test_on_borrow(&mut conn, ms(0)).await.unwrap();
    assert_eq!(conn.read_u8().await.unwrap(), b'!');
    for byte in [1, 2] {
        assert_eq!(exchange(&mut conn, byte).await.unwrap(), byte);
        assert!(driver.is_reusable(&mut conn));
        sleep(ms(50)).await;
        driver.test_on_borrow(&mut conn, ms(0)).await.unwrap();
    }
    assert_passes_without_allocating(&driver, &mut conn);
}

#[tokio::test]
async fn close_notify_a_bare_close_or_unread_bytes_fail_the_test_as_stale() {
    let ca = Authority::new();
    let host = ca.serve("127.0.0.1", |mut stream| async move {
        let ending = stream.read_u8().await?;
        stream.write_u8(ending).await?;
        match ending {
            0 => return Ok(()),
            1 => stream.get_mut().1.send_close_notify(),
            _ => stream.write_all(b"more").await?,
        }
        stream.flush().await?;
        std::future::pending().await
    });
    let (host, driver) = (host.await, driver(ca.tls()));
    for ending in 0..3 {
        let mut conn = driver.dial(&host).await.unwrap();
        exchange(&mut conn, ending).await.unwrap();
        let error = failed_test(&driver, &mut conn).await;
        assert_eq!(driver.classify(&error), Fault::Stale, "{ending}: {error}");
    }
}

#[tokio::test]
async fn a_server_that_says_goodbye_to_idle_connections_costs_no_call() {
    let ca = Authority::new();
    let host = ca.serve("127.0.0.1", |mut stream| async move {
        echo_until_idle(&mut stream).await?;
        stream.shutdown().await
    });
    let builder = Service::builder("idle", driver(ca.tls())).hosts([host.await]);
    outlive_idle_closes(builder.build().unwrap()).await;
}

#[tokio::test]
async fn a_hung_handshake_ends_at_the_dial_timeout_and_the_pool_refills() {
    let ca = Authority::new();
    let acceptor = ca.acceptor("127.0.0.1", false);
    let (hung_up, mut first_closed) = tokio::sync::mpsc::unbounded_channel();
    let host = serve(move |number, mut stream| {
        let (acceptor, hung_up) = (acceptor.clone(), hung_up.clone());
        async move {
            if number > 0 {
                return echo(acceptor.accept(stream).await?).await;
            }
            stream.read_to_end(&mut Vec::new()).await?;
            hung_up.send(()).map_err(io::Error::other)
        }
    });
    let builder = Service::builder("hung", driver(ca.tls())).hosts([host.await]);
    let service = builder.max_conns(1).dial_timeout(ms(500)).build().unwrap();
    first_closed.recv().await.unwrap();
    service.ready().await.unwrap();
    assert_eq!(
        service
            .call(async |conn| exchange(conn, 3).await)
            .await
            .unwrap(),
        3
    );
}

#[tokio::test]
async fn a_hung_handshake_does_not_delay_another_host() {
    let ca = Authority::new();
    let mute =
        serve(|_, mut stream| async move { stream.read_to_end(&mut Vec::new()).await.map(drop) });
    let hosts = [mute.await, ca.serve("127.0.0.1", echo).await];
    let builder = Service::builder("hung", driver(ca.tls())).hosts(&hosts);
    let service = builder.dial_timeout(ms(600_000)).build().unwrap();
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(service.get_conn().await.unwrap());
    }
    assert!(held.iter().all(|conn| *conn.address() == hosts[1]));
}
