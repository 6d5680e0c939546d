//! The names that hosts from SRV records are sent, and must bear.

use banditpool::Service;
use banditpool::discovery::{Discovery, Dns};
use banditpool::driver::Tls;
use banditpool::http::{HttpClient, HttpDriver, HttpError, Naming};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use system_tests::dnsmasq::Dnsmasq;
use system_tests::nginx::Nginx;
use system_tests::process::free_port;
use system_tests::wait::until_within;

use crate::BEFORE_PINGS;

type Authority = CertifiedIssuer<'static, KeyPair>;

/// An nginx with a certificate for `name`, which answers with its port, the SNI and `Host`.
fn site(authority: &Authority, name: &str, port: u16, protocol: &str) -> Nginx {
    let key = KeyPair::generate().unwrap();
    let params = CertificateParams::new([name.to_owned()]).unwrap();
    let cert = params.signed_by(&key, authority).unwrap().pem();
    let server = format!(
        "server {{
             listen 127.0.0.1:{port} ssl {protocol};
             ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.2 TLSv1.3;
             return 200 '$server_port $ssl_server_name $http_host';
         }}"
    );
    Nginx::start(
        port,
        &server,
        &[("cert.pem", &cert), ("key.pem", &key.serialize_pem())],
    )
}

async fn fetch(client: &HttpClient) -> Result<String, HttpError> {
    let body = client.get("/").await?.into_body().bytes(1024).await?;
    Ok(String::from_utf8(body.into()).unwrap())
}

#[tokio::test]
async fn names_follow_the_rule_through_a_failover_and_a_wrong_one_is_refused() {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = Authority::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    for (naming, other, names) in [
        (Naming::Request, Naming::Host, ["api.test"; 2]),
        (Naming::Host, Naming::Request, ["a.test", "b.test"]),
    ] {
        let ports = [free_port(), free_port()];
        let mut first = site(&authority, names[0], ports[0], "http2");
        let _second = site(&authority, names[1], ports[1], "");
        let dnsmasq = Dnsmasq::start(&format!(
            "srv-host=_https._tcp.api.test,a.test,{},0,1\nhost-record=a.test,127.0.0.1\n\
             srv-host=_https._tcp.api.test,b.test,{},1,1\nhost-record=b.test,127.0.0.1",
            ports[0], ports[1]
        ));
        let client = |naming| {
            let tls = Tls::with_roots(authority.pem()).unwrap();
            let driver = HttpDriver::new("https://api.test").unwrap().tls(tls);
            let dns = Dns::srv("https", "tcp", "api.test").name_server(dnsmasq.address());
            let service = Service::builder("api", driver.naming(naming));
            HttpClient::new(service.discovery(Discovery::new(dns)).build().unwrap())
        };
        let expected = |index: usize| {
            let (name, port) = (names[index], ports[index]);
            match naming {
                Naming::Host => format!("{port} {name} {name}:{port}"),
                _ => format!("{port} {name} {name}"),
            }
        };

        let refused = fetch(&client(other)).await.unwrap_err().to_string();
        assert!(refused.contains("not valid for name"), "{refused}");

        let client = client(naming);
        until_within(
            BEFORE_PINGS,
            "the first tier has a connection",
            async || {
                let mut hosts = client.service().status().hosts.into_iter();
                hosts.any(|host| host.address.port() == Some(ports[0]) && host.idle > 0)
            },
        )
        .await;
        assert_eq!(fetch(&client).await.unwrap(), expected(0));
        first.kill();
        let has_died = async || std::net::TcpStream::connect(first.address()).is_err();
        until_within(BEFORE_PINGS, "the first host dies", has_died).await;
        assert_eq!(fetch(&client).await.unwrap(), expected(1));
    }
}
