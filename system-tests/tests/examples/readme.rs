//! Runs the README's examples against servers that would expose a false comment in them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{sleep, spawn};
use std::time::Duration;

use banditpool::driver::postgres::PostgresDriver;
use system_tests::namespace::isolate_blocking;
use system_tests::postgres::Postgres;
use system_tests::wait::until_blocking;

use crate::{example, output_of};

const README: &str = include_str!("../../../README.md");
/// How many requests each example makes.
const REQUESTS: usize = 200;

#[test]
fn the_readme_shows_the_examples_as_they_are() {
    for source in [
        include_str!("../../../examples/bandit.rs"),
        include_str!("../../../examples/primary_and_standbys.rs"),
    ] {
        let (_, code) = source.split_once("\n\n").unwrap();
        assert!(README.contains(&format!("```rust,no_run\n{code}```")));
    }
}

/// Returns its count of requests.
fn echo_server(port: u16, delay: Duration) -> Arc<AtomicUsize> {
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let counter = counter.clone();
            spawn(move || {
                let mut byte = [0];
                while socket.read_exact(&mut byte).is_ok() {
                    counter.fetch_add(1, SeqCst);
                    sleep(delay);
                    socket.write_all(&byte).unwrap();
                }
            });
        }
    });
    requests
}

/// The example's ports are fixed, so the test has a network namespace of its own.
#[test]
fn the_bandit_keeps_to_the_quicker_host_and_reports_its_scores() {
    isolate_blocking(|_| {
        let slow = echo_server(7001, Duration::from_millis(100));
        let quick = echo_server(7002, Duration::ZERO);
        let statsd = UdpSocket::bind("127.0.0.1:8125").unwrap();
        output_of(&mut example("bandit"));

        let (slow, quick) = (slow.load(SeqCst), quick.load(SeqCst));
        assert_eq!(slow + quick, REQUESTS);
        assert!(slow > 0 && slow < REQUESTS / 4, "the slow host got {slow}");

        statsd.set_nonblocking(true).unwrap();
        let mut metrics = String::new();
        let mut datagram = [0; 65_536];
        while let Ok(length) = statsd.recv(&mut datagram) {
            metrics += &String::from_utf8_lossy(&datagram[..length]);
        }
        for port in [7001, 7002] {
            let score = format!("service.echo.host.127_0_0_1_{port}.score:");
            assert!(metrics.contains(&score), "{metrics}");
        }
    });
}

/// Makes `server` answer at PostgreSQL's usual port of `ip`.
fn relay(ip: &str, server: &Postgres) {
    let (listener, port) = (TcpListener::bind((ip, 5432)).unwrap(), server.port());
    let copy = |from: &TcpStream, to: &TcpStream| {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        to.set_nodelay(true).unwrap();
        spawn(move || {
            // However one side ends, the other is told.
            let _ = std::io::copy(&mut from, &mut to);
            let _ = to.shutdown(Shutdown::Both);
        });
    };
    spawn(move || {
        for client in listener.incoming().flatten() {
            if let Ok(server) = TcpStream::connect(("127.0.0.1", port)) {
                copy(&client, &server);
                copy(&server, &client);
            }
        }
    });
}

#[test]
fn writes_find_the_primary_and_reads_find_the_quicker_standby() {
    isolate_blocking(|_| run_the_database_example());
}

fn run_the_database_example() {
    let mut primary = Postgres::start();
    let (slow, quick) = (primary.start_standby(), primary.start_standby());
    primary.sql("CREATE ROLE app LOGIN PASSWORD 'secret'");
    primary.sql("CREATE DATABASE shop OWNER app");
    let in_shop = |server: &Postgres, sql: &str| {
        let login = format!("{} dbname=shop", server.connection_string());
        system_tests::postgres::psql(&login, sql)
    };
    let delay = format!(
        "CASE inet_server_port() WHEN {} THEN 0.2 ELSE 0 END",
        slow.port()
    );
    let schema = format!(
        "SET ROLE app; CREATE TABLE rows (at timestamptz DEFAULT now()); \
         CREATE VIEW visits AS SELECT * FROM rows WHERE (SELECT pg_sleep({delay})::text) = ''"
    );
    in_shop(&primary, &schema).unwrap();
    let holds = |server: &Postgres, count: usize| {
        in_shop(server, "SELECT count(*) FROM rows") == Ok(count.to_string())
    };
    until_blocking("the standbys have the table", || {
        holds(&slow, 0) && holds(&quick, 0)
    });

    // The order of the URL is the worst one for both pools.
    let ips = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];
    for (ip, server) in ips.iter().zip([&slow, &quick, &primary]) {
        relay(ip, server);
    }
    let run = || {
        let mut command = example("primary_and_standbys");
        command.env("PGHOSTADDR", ips.join(","));
        output_of(command.env("PGPASSWORD", "secret"))
    };
    let output = run();
    let reads = output.matches(ips[1]).count();
    assert!(reads > REQUESTS * 3 / 4, "{output}");
    assert!(holds(&primary, REQUESTS));

    until_blocking("the standby has caught up", || holds(&slow, REQUESTS));
    primary.kill();
    slow.promote();
    run();
    assert!(holds(&slow, 2 * REQUESTS));
}

#[tokio::test]
async fn a_standby_that_is_idle_for_the_urls_order_names_the_option() {
    let primary = Postgres::start();
    let standbys = [primary.start_standby(), primary.start_standby()];
    let [first, second] = standbys.each_ref().map(Postgres::port);
    let url = format!(
        "postgresql://postgres@127.0.0.1:{first},127.0.0.1:{second}/postgres\
         ?target_session_attrs=prefer-standby"
    );
    let reads = PostgresDriver::new(&url).unwrap().into_builder("reads");
    let hosts = reads.build().unwrap().status().hosts;
    assert_eq!(hosts[0].traffic_note, None);
    let note = hosts[1].traffic_note.as_ref().unwrap();
    assert!(note.contains("load_balance_hosts=random"), "{note}");
}
