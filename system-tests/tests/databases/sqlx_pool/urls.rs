//! URLs, which are read with no server.

use banditpool::driver::sqlx::{PgPool, SqlxDatabase, SqlxDriver};
use sqlx::{MySql, Postgres};

use crate::support::has_run_with;

fn expect_hosts<DB: SqlxDatabase>(url: &str, expected: &[&str]) {
    let shown = format!("{:?}", SqlxDriver::<DB>::new(url).unwrap());
    let hosts: Vec<_> = shown.split('"').skip(1).step_by(2).collect();
    assert_eq!(hosts, expected, "{shown}");
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn every_host_is_kept() {
    let both = ["a:5432", "b:5433"];
    expect_hosts::<Postgres>("postgres://app:hunter2@a:5432,b:5433/shop", &both);
    expect_hosts::<Postgres>(" PostgreSQL://a,b:5433,a?port=5432\n", &both);
    expect_hosts::<Postgres>(
        "postgres:///shop?host=a,b&host=/run/pg/&port=7&password=hunter2",
        &["a:7", "b:7", "/run/pg/.s.PGSQL.7"],
    );
    expect_hosts::<Postgres>(
        "postgres://%2Frun:7,[::1]:8?options[search_path]=shop&sslmode=disable",
        &["/run/.s.PGSQL.7", "[::1]:8"],
    );
    expect_hosts::<MySql>("mysql://app:hunter2@a,b:1/shop", &["a:3306", "b:1"]);
    expect_hosts::<MySql>("mariadb://localhost?socket=/run/my", &["/run/my"]);
}

fn expect_refusal<DB: SqlxDatabase>(url: &str, cause: &str) {
    let error = SqlxDriver::<DB>::new(url).unwrap_err();
    let told = format!("{error} {error:?}");
    assert!(told.contains(cause), "{url}: {told}");
    assert!(!told.contains("hunter2"), "{url}: {told}");
}

#[test]
fn a_bad_url_is_refused_by_its_cause_and_without_its_password() {
    for (rest, cause) in [
        ("a,,b/shop", "each comma"),
        ("a,/shop", "each comma"),
        ("a,b:99999/shop", "ports"),
        ("a,b?port=1,2", "ports"),
        ("a b/shop", "DNS names"),
        ("a;b/shop", "DNS names"),
        ("[::1,b/shop", "IPv6"),
        ("a,app:hunter2@b/shop", "one login"),
        ("a/shop,mysql://b/shop", "one scheme"),
        ("a?target_session_attr=primary", "target_session_attr"),
        ("a?target_session_attrs=hunter2", "prefer-standby"),
        ("a?load_balance_hosts=yes", "random"),
        ("a?load-balance-host=random", "load-balance-host"),
        ("a?sslmod=require", "sslmod"),
        ("a?sslmode=hunter2", "sslmode"),
        ("a?statement-cache-capacity=-1", "statement-cache-capacity"),
    ] {
        expect_refusal::<Postgres>(&format!("postgres://app:hunter2@{rest}"), cause);
        expect_refusal::<MySql>(&format!("mysql://app:hunter2@{rest}"), cause);
    }
    expect_refusal::<Postgres>("postgres://app:12/hunter2@a/shop", "%2F");
    expect_refusal::<Postgres>("postgres://a,b/shop?host=c", "not in both");
    expect_refusal::<MySql>("mysql://a,b/shop?socket=/run/my", "not in both");
    expect_refusal::<Postgres>("postgres://a,b?hostaddr=192.0.2.1", "one host");
    for url in ["", "host=a password=hunter2", "mysql://app:hunter2@a"] {
        expect_refusal::<Postgres>(url, "starts with postgres://");
    }
}

#[test]
fn the_host_that_is_reported_is_the_one_that_pghostaddr_sends_sqlx_to() {
    if !has_run_with(&[("PGHOSTADDR", "192.0.2.1")]) {
        expect_hosts::<Postgres>("postgres://a:7/shop", &["192.0.2.1:7"]);
        expect_refusal::<Postgres>("postgres://a,b/shop", "PGHOSTADDR");
        expect_hosts::<MySql>("mysql://a/shop", &["a:3306"]);
    }
}

#[tokio::test]
async fn connect_gives_a_bad_url_as_a_configuration_error() {
    let result = PgPool::connect("shop").await;
    assert!(matches!(result, Err(sqlx::Error::Configuration(_))));
}
