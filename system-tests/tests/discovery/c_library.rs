//! Names have the addresses that `getent ahosts` finds, however the system's files are written.

use std::collections::BTreeSet;
use std::process::Command;

use banditpool::discovery::{Dns, Resolver};
use system_tests::dnsmasq::Dnsmasq;
use system_tests::namespace::{Namespace, isolate};
use system_tests::wait::PATIENCE;
use tempfile::TempDir;

const RECORDS: &str = "address=/#/\nhost-record=db.a.test,127.0.0.2,::1\nhost-record=db.a.test,127.0.0.3\n\
    host-record=db.b.test,127.0.0.4\nhost-record=db.a.test.b.test,127.0.0.5\n\
    host-record=my_db.a.test,127.0.0.6\ncname=alias.a.test,db.b.test\n\
    srv-host=_db._tcp.a.test,db.b.test,1";

/// Each lets the C library find `db` as `db.a.test`.
const SEARCHING_A: &[&[u8]] = &[
    b"nameserver 127.0.0.1\nsearch a.test b.test\n",
    b"search a.test",
    b"domain a.test\n",
    b"search b.test\ndomain a.test\n",
    b"domain b.test\nsearch a.test\n",
    b"search\ta.test.\nnameserver\t127.0.0.1\n",
    b"search . a.test\n",
    b"search -- *.test a.test bad..name\n",
    b"search a.test # from DHCP\nnameserver 127.0.0.1 # the router\n",
    b"; caf\xe9\n# \xff\xfe\nsearch a.test\n",
    b"search a.test\nsearch \n",
    b"search a.test\n search b.test\n",
    b"search a.test\nnameserver\nnameserver localhost\nnameserver 127.0.0.1:53\n",
    b"search a.test\nnameserver 0.0.0.0\n",
    b"search a.test\nnameserver fe80::1%lo\nnameserver 127.0.0.1\noptions timeout:1\n",
    b"search a.test\nnameserver 127.0.0.9\nnameserver 127.0.0.1\n",
    b"search a.test\nlookup file bind\nfamily inet4\nsortlist 127.0.0.0/255.0.0.0\n",
    b"search a.test\noptions edns0 trust-ad rotate single-request-reopen new-thing:3\n",
    b"search a.test\noptions ndots:x timeout:0 attempts:99\n",
    b"search a.test\noptions ndots:0\n",
    b"search a.test\noptions ndots:99\n",
    b"search a.test\noptions use-vc\n",
];

/// The files that differ from a plain system's, and a name that the C library then finds.
type Case = (&'static [(&'static str, &'static [u8])], &'static str);

const CASES: &[Case] = &[
    (&[], "db.a.test"),
    (&[], "DB.A.Test."),
    (&[], "alias.a.test"),
    (&[], "my_db.a.test"),
    (&[("resolv.conf", b"")], "db.a.test"),
    (&[("resolv.conf", b"nameserver 127.0.0.1\r\n")], "db.a.test"),
    (&[("resolv.conf", b"search b.test\n")], "db.a.test"),
    (
        &[("resolv.conf", b"search b.test\noptions ndots:5\n")],
        "db.a.test",
    ),
    (
        &[("resolv.conf", b"search b.test\noptions ndots:5\n")],
        "db.a.test.",
    ),
    (&[("resolv.conf", b"options no-aaaa\n")], "db.a.test"),
    (&[("resolv.conf", b""), ("hosts", b"127.0.1.1 db\n")], "db"),
    (
        &[
            ("resolv.conf", b"nameserver 127.0.0.9\n"),
            ("hosts", b"127.0.1.1 db"),
        ],
        "db",
    ),
    (&[("hosts", b"127.0.0.2 db.a.test\n")], "db.a.test"),
    (
        &[("hosts", b"# caf\xe9\n127.0.1.1\tother DB.a.test # ours\r\n")],
        "db.a.test",
    ),
    (
        &[("hosts", b"nonsense db\n127.0.1.1\n127.0.1.2 bad..name db\n")],
        "db",
    ),
    (&[("hosts", b"127.0.1.1 db\n127.0.1.2 db\n::1 db\n")], "db"),
    (&[("hosts", b"127.0.1.1 app_db_1 -db\n")], "app_db_1"),
    (&[("hosts", b"127.0.1.1 localhost\n")], "localhost"),
    (
        &[
            ("hosts", b"127.0.1.1 db.a.test\n"),
            ("nsswitch.conf", b"hosts: dns files\n"),
        ],
        "db.a.test",
    ),
    (
        &[
            ("hosts", b"127.0.1.1 db.a.test\n"),
            ("resolv.conf", b"search a.test\n"),
        ],
        "db",
    ),
];

/// An /etc of the test's own, in which files may also be missing.
struct Etc(TempDir);

impl Etc {
    fn new(namespace: &Namespace) -> Self {
        let folder = TempDir::new().unwrap();
        namespace.cover("/etc", folder.path());
        Self(folder)
    }

    /// Leaves a plain system with no resolv.conf and no hosts file, and adds `files`.
    fn write(&self, files: &[(&str, &[u8])]) {
        for file in std::fs::read_dir(&self.0).unwrap() {
            std::fs::remove_file(file.unwrap().path()).unwrap();
        }
        let plain: [(&str, &[u8]); 2] = [
            ("nsswitch.conf", b"hosts: files dns\n"),
            ("host.conf", b"multi on\n"),
        ];
        for (name, text) in plain.iter().chain(files) {
            std::fs::write(self.0.path().join(name), text).unwrap();
        }
    }
}

fn getent(name: &str) -> BTreeSet<String> {
    let output = Command::new("getent")
        .args(["ahosts", name])
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    (text
        .lines()
        .filter_map(|line| line.split(' ').next())
        .map(str::to_owned))
    .collect()
}

async fn ours(mut dns: Dns) -> BTreeSet<String> {
    let mut answers = Vec::new();
    // Later lookups may do without the C library, and must find the same.
    for _ in 0..2 {
        let answer = dns.resolve(PATIENCE).await.unwrap();
        let hosts = answer
            .hosts()
            .iter()
            .filter_map(|host| host.address().host());
        answers.push(hosts.map(str::to_owned).collect::<BTreeSet<_>>());
    }
    assert_eq!(answers[0], answers[1], "{dns:?}");
    answers.remove(0)
}

async fn compare(etc: &Etc, files: &[(&str, &[u8])], name: &str) {
    etc.write(files);
    let shown: Vec<_> = files
        .iter()
        .map(|(_, text)| text.escape_ascii().to_string())
        .collect();
    let expected = getent(name);
    assert!(
        !expected.is_empty(),
        "getent finds no {name} with {shown:?}"
    );
    assert_eq!(
        ours(Dns::host(&format!("{name}:1"))).await,
        expected,
        "{name} with {shown:?}"
    );
}

#[test]
fn every_way_of_writing_resolv_conf_gives_the_addresses_and_the_srv_records() {
    isolate(async |namespace| {
        let _dnsmasq = Dnsmasq::start_as_the_systems(&namespace, RECORDS);
        let etc = Etc::new(&namespace);
        for text in SEARCHING_A {
            compare(&etc, &[("resolv.conf", text)], "db").await;
            let targets = ours(Dns::srv_name("_db._tcp")).await;
            assert_eq!(targets, getent("db.b.test."), "{}", text.escape_ascii());
        }
    });
}

#[test]
fn missing_and_odd_files_give_the_same_addresses_as_getent() {
    isolate(async |namespace| {
        let _dnsmasq = Dnsmasq::start_as_the_systems(&namespace, RECORDS);
        let etc = Etc::new(&namespace);
        for (files, name) in CASES {
            compare(&etc, files, name).await;
        }
    });
}

#[test]
fn use_vc_reaches_a_name_server_that_gets_no_datagrams() {
    isolate(async |namespace| {
        let _dnsmasq = Dnsmasq::start_as_the_systems(&namespace, RECORDS);
        namespace.drop_udp();
        let etc = Etc::new(&namespace);
        compare(&etc, &[("resolv.conf", b"options use-vc\n")], "db.a.test").await;
        assert_eq!(
            ours(Dns::srv_name("_db._tcp.a.test")).await,
            getent("db.b.test")
        );
    });
}

// Apart from the table, because the C library reads host.conf once in a process.
#[test]
fn with_multi_off_only_the_first_line_of_the_hosts_file_counts() {
    isolate(async |namespace| {
        let hosts: &[u8] = b"127.0.1.1 db\n127.0.1.2 db\n";
        compare(
            &Etc::new(&namespace),
            &[("hosts", hosts), ("host.conf", b"multi off\n")],
            "db",
        )
        .await;
    });
}
