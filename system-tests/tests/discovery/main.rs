//! Discovery against a real dnsmasq, with real sockets behind its records.

mod c_library;
mod consul;
mod system;

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use banditpool::discovery::{Discovery, DiscoveryError, DiscoveryErrorKind, Dns, Resolver};
use banditpool::health::{Health, HttpCheck};
use banditpool::{Chooser, GetErrorKind, HostState, NetDriver, Score, Service};
use system_tests::dnsmasq::Dnsmasq;
use system_tests::nginx::Nginx;
use system_tests::process::free_port;
use system_tests::wait::{PATIENCE, until};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;

const MS: Duration = Duration::from_millis(1);

fn record(name: &str, port: u16, priority: u16, weight: u16) -> String {
    format!(
        "srv-host=_db._tcp.example.test,{name}.example.test,{port},{priority},{weight}\n\
         host-record={name}.example.test,127.0.0.1\n"
    )
}

fn srv(dnsmasq: &Dnsmasq) -> Dns {
    Dns::srv("db", "tcp", "example.test").name_server(dnsmasq.address())
}

/// An echo server that counts its requests and its open sockets.
struct Echo {
    port: u16,
    requests: AtomicUsize,
    sockets: AtomicUsize,
}

impl Echo {
    async fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let echo = Arc::new(Self {
            port,
            requests: 0.into(),
            sockets: 0.into(),
        });
        let counts = echo.clone();
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let counts = counts.clone();
                counts.sockets.fetch_add(1, SeqCst);
                tokio::spawn(async move {
                    while let Ok(number) = stream.read_u64().await {
                        counts.requests.fetch_add(1, SeqCst);
                        tokio::time::sleep(2 * MS).await;
                        let _ = stream.write_u64(number).await;
                    }
                    counts.sockets.fetch_sub(1, SeqCst);
                });
            }
        });
        echo
    }

    async fn serves_more(&self, name: &str) {
        let goal = self.requests.load(SeqCst) + 50;
        until(&format!("{name} serves"), async || {
            self.requests.load(SeqCst) >= goal
        })
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn records_change_under_load_and_no_request_fails() {
    let (a, b, c) = (
        Echo::start().await,
        Echo::start().await,
        Echo::start().await,
    );
    let [only_a, only_b, only_c] =
        [("a", &a), ("b", &b), ("c", &c)].map(|(name, echo)| record(name, echo.port, 0, 1));
    let mut dnsmasq = Dnsmasq::start(&only_a);
    let discovery = Discovery::new(srv(&dnsmasq))
        .min_interval(50 * MS)
        .lookup_timeout(1000 * MS);
    let builder = Service::builder("db", NetDriver::tcp()).discovery(discovery);
    let service = builder.health(Health::tcp()).build().unwrap();
    let (mut callers, stop) = (JoinSet::new(), Arc::new(AtomicBool::new(false)));
    for caller in 0..8 {
        let (service, stop) = (service.clone(), stop.clone());
        callers.spawn(async move {
            for number in (caller << 32..).take_while(|_| !stop.load(SeqCst)) {
                let mut conn = service.get_conn().await.unwrap();
                conn.write_u64(number).await.unwrap();
                assert_eq!(conn.read_u64().await.unwrap(), number);
                conn.release(None, Score::UP);
            }
        });
    }
    a.serves_more("a").await;

    dnsmasq.restart(&format!("{only_a}{only_b}{only_c}"));
    b.serves_more("b").await;
    c.serves_more("c").await;

    dnsmasq.restart(&format!("{only_b}{only_c}"));
    until("a drains", async || {
        service.status().hosts.len() == 2 && a.sockets.load(SeqCst) == 0
    })
    .await;
    let served_by_a = a.requests.load(SeqCst);

    dnsmasq.kill();
    until("the outage shows", async || {
        service.status().discovery.unwrap().is_stale
    })
    .await;
    b.serves_more("b, with no name server").await;

    dnsmasq.restart(&only_c);
    until("b drains", async || b.sockets.load(SeqCst) == 0).await;
    c.serves_more("c alone").await;
    stop.store(true, SeqCst);
    callers.join_all().await;
    assert_eq!(a.requests.load(SeqCst), served_by_a);
    service.close().await;
    until("c's sockets close", async || c.sockets.load(SeqCst) == 0).await;
}

#[tokio::test]
async fn five_hundred_records_all_arrive_each_with_its_own_address() {
    // Past 16 KiB, dnsmasq's pointers to target names wrap. With the longer names a record
    // is 64 bytes, so that they land on other targets and the reply still parses.
    for width in [3, 30] {
        let name = |n: u16| format!("n{n:0width$}.example.test");
        let ip = |n: u16| format!("127.0.{}.{}", n / 200, 1 + n % 200);
        let records = (1..=500).map(|n| {
            let (name, ip, priority) = (name(n), ip(n), n % 3);
            format!("srv-host=_db._tcp.example.test,{name},7000,{priority},{n}\nhost-record={name},{ip}\n")
        });
        let dnsmasq = Dnsmasq::start(&records.collect::<String>());
        let discovery = Discovery::new(srv(&dnsmasq)).lookup_timeout(PATIENCE);
        let chooser = Chooser::builder("db").discovery(discovery).build().unwrap();
        chooser.refresh().await.unwrap();
        let mut hosts = chooser.status().hosts;
        hosts.sort_by_key(|host| host.weight);
        assert_eq!(hosts.len(), 500);
        for (n, host) in (1..).zip(hosts) {
            assert_eq!((host.priority, host.weight), (n % 3, n.into()));
            assert_eq!(host.address.as_str(), format!("{}:7000", ip(n)));
            assert_eq!(host.address.server_name(), Some(&*name(n)));
        }
        assert!(chooser.drain_errors().is_empty());
    }
}

#[tokio::test]
async fn a_headless_service_is_found_under_a_search_domain_with_its_ttl() {
    let dnsmasq = Dnsmasq::start(
        "local-ttl=17\nhost-record=db.prod.test,127.0.0.2,::1\nhost-record=db.prod.test,127.0.0.3",
    );
    let mut dns = Dns::host("db:5432")
        .search_domain("prod.test")
        .name_server(dnsmasq.address());
    let answer = dns.resolve(PATIENCE).await.unwrap();
    let found: Vec<_> = answer
        .hosts()
        .iter()
        .map(|host| host.address().as_str())
        .collect();
    assert_eq!(found, ["127.0.0.2:5432", "127.0.0.3:5432", "[::1]:5432"]);
    assert_eq!(answer.ttl(), Some(Duration::from_secs(17)));
}

#[tokio::test]
async fn a_missing_name_and_a_service_not_offered_are_the_cause_of_the_callers_error() {
    for (records, kind) in [
        ("", DiscoveryErrorKind::NoRecords),
        (
            "srv-host=_db._tcp.example.test",
            DiscoveryErrorKind::NotOffered,
        ),
    ] {
        let dnsmasq = Dnsmasq::start(records);
        let builder = Service::builder("db", NetDriver::tcp());
        let service = builder
            .discovery(Discovery::new(srv(&dnsmasq)))
            .build()
            .unwrap();
        let error = service.get_conn().await.unwrap_err();
        let cause: &DiscoveryError = error.source().unwrap().downcast_ref().unwrap();
        assert_eq!(
            (error.kind(), cause.kind()),
            (GetErrorKind::NoHosts, kind),
            "{error}"
        );
    }
}

#[tokio::test]
async fn discover_passes_over_a_dead_target() {
    let (backup, dead) = (Echo::start().await, TcpSocket::new_v4().unwrap());
    dead.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let dead_port = dead.local_addr().unwrap().port();
    let dnsmasq =
        Dnsmasq::start(&(record("dead", dead_port, 0, 1) + &record("backup", backup.port, 1, 1)));
    let host = srv(&dnsmasq).discover().await.unwrap();
    assert_eq!(host.address().server_name(), Some("backup.example.test"));
    assert_eq!(host.address().port(), Some(backup.port));
}

#[tokio::test]
async fn an_http_check_follows_nginx_into_maintenance_and_out() {
    let port = free_port();
    let site = |status| {
        format!("server {{ listen 127.0.0.1:{port}; location /healthz {{ return {status}; }} }}")
    };
    let nginx = Nginx::start(port, &site(204), &[]);
    let dnsmasq = Dnsmasq::start(&record("web", port, 0, 1));
    let health = Health::new(HttpCheck::get("/healthz")).interval(20 * MS);
    let chooser = Chooser::builder("web")
        .discovery(Discovery::new(srv(&dnsmasq)))
        .health(health);
    let chooser = chooser.build().unwrap();
    chooser.refresh().await.unwrap();
    let web = || chooser.status().hosts.remove(0);
    until("the first check passes", async || {
        web().health.is_some_and(|health| health.is_up)
    })
    .await;
    nginx.reload(&site(503));
    until("it goes down", async || {
        web().reason.is_some_and(|reason| reason.contains("503"))
    })
    .await;
    nginx.reload(&site(200));
    until("it comes up", async || web().state == HostState::Up).await;
}
