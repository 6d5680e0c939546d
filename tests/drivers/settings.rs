//! Settings from files and from the environment, through the `config` crate.

use std::io;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use banditpool::driver::FnDriver;
use banditpool::health::Health;
use banditpool::{
    CallOptions, GetErrorKind, Host, HostState, HostStatus, Score, Service, ServiceBuilder,
    Settings,
};
use config::FileFormat::{self, Json, Toml, Yaml};
use config::{Config, ConfigError, Environment, File};
use serde::Deserialize;
use serde::de::value::SeqDeserializer;
use tokio::time::{Instant, sleep};

const TOML: &str = r#"
[db]
hosts = ["a:1", "b:1 weight=3", { address = "[::1]:1", priority = 1 }]
max_conns = 1
wait_timeout = "1m30s"
idle_timeout = "off"
lifetime_jitter = 0.5
fail_fast = true
selecter = { name = "epsilon_greedy", epsilon = 0.1 }
health = { check = "driver", interval = "2s" }
statsd = { address = "127.0.0.1:8125", tags = true }
"#;
const YAML: &str = "
db:
  hosts:
    - a:1
    - { address: 'b:1', weight: 3 }
    - '[::1]:1 priority=1'
  max-conns: 1
  wait-timeout: 1 min 30 sec
  idle-timeout: ~
  lifetime-jitter: 50%
  fail-fast: yes
  strategy:
    name: EpsilonGreedy
    epsilon: .1
  health:
    check: Driver
    interval: 2000ms
  statsd:
    address: 127.0.0.1:8125
    tags: on
";
const JSON: &str = r#"{"db": {
    "hosts": "a:1, b:1 weight=3, [::1]:1 priority=1",
    "maxConns": 1.0, "waitTimeout": {"secs": 90, "nanos": 0}, "idleTimeout": null,
    "lifetimeJitter": "0.5", "failFast": true, "seed": null,
    "selector": {"name": "epsilon-greedy", "epsilon": 0.1},
    "health": {"check": "driver", "interval": "2s"}, "statsd": {"address": "127.0.0.1:8125", "tags": true}
}}"#;
const VARIABLES: &str = "HOSTS__0=a:1 HOSTS__1__ADDRESS=b:1 HOSTS__1__WEIGHT=3 \
    HOSTS__10__ADDRESS=[::1]:1 HOSTS__10__PRIORITY=1 MAX_CONNS='1' WAIT_TIMEOUT=\"1.5M\"\r \
    IDLE_TIMEOUT=Never LIFETIME_JITTER=0.5 FAIL_FAST=TRUE SEED= SELECTER__NAME=epsilon_greedy \
    SELECTER__EPSILON=0.1 HEALTH__CHECK=driver HEALTH__INTERVAL=2s \
    STATSD__ADDRESS=127.0.0.1:8125 STATSD__TAGS=1";

fn variables<'a>(pairs: impl IntoIterator<Item = &'a str>) -> Environment {
    let pairs = pairs.into_iter().map(|pair| pair.split_once('=').unwrap());
    let pairs = pairs.map(|(key, value)| (format!("APP__DB__{key}"), value.to_owned()));
    let environment = Environment::with_prefix("APP").separator("__");
    environment.source(Some(pairs.collect()))
}

fn load(source: impl config::Source + Send + Sync + 'static) -> Result<Settings, ConfigError> {
    Config::builder().add_source(source).build()?.get("db")
}

fn toml(lines: &str) -> Result<Settings, ConfigError> {
    load(File::from_str(&format!("[db]\n{lines}"), Toml))
}

fn shown(settings: Result<Settings, ConfigError>) -> String {
    format!("{:?}", settings.unwrap())
}

type Pretend = FnDriver<(), io::Error>;

fn builder() -> ServiceBuilder<Pretend> {
    Service::builder("db", FnDriver::new(async |_| Ok(())))
}

#[test]
fn every_format_gives_the_same_settings() {
    let expected = shown(load(File::from_str(TOML, Toml)));
    for part in [
        "wait_timeout: 90s",
        "idle_timeout: None",
        "weight: 3",
        "interval: 2s",
    ] {
        assert!(expected.contains(part), "{expected}");
    }
    assert_eq!(shown(load(File::from_str(YAML, Yaml))), expected);
    assert_eq!(shown(load(File::from_str(JSON, Json))), expected);
    for guesses_types in [false, true] {
        let environment = variables(VARIABLES.split(' ')).try_parsing(guesses_types);
        assert_eq!(shown(load(environment)), expected);
    }
}

#[test]
fn a_file_saved_on_windows_means_the_same() {
    let folder = tempfile::tempdir().unwrap();
    let files: [(_, FileFormat); 3] = [(TOML, Toml), (YAML, Yaml), (JSON, Json)];
    for (text, format) in files {
        let path = folder.path().join("settings");
        std::fs::write(&path, format!("\u{feff}{}", text.replace('\n', "\r\n"))).unwrap();
        let saved = load(File::from(path).format(format));
        assert_eq!(shown(saved), shown(load(File::from_str(text, format))));
    }
}

fn yaml(text: &str) -> Result<Settings, ConfigError> {
    load(File::from_str(text, Yaml))
}

#[test]
fn a_table_whose_lines_are_all_commented_out_changes_nothing() {
    for table in ["ejection", "discovery", "health", "statsd", "selecter"] {
        let text = format!("db:\n  seed: 1\n  {table}:\n    # duration: 5s\n");
        assert_eq!(shown(yaml(&text)), shown(toml("seed = 1")), "{table}");
    }
}

#[test]
fn merge_keys_fill_in_what_a_table_leaves_out() {
    let text = "
base: &base { max-conns: 5, seed: 1 }
more: &more { <<: *base, seed: 2, fail_fast: true }
last: &last { fail_fast: false, wait_timeout: 1s }
quick: &quick { check: driver, interval: 1s }
db:
  max_conns: 9
  <<: [*more, *last]
  health: { <<: *quick, interval: 2s }
";
    let meant = "max_conns = 9\nseed = 2\nfail_fast = true\nwait_timeout = '1s'\n\
        health = { check = 'driver', interval = '2s' }";
    assert_eq!(shown(yaml(text)), shown(toml(meant)));
    let error = yaml("db: { <<: 5 }").unwrap_err().to_string();
    assert!(error.contains("<<: expected a table"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_call_timeout_can_be_turned_off() {
    let limited = builder()
        .hosts(["a:1"])
        .call_timeout(Duration::from_secs(1));
    let service = toml("call_timeout = 'off'").unwrap().apply(limited);
    let service = service.build().unwrap();
    let slow = service.call(async |()| {
        sleep(Duration::from_secs(2)).await;
        Ok(())
    });
    slow.await.unwrap();
}

#[test]
fn a_variable_overrides_the_file() {
    let config = Config::builder()
        .add_source(File::from_str(TOML, Toml))
        .add_source(variables([
            "HOSTS=c:1",
            "HEALTH__DOWN_AFTER=9",
            "STATSD=off",
        ]));
    let settings = shown(config.build().unwrap().get("db"));
    for part in ["c:1", "down_after: 9", "interval: 2s", "statsd: None"] {
        assert!(settings.contains(part), "{settings}");
    }
    assert!(!settings.contains("a:1"), "{settings}");
}

#[test]
fn one_variable_holds_a_list_however_it_is_typed() {
    let expected = shown(toml("hosts = ['[::1]:1', 'b:1 weight=2']"));
    for list in [
        "[::1]:1,b:1 weight=2",
        " [::1]:1  B:1 Weight=2 ,",
        "[::1]:1;\nb:1\tweight = 2",
        "\"[::1]:1, b:1 weight=2\"",
        "[\"[::1]:1\", \"b:1 weight=2\"]",
    ] {
        assert_eq!(
            shown(load(variables([&*format!("HOSTS={list}")]))),
            expected
        );
    }
}

#[rustfmt::skip]
const MISTAKES: &[(&str, &str)] = &[
    ("max_size = 3", "max_size: unknown key; the keys are hosts, "),
    ("password = 'hunter2'", "password: unknown key"),
    ("'redis://:hunter2@a' = 1", "unknown key"),
    ("max_conns = -1", "max_conns: expected a whole number, as in 30, not \"-1\""),
    ("max_conns = '1,000'", "max_conns: expected a whole number"),
    ("max_conns = 'postgres://a:hunter2@b'", "max_conns: expected"),
    ("max_conns = 1\nmax-conns = 2", "max_conns: it is given twice"),
    ("wait_timeout = 30", "wait_timeout: expected a duration with its unit"),
    ("wait_timeout = '1m30'", "not \"1m30\""),
    ("wait_timeout = '1 30s'", "wait_timeout: expected a duration"),
    ("wait_timeout = 'off'", "wait_timeout: expected a duration"),
    ("wait_timeout = '-5s'", "wait_timeout: expected a duration"),
    ("wait_timeout = '99999999999999999999999h'", "wait_timeout: expected"),
    ("wait_timeout = '18446744073709551615s 1000ms'", "wait_timeout: expected"),
    ("fail_fast = 'maybe'", "fail_fast: expected true or false"),
    ("sample_rate = '0,5'", "sample_rate: expected a number"),
    ("sample_rate = nan", "sample_rate: expected a number"),
    ("hosts = ['a:1', 'b']", "hosts[1]: invalid address"),
    ("hosts = 'postgres://a:x,hunter2@b:1/db'", "hosts[0]: invalid address: it looks like a URL"),
    ("hosts = 'host=a password=hunter2'", "hosts[0]: invalid address: it looks like a URL"),
    ("hosts = 'a:1 password=hunter2'", "hosts[0]: what follows an address must be priority=N"),
    ("hosts = ['/run/a.sock wieght=2']", "not \"wieght\""),
    ("hosts = ['a:1 weight=heavy']", "hosts[0]: weight must be"),
    ("hosts = ['a:1 priority=65536']", "hosts[0]: priority must be"),
    ("hosts = [{ address = 'a:1', wieght = 2 }]", "hosts[0].wieght: unknown key"),
    ("hosts = [{ host = 'a', port = 1 }]", "hosts[0].address: it is missing"),
    ("selecter = 'RoundRobbin'", "sticky, not \"RoundRobbin\""),
    ("selecter = 'soft_max'", "selecter.temperature: it is missing"),
    ("selecter = { name = 'random', epsilon = 1 }", "selecter.epsilon: unknown key"),
    ("health = 'ping'", "health.check: expected driver, tcp"),
    ("health = { check = 'tcp', interval = 5 }", "health.interval: expected a duration"),
    ("statsd = true", "statsd: expected the collector's address"),
    ("statsd = { prefix = 'web' }", "statsd.address: give either"),
    ("retry_budget = { share = -1, per_second = 0 }", "retry_budget: a retry budget's share"),
    ("instance = 1.10", "instance: expected text in quotes, not 1.1"),
    ("subset = { size = 3 }", "subset.client: it is missing"),
    ("seed = [[[[[[[[[1]]]]]]]]]", "nested over 8 deep"),
];

#[test]
fn a_mistake_names_its_key_and_shows_no_secret() {
    for (lines, cause) in MISTAKES {
        let error = toml(lines).expect_err(lines).to_string();
        assert!(error.contains(cause), "{lines}: {error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
    assert!(!shown(toml("statsd = 'udp://a:hunter2@b:1'")).contains("hunter2"));
}

#[tokio::test(start_paused = true)]
async fn a_value_out_of_range_is_named_by_build() {
    for (lines, key) in [
        ("max_conns = 0", "max_conns"),
        (
            "health = { check = 'driver', down_after = 0 }",
            "down_after",
        ),
        ("ejection = { max_share = 2 }", "max_share"),
        ("subset = { size = 0, client = 'web' }", "subset"),
        (
            "selecter = { name = 'decaying_epsilon', calculator = 17 }",
            "polynomial",
        ),
        (
            "selecter = { name = 'epsilon_greedy', epsilon = 2 }",
            "epsilon",
        ),
    ] {
        let error = toml(lines).unwrap().apply(builder()).build().unwrap_err();
        assert!(error.to_string().contains(key), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_settings_reach_the_service_and_leave_the_builders_others() {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = collector.local_addr().unwrap();
    let settings = toml(&format!(
        "hosts = 'a:1 b:1'\nselecter = 'round_robin'\nwait_timeout = '1m30s'\nhealth = 'driver'\n\
         statsd = {{ address = '{address}', prefix = 'web' }}"
    ));
    let service = settings
        .unwrap()
        .apply(builder().max_conns(1))
        .build()
        .unwrap();
    sleep(Duration::from_secs(1)).await;
    let is_checked = |host: &HostStatus| host.health.is_some() && host.state == HostState::Up;
    assert!(service.status().hosts.iter().all(is_checked));

    let mut order = Vec::new();
    for _ in 0..6 {
        let conn = service.get_conn().await.unwrap();
        order.push(conn.address().clone());
        conn.release(None, Score::UP);
    }
    assert!(order.windows(2).all(|pair| pair[0] != pair[1]), "{order:?}");

    let held = [service.get_conn().await, service.get_conn().await];
    let began = Instant::now();
    assert_eq!(
        service.get_conn().await.unwrap_err().kind(),
        GetErrorKind::Timeout
    );
    assert_eq!(began.elapsed().as_secs(), 90);
    drop(held);

    let mut packet = [0; 12];
    collector
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    collector.recv(&mut packet).unwrap();
    assert_eq!(&packet, b"web.service.");
}

#[cfg(feature = "http")]
#[tokio::test]
async fn an_http_check_asks_for_its_path_and_accepts_its_statuses() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let settings = toml(&format!(
        "hosts = '127.0.0.1:{port}'\n[db.health]\ncheck = 'http'\npath = '/Ready'\n\
         statuses = '200, 418'\ncheck_timeout = '1m'"
    ));
    let service = settings.unwrap().apply(builder()).build().unwrap();
    let (mut stream, _) = listener.accept().await.unwrap();
    let mut request = [0; 11];
    stream.read_exact(&mut request).await.unwrap();
    assert_eq!(&request, b"GET /Ready ");
    let reply = b"HTTP/1.1 418 Teapot\r\nContent-Length: 0\r\n\r\n";
    stream.write_all(reply).await.unwrap();
    let health = loop {
        match service.status().hosts.remove(0).health {
            Some(health) => break health,
            None => sleep(Duration::from_millis(5)).await,
        }
    };
    assert!(health.is_up);
}

#[test]
fn a_variable_that_would_lose_the_files_short_form_is_refused() {
    let config = Config::builder()
        .add_source(File::from_str("[db]\nhealth = 'tcp'", Toml))
        .add_source(variables(["HEALTH__INTERVAL=1s"]));
    let error = config.build().unwrap().get::<Settings>("db").unwrap_err();
    assert!(error.to_string().contains("health.check: it is missing"));
}

#[tokio::test(start_paused = true)]
async fn off_cancels_what_the_builder_had() {
    let checked = builder().hosts(["a:1"]).health(Health::driver());
    let settings = toml("health = 'off'\nstatsd = false").unwrap();
    let service = settings
        .apply(checked.statsd("no address"))
        .build()
        .unwrap();
    sleep(Duration::from_secs(10)).await;
    assert!(service.status().hosts[0].health.is_none());
}

#[tokio::test(start_paused = true)]
async fn ejection_and_the_retry_budget_reach_the_service() {
    let never = "ejection = 'off'\nretry_budget = { share = 0, per_second = 0 }";
    let soon = "ejection = { consecutive_failures = 1, max_share = '100%' }";
    for (lines, is_strict) in [(never, false), (soon, true)] {
        let settings = toml(&format!("hosts = 'a:1 b:1'\n{lines}")).unwrap();
        let service = settings.apply(builder()).build().unwrap();
        let (again, tries) = (CallOptions::new().idempotent(), AtomicU32::new(0));
        let failing = service.call_with(&again, async |_| {
            tries.fetch_add(1, SeqCst);
            Err::<(), _>(io::Error::other("no"))
        });
        assert!(failing.await.is_err());
        assert_eq!(tries.load(SeqCst) > 1, is_strict);
        let hosts = service.status().hosts;
        let is_out = |host: &HostStatus| host.state != HostState::Up;
        assert_eq!(hosts.iter().any(is_out), is_strict);
    }
}

#[cfg(feature = "dns")]
#[tokio::test]
async fn discovery_asks_its_name_server_and_falls_back() {
    let server = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let settings = toml(&format!(
        "[db.discovery]\nsrv = '_db._tcp.shop.test.'\nname_server = '{}'\n\
         fallback = 'spare:1'\nquick = true",
        server.local_addr().unwrap()
    ));
    let service = settings.unwrap().apply(builder()).build().unwrap();
    let mut question = [0; 512];
    server.recv(&mut question).await.unwrap();
    assert!(String::from_utf8_lossy(&question).contains("_db\x04_tcp\x04shop"));
    assert_eq!(
        service.get_conn().await.unwrap().address().as_str(),
        "spare:1"
    );
}

#[test]
fn an_endless_list_is_refused_at_the_limit() {
    let endless = SeqDeserializer::<_, serde::de::value::Error>::new(std::iter::repeat(()));
    let error = Settings::deserialize(endless).unwrap_err();
    assert!(error.to_string().contains("over 1000000 keys"), "{error}");
}

#[test]
fn the_manual_names_every_key_and_every_strategy() {
    let manual = include_str!("../../docs/settings.md");
    let listed = |lines: &str, before: &str| {
        let error = toml(lines).unwrap_err().to_string();
        let (_, names) = error.split_once(before).expect(&error);
        let names = names.split(" for key").next().unwrap().split(", ");
        let names = names.filter(|name| !name.starts_with("not "));
        names.map(str::to_owned).collect::<Vec<_>>()
    };
    let mut names = listed("selecter = 'x'", "one of ");
    let needed = "epsilon = 0.1, temperature = 1, x = 1";
    let strategies = names
        .iter()
        .map(|name| format!("selecter = {{ name = '{name}', {needed} }}"));
    let mut tables: Vec<_> = strategies.collect();
    let mut others = vec![
        "x = 1",
        "ejection = { x = 1 }",
        "health = { check = 'tcp', x = 1 }",
        "statsd = { address = 'a:1', x = 1 }",
    ];
    others.extend(cfg!(feature = "dns").then_some("discovery = { host = 'a:1', x = 1 }"));
    others
        .extend(cfg!(feature = "http").then_some("health = { check = 'http', path = '/', x = 1 }"));
    tables.extend(others.into_iter().map(str::to_owned));
    names.extend(
        tables
            .iter()
            .flat_map(|lines| listed(lines, "the keys are ")),
    );
    for name in names {
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}

#[test]
fn settings_share_a_table_with_the_users_own_keys() {
    #[derive(Deserialize)]
    struct Database {
        url: String,
        #[serde(flatten)]
        pool: Settings,
    }
    let read = |key| {
        let source = variables(["URL=postgres://a:hunter2@b", key]);
        let config = Config::builder().add_source(source).build();
        config.unwrap().get::<Database>("db")
    };
    let Database { url, pool } = read("MAX_CONNS=5").unwrap();
    assert_eq!(url, "postgres://a:hunter2@b");
    assert_eq!(shown(Ok(pool)), "Settings { max_conns: 5, .. }");
    let error = read("MAX_CONS=5").err().unwrap().to_string();
    assert!(error.contains("max_cons: unknown key"), "{error}");
}

#[test]
fn a_host_is_read_alone_too() {
    let config = Config::builder().add_source(File::from_str("main = 'a:1 weight=2'", Toml));
    let host: Host = config.build().unwrap().get("main").unwrap();
    assert_eq!(host, Host::new("a:1").unwrap().with_weight(2));
}
