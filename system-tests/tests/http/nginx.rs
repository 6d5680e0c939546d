//! Each test runs over HTTP/1.1 and HTTP/2, plain and with TLS.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use banditpool::driver::Tls;
use banditpool::http::{HttpClient, HttpDriver, HttpError, Protocol};
use banditpool::select::RoundRobin;
use banditpool::{HostState, HostStatus, Service, ServiceBuilder};
use http::{Method, Request};
use rcgen::{CertifiedKey, KeyPair};
use system_tests::nginx::Nginx;
use system_tests::process::free_port;
use system_tests::wait::until_within;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::BEFORE_PINGS;

struct Site {
    is_http2: bool,
    is_secure: bool,
    identity: CertifiedKey<KeyPair>,
}

fn sites() -> [Site; 4] {
    [(false, false), (false, true), (true, false), (true, true)].map(|(is_http2, is_secure)| Site {
        is_http2,
        is_secure,
        identity: rcgen::generate_simple_self_signed(["api.test".to_owned()]).unwrap(),
    })
}

impl Site {
    fn configuration(&self, port: u16, label: &str, more: &str) -> String {
        let ssl = if self.is_secure { "ssl" } else { "" };
        let http2 = if self.is_http2 { "http2" } else { "" };
        format!(
            "server {{
                 listen 127.0.0.1:{port} {ssl} {http2};
                 ssl_certificate cert.pem; ssl_certificate_key key.pem; ssl_protocols TLSv1.2 TLSv1.3;
                 {more}
                 location = /large {{ root .; }}
                 location / {{
                     return 200 '{label} $connection $server_protocol $host $ssl_server_name';
                 }}
             }}"
        )
    }

    fn start(&self, port: u16, more: &str, large: &str) -> Nginx {
        let (cert, key) = (
            self.identity.cert.pem(),
            self.identity.signing_key.serialize_pem(),
        );
        let files = [("cert.pem", &*cert), ("key.pem", &*key), ("large", large)];
        Nginx::start(port, &self.configuration(port, "old", more), &files)
    }

    fn service(&self, servers: &[&Nginx]) -> ServiceBuilder<HttpDriver> {
        let driver = match (self.is_secure, self.is_http2) {
            (true, _) => HttpDriver::new("https://api.test")
                .unwrap()
                .tls(Tls::with_roots(self.identity.cert.pem()).unwrap()),
            (false, true) => HttpDriver::new("http://api.test")
                .unwrap()
                .protocol(Protocol::Http2),
            (false, false) => HttpDriver::new("http://api.test").unwrap(),
        };
        let hosts = servers.iter().map(|server| server.address());
        Service::builder("web", driver).hosts(hosts).seed(7)
    }
}

async fn fetch(client: &HttpClient, method: Method, path: &str) -> Result<String, HttpError> {
    let request = Request::builder().method(method).uri(path);
    let response = client.request(request.body(String::new()).unwrap()).await?;
    assert_eq!(response.status(), 200);
    let body = response.into_body().bytes(usize::MAX).await?;
    Ok(String::from_utf8(body.into()).unwrap())
}

fn host(client: &HttpClient, index: usize) -> HostStatus {
    client.service().status().hosts.remove(index)
}

/// Runs `event` while eight callers send requests, all of which must succeed.
async fn under_load(client: &HttpClient, method: Method, event: impl Future<Output = ()>) {
    let is_over = Arc::new(AtomicBool::new(false));
    let mut callers = JoinSet::new();
    for _ in 0..8 {
        let (client, method, is_over) = (client.clone(), method.clone(), is_over.clone());
        callers.spawn(async move {
            while !is_over.load(SeqCst) {
                fetch(&client, method.clone(), "/").await.unwrap();
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        });
    }
    tokio::select! {
        () = event => is_over.store(true, SeqCst),
        failed = callers.join_next() => panic!("a caller failed: {failed:?}"),
    }
    callers.join_all().await;
}

async fn serves_more(client: &HttpClient, index: usize, count: u64) {
    let goal = host(client, index).requests + count;
    until_within(BEFORE_PINGS, "the host serves", async || {
        host(client, index).requests >= goal
    })
    .await;
}

#[tokio::test]
async fn one_connection_is_kept_alive_under_the_origins_name() {
    for site in sites() {
        let large = "0123456789".repeat(500_000);
        let nginx = site.start(free_port(), "", &large);
        let client = HttpClient::new(site.service(&[&nginx]).max_conns(1).build().unwrap());
        let first = fetch(&client, Method::GET, "/").await.unwrap();
        let version = if site.is_http2 {
            "HTTP/2.0"
        } else {
            "HTTP/1.1"
        };
        let sni = if site.is_secure { "api.test" } else { "" };
        assert!(
            first.ends_with(&format!(" {version} api.test {sni}")),
            "{first}"
        );

        assert!(fetch(&client, Method::GET, "/large").await.unwrap() == large);
        assert_eq!(fetch(&client, Method::HEAD, "/large").await.unwrap(), "");
        for _ in 0..20 {
            assert_eq!(fetch(&client, Method::POST, "/").await.unwrap(), first);
        }
    }
}

#[tokio::test]
async fn a_limit_on_requests_a_connection_fails_no_post() {
    for site in sites() {
        let nginx = site.start(free_port(), "keepalive_requests 50;", "");
        let client = HttpClient::new(site.service(&[&nginx]).build().unwrap());
        under_load(&client, Method::POST, serves_more(&client, 0, 600)).await;
        assert_eq!(host(&client, 0).failures, 0, "{:?}", host(&client, 0));
    }
}

#[tokio::test]
async fn an_idle_timeout_fails_no_post() {
    for site in sites() {
        let nginx = site.start(free_port(), "keepalive_timeout 50ms;", "");
        let client = HttpClient::new(site.service(&[&nginx]).max_conns(1).build().unwrap());
        let mut connections = HashSet::new();
        for _ in 0..2 {
            connections.insert(fetch(&client, Method::POST, "/").await.unwrap());
            tokio::time::sleep(Duration::from_millis(400)).await;
        }
        assert_eq!((connections.len(), host(&client, 0).failures), (2, 0));
    }
}

/// Passes each connection on to `server`, and its bytes 25 ms late in each direction.
async fn far_from(server: String) -> String {
    async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> std::io::Result<()> {
        let mut buffer = [0; 4096];
        loop {
            let count = from.read(&mut buffer).await.unwrap_or(0);
            tokio::time::sleep(Duration::from_millis(25)).await;
            if count == 0 {
                return Ok(());
            }
            to.write_all(&buffer[..count]).await?;
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let (near_read, near_write) = near.into_split();
            let (far_read, far_write) = TcpStream::connect(&server).await.unwrap().into_split();
            tokio::spawn(delay(near_read, far_write));
            tokio::spawn(delay(far_read, near_write));
        }
    });
    address
}

#[tokio::test]
async fn posts_around_a_stated_idle_timeout_do_not_cross_its_close() {
    let nginx = sites()[0].start(free_port(), "keepalive_timeout 2 2;", "");
    let address = far_from(nginx.address()).await;
    let mut callers = JoinSet::new();
    for pause in (1850..=2050).step_by(10) {
        let service = sites()[0].service(&[]).hosts([&address]).max_conns(1);
        let client = HttpClient::new(service.build().unwrap());
        callers.spawn(async move {
            fetch(&client, Method::POST, "/").await.unwrap();
            tokio::time::sleep(Duration::from_millis(pause)).await;
            fetch(&client, Method::POST, "/").await.unwrap();
        });
    }
    callers.join_all().await;
}

#[tokio::test]
async fn a_reload_under_load_fails_no_request() {
    for site in sites() {
        let port = free_port();
        let nginx = site.start(port, "", "");
        let client = HttpClient::new(site.service(&[&nginx]).build().unwrap());
        under_load(&client, Method::GET, async {
            serves_more(&client, 0, 100).await;
            nginx.reload(&site.configuration(port, "new", ""));
            let mut in_a_row = 0;
            while in_a_row < 50 {
                let answer = fetch(&client, Method::GET, "/").await.unwrap();
                in_a_row = if answer.starts_with("new") {
                    in_a_row + 1
                } else {
                    0
                };
                assert!(
                    host(&client, 0).requests < 200_000,
                    "the reload never showed"
                );
            }
        })
        .await;
        assert_eq!(host(&client, 0).ejections, 0);
    }
}

#[tokio::test]
async fn a_killed_host_fails_no_request_and_is_used_again_once_restarted() {
    for site in sites() {
        let (mut doomed, steady) = (
            site.start(free_port(), "", ""),
            site.start(free_port(), "", ""),
        );
        let service = site
            .service(&[&doomed, &steady])
            .selecter(RoundRobin::new());
        let client = HttpClient::new(service.build().unwrap());
        under_load(&client, Method::GET, async {
            serves_more(&client, 0, 100).await;
            doomed.kill();
            until_within(BEFORE_PINGS, "the host is out", async || {
                host(&client, 0).state != HostState::Up
            })
            .await;
            serves_more(&client, 1, 100).await;
            doomed.restart();
            serves_more(&client, 0, 100).await;
        })
        .await;
        assert_eq!(host(&client, 1).failures, 0);
    }
}

#[tokio::test]
async fn the_example_runs() {
    let nginx = sites()[0].start(free_port(), "", "");
    let hosts = [nginx.address()];
    crate::http_client::run("http://api.test", "/", &hosts)
        .await
        .unwrap();
}
