//! Every example is run: here as a program, or by the test that [`TESTS`] names for it.

mod graphs;
mod haproxy;
mod readme;
mod recipes;
mod shop;
mod tutorial;

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use system_tests::dnsmasq::Dnsmasq;
use system_tests::postgres::Postgres;
use system_tests::process::{Process, example};
use system_tests::redis::Redis;
use tempfile::NamedTempFile;

/// Each example, the file under `system-tests/tests` that runs it, and the test there.
#[rustfmt::skip]
const TESTS: &[(&str, &str, &str)] = &[
    ("axum_shop", "examples/shop.rs", "the_shop_loses_no_order_and_no_read_in_a_failover"),
    ("bandit", "examples/readme.rs", "the_bandit_keeps_to_the_quicker_host_and_reports_its_scores"),
    ("custom_driver", "examples/main.rs", "custom_driver_tells_its_faults_apart"),
    ("custom_selecter", "examples/main.rs", "custom_selecter_overflows_to_the_west"),
    ("demo", "examples/main.rs", "the_demo_runs_to_its_summary"),
    ("diesel_async", "examples/recipes.rs", "diesel_queries_the_live_server_and_a_bad_query_blames_no_host"),
    ("grpc_client", "http/grpc.rs", "the_example_runs"),
    ("http_balancer", "http/balancer.rs", "it_forwards_all_but_hop_by_hop_headers_and_tells_of_an_outage"),
    ("http_client", "http/nginx.rs", "the_example_runs"),
    ("ping", "examples/main.rs", "ping_reaches_both_hosts"),
    ("postgres_failover", "examples/main.rs", "postgres_failover_finds_the_primary"),
    ("primary_and_standbys", "examples/readme.rs", "writes_find_the_primary_and_reads_find_the_quicker_standby"),
    ("redis_replicas", "examples/main.rs", "redis_replicas_reads_what_it_wrote"),
    ("reqwest_chooser", "examples/recipes.rs", "reqwest_is_steered_away_from_the_host_that_is_down"),
    ("shared_client", "examples/recipes.rs", "all_callers_share_one_connection_to_a_host"),
    ("srv_discovery", "examples/main.rs", "srv_discovery_uses_the_published_host"),
    ("tutorial", "examples/tutorial.rs", "each_step_of_the_tutorial_does_what_it_says"),
];

#[test]
fn every_example_has_a_test_that_runs_it() {
    let home = Path::new(env!("CARGO_MANIFEST_DIR"));
    let examples: BTreeSet<_> = ["../examples", "../recipes"]
        .iter()
        .flat_map(|folder| fs::read_dir(home.join(folder)).unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|e| e == "rs") || path.join("main.rs").exists())
        .map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned())
        .collect();
    let listed: BTreeSet<_> = TESTS.iter().map(|row| row.0.to_owned()).collect();
    assert_eq!(examples, listed, "list each example in {}", file!());

    for (example, file, test) in TESTS {
        let source = fs::read_to_string(home.join("tests").join(file)).unwrap_or_default();
        let is_there = source.contains(&format!("fn {test}("));
        assert!(is_there, "{file} has no test {test}, for {example}");
    }
}

/// What an example prints, which must end well.
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{}: {errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// Runs a long example until it has printed each of `texts`.
fn run_until(command: &mut Command, texts: &[String]) {
    let log = NamedTempFile::new().unwrap();
    Process::start(command, log.path()).wait_until(|| {
        let output = fs::read_to_string(log.path()).unwrap();
        texts.iter().all(|text| output.contains(text))
    });
}

fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

#[test]
fn custom_driver_tells_its_faults_apart() {
    let output = output_of(&mut example("custom_driver"));
    for text in ["POOL", "(Request)", "(Temporary)", "(Fatal)", "AGAIN"] {
        assert!(output.contains(text), "no {text} in:\n{output}");
    }
}

#[test]
fn custom_selecter_overflows_to_the_west() {
    let output = output_of(&mut example("custom_selecter"));
    let (_, heavy) = output.split_once("Heavy traffic").expect(&output);
    assert!(heavy.contains("west1"), "{output}");
}

#[test]
fn the_demo_runs_to_its_summary() {
    let output = graphs::run_demo(example("demo").get_program());
    for service in ["adaptive", "round_robin"] {
        let is_summary = |line: &str| line.starts_with(service) && line.ends_with(" ms");
        assert!(output.lines().any(is_summary), "{output}");
    }
    // Its last table has a row for each second: the requests offered, done, shed and late.
    let rows = output.lines().rev().take(5).map(|row| {
        let cells = row.split_whitespace().map(|cell| cell.parse().unwrap());
        cells.collect::<Vec<u32>>()
    });
    let (done, shed) = rows.fold((0, 0), |sum, row| (sum.0 + row[2], sum.1 + row[3]));
    assert!(done > 0 && shed > 0, "{output}");
}

#[test]
fn ping_reaches_both_hosts() {
    let hosts = [listener(), listener()];
    let addresses = hosts.each_ref().map(|(_, address)| address);
    let sent = addresses.map(|address| format!("sent to {address}"));
    run_until(example("ping").args(addresses), &sent);
    for (listener, _) in hosts {
        let mut word = [0; 4];
        listener.accept().unwrap().0.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"ping");
    }
}

#[test]
fn postgres_failover_finds_the_primary() {
    let server = Postgres::start();
    let writes = format!("writes: 127.0.0.1:{}", server.port());
    let reads = format!("reads:  127.0.0.1:{}", server.port());
    let mut command = example("postgres_failover");
    run_until(command.arg(server.connection_string()), &[writes, reads]);
}

#[test]
fn redis_replicas_reads_what_it_wrote() {
    let server = Redis::start(&[]);
    let url = format!("redis://{}", server.address());
    run_until(example("redis_replicas").arg(url), &[": read ".to_owned()]);
    assert_eq!(server.cli(&["EXISTS", "banditpool:example"]), "1");
}

#[test]
fn srv_discovery_uses_the_published_host() {
    let (host, address) = listener();
    let dnsmasq = Dnsmasq::start(&format!(
        "srv-host=_db._tcp.example.test,a.example.test,{},0,1\n\
         host-record=a.example.test,127.0.0.1",
        host.local_addr().unwrap().port()
    ));
    let arguments = ["_db._tcp.example.test", &dnsmasq.address().to_string()];
    let used = format!("using a.example.test at {address}");
    run_until(example("srv_discovery").args(arguments), &[used]);
}
