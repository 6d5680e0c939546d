//! The system's resolver configuration, in a namespace where the test writes it.

use std::net::{IpAddr, TcpListener, ToSocketAddrs};

use banditpool::discovery::{Discovery, Dns, Resolver, discover};
use banditpool::health::Health;
use system_tests::dnsmasq::Dnsmasq;
use system_tests::namespace::{Namespace, isolate};
use system_tests::wait::PATIENCE;
use tempfile::NamedTempFile;

use crate::record;

pub fn cover(namespace: &Namespace, path: &str, text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    namespace.cover(path, file.path());
    file
}

async fn addresses(dns: &mut Dns) -> String {
    let answer = dns.resolve(PATIENCE).await.unwrap();
    let hosts = answer.hosts().iter().map(|host| host.address().as_str());
    hosts.collect::<Vec<_>>().join(" ")
}

#[test]
fn resolv_conf_and_the_hosts_file_are_followed_as_they_change() {
    isolate(async |namespace| {
        let settings = |domain| format!("nameserver 127.0.0.1\nsearch {domain}\noptions ndots:5\n");
        let resolv_conf = cover(&namespace, "/etc/resolv.conf", &settings("example.test"));
        let hosts_file = cover(&namespace, "/etc/hosts", "");
        let records = record("a", 7001, 0, 1)
            + "host-record=db.example.test,127.0.0.2,::1\nhost-record=db.other.test,127.0.0.3";
        let dnsmasq = Dnsmasq::start_as_the_systems(&namespace, &records);
        let _target = TcpListener::bind("127.0.0.1:7001").unwrap();
        let host = discover("db", "tcp", "example.test").await.unwrap();
        assert_eq!(host.address().server_name(), Some("a.example.test"));

        let (mut short, mut full) = (Dns::host("db:1"), Dns::host("db.example.test:1"));
        let mut srv = Dns::srv_name("_db._tcp");
        assert_eq!(addresses(&mut srv).await, "127.0.0.1:7001");
        assert_eq!(addresses(&mut short).await, "127.0.0.2:1 [::1]:1");

        std::fs::write(&hosts_file, "127.0.0.9 db db.example.test a.example.test\n").unwrap();
        assert_eq!(addresses(&mut short).await, "127.0.0.9:1");
        assert_eq!(addresses(&mut full).await, "127.0.0.9:1");
        assert_eq!(addresses(&mut srv).await, "127.0.0.9:7001");
        let mut direct = full.name_server(dnsmasq.address());
        assert_eq!(addresses(&mut direct).await, "127.0.0.2:1 [::1]:1");

        std::fs::write(&hosts_file, "").unwrap();
        std::fs::write(&resolv_conf, settings("other.test")).unwrap();
        assert_eq!(addresses(&mut short).await, "127.0.0.3:1");
    });
}

#[test]
fn a_name_passes_the_connect_check_though_its_first_address_is_silent() {
    isolate(async |namespace| {
        let hosts = "127.0.1.1 localhost\n127.0.1.2 localhost\n";
        let _files = [("/etc/hosts", hosts), ("/etc/host.conf", "multi on\n")]
            .map(|(path, text)| cover(&namespace, path, text));
        let found: Vec<_> = "localhost:7001".to_socket_addrs().unwrap().collect();
        let (IpAddr::V4(first), 2) = (found[0].ip(), found.len()) else {
            panic!("{found:?}");
        };
        namespace.cut_off(first);
        let _target = TcpListener::bind(found[1]).unwrap();
        let discovery = Discovery::new(|| async { std::io::Result::Ok(vec!["localhost:7001"]) });
        let survey = discovery
            .survey(Some(Health::tcp().check_timeout(PATIENCE / 4)))
            .await;
        survey.unwrap().chosen().unwrap();
    });
}
