use banditpool::ConfigError;
use banditpool::driver::postgres::PostgresDriver;
use proptest::prelude::*;

use crate::kit::logs;
use crate::support::printed;

fn read(text: &str) -> Result<PostgresDriver, ConfigError> {
    logs::install();
    PostgresDriver::new(text)
}

fn hosts(text: &str) -> String {
    let driver = read(text).unwrap_or_else(|error| panic!("{text}: {error}"));
    let hosts = driver.hosts().iter();
    let hosts: Vec<_> = hosts
        .map(|host| format!("{}#{}", host.address(), host.priority()))
        .collect();
    hosts.join(" ")
}

#[test]
fn hosts_are_read_as_libpq_reads_them() {
    for (text, meant) in [
        ("host=a,B. port=1", "a:1#0 b:1#1"),
        (" host = 'a, b'\n port=1, ", "a:1#0 b:5432#1"),
        ("host=a,a,b port=1", "a:1#0 b:1#1"),
        ("host=::1 port=1 port=2", "[::1]:2#0"),
        ("host=a,b port=1 load_balance_hosts=random", "a:1#0 b:1#0"),
        ("host=a,b hostaddr=192.0.2.1, port=1", "192.0.2.1:1#0 b:1#1"),
        ("host=/run/pg/ port=7", "/run/pg/.s.PGSQL.7#0"),
        (
            "postgres://u:p@a:1,[::1]:2,c/db",
            "a:1#0 [::1]:2#1 c:5432#2",
        ),
        ("postgresql://u:p?s@s@a:1?application_name=b@c", "a:1#0"),
        ("postgresql://%2Frun%2Fpg:7/db", "/run/pg/.s.PGSQL.7#0"),
        ("postgresql:///db?host=a,b&port=1,2", "a:1#0 b:2#1"),
        ("postgresql://a:1?host=b&", "b:1#0"),
        ("postgresql://u:100%@a:1?keepalives_retries=2", "a:1#0"),
    ] {
        assert_eq!(hosts(text), meant, "{text}");
    }
}

#[test]
fn a_slash_in_a_password_is_read_as_tokio_postgres_reads_it_unless_it_may_end_a_port() {
    assert_eq!(hosts("postgres://ann:a1/b+/=@db:1/shop"), "db:1#0");
    assert_eq!(
        hosts("postgres://db/shop?application_name=a:b/c@d"),
        "db:5432#0"
    );
    assert_eq!(hosts("postgres://db?application_name=a:b/c@d"), "db:5432#0");
    for text in ["postgres://ann:12/34@db", "postgres://[::1]:1/a@b"] {
        assert!(
            read(text).unwrap_err().to_string().contains("%2F"),
            "{text}"
        );
    }
}

#[test]
fn a_host_that_is_overridden_is_warned_of() {
    for text in [
        "host=a host=b port=1",
        "postgres://a:1?host=b",
        "postgres://:1?host=a&host=b",
    ] {
        assert_eq!(hosts(text), "b:1#0");
        let logged = logs::take().concat();
        assert!(
            logged.starts_with("WARN") && logged.contains("host=first,second"),
            "{text}: {logged}"
        );
    }
    hosts("host=a,b port=1");
    assert!(logs::take().is_empty());
}

#[test]
fn the_forms_that_hosted_providers_hand_out_are_accepted() {
    for (text, meant) in [
        (
            "postgresql://a:p@ep-x-1-pooler.test/db?sslmode=require&channel_binding=require",
            "ep-x-1-pooler.test:5432",
        ),
        (
            "postgres://a:p@h.test/db?options=endpoint%3Dep-x-1&sslmode=require",
            "h.test:5432",
        ),
        ("postgresql://a:endpoint=ep-x-1;p@h.test/db", "h.test:5432"),
        (
            "postgresql://postgres.ref:p@0-pooler.test:6543/postgres?gssencmode=disable",
            "0-pooler.test:6543",
        ),
        (
            "postgres://a%40server:p#!$*@h.test/db?ssl=true",
            "h.test:5432",
        ),
        (
            "host=h.test port=5432 dbname=db user=a@server password={p} sslmode=require",
            "h.test:5432",
        ),
        (
            "host=h.test password='h.test:5432/?Action=connect&X-Sig=a%2Fb'",
            "h.test:5432",
        ),
        (
            "postgresql://a:p@/db?host=/cloudsql/project:region:one",
            "/cloudsql/project:region:one/.s.PGSQL.5432",
        ),
        (
            "postgresql://a:p@h.test:26257/db?sslmode=verify-full&options=--cluster%3Done-1",
            "h.test:26257",
        ),
        (
            "postgresql://a:p@h.test/db?sslmode=verify-full&sslrootcert=system&sslnegotiation=direct",
            "h.test:5432",
        ),
        (
            "postgresql://a:p@h.test/db:main?sslmode=require",
            "h.test:5432",
        ),
        (
            "postgres://a:p@h.test/db?sslmode=require&sslcert=&sslkey=&sslrootcert=",
            "h.test:5432",
        ),
        (
            "postgres://a:p@db_1.internal?keepalives=1&keepalives_idle=30&tcp_user_timeout=0",
            "db_1.internal:5432",
        ),
    ] {
        assert_eq!(hosts(text), format!("{meant}#0"), "{text}");
    }
}

#[test]
fn hostaddr_keeps_the_host_as_the_name_to_verify() {
    let driver = read("host=db.test hostaddr=192.0.2.1").unwrap();
    assert_eq!(driver.hosts()[0].address().server_name(), Some("db.test"));
    let driver = read("host=/run/pg hostaddr=192.0.2.1").unwrap();
    assert_eq!(driver.hosts()[0].address().server_name(), Some("192.0.2.1"));
}

#[test]
fn options_that_change_nothing_here_are_accepted() {
    let text = "host=a port=1 gssencmode=prefer client_encoding=UTF8 sslcompression=0 sslsni=1 \
                connect_timeout=0 keepalives=1 keepalives_idle=0 krbsrvname=pg replication=off";
    assert_eq!(hosts(text), "a:1#0");
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name() {
    for (text, named) in [
        ("require_auth=scram", "scram-sha-256"),
        ("require_auth=md5,md5", "require_auth"),
        ("require_auth=md5,!none", "require_auth"),
        ("require_auth=!md5,none", "require_auth"),
        ("requirepeer=postgres", "requirepeer"),
        ("gssencmode=require", "gssencmode"),
        ("sslcrl=/etc/crl.pem", "sslcrl"),
        ("sslcertmode=require", "sslcertmode"),
        ("service=shop", "service"),
        ("client_encoding=LATIN1", "client_encoding"),
        ("sslmod=require", "sslmod"),
        ("postgres://h?pgbouncer=true", "pgbouncer"),
        ("sslmode=verify", "verify-full"),
        ("sslmode=require sslrootcert=system", "verify-full"),
        ("sslmode=require sslrootcert=/no/such.pem", "/no/such.pem"),
        ("sslmode=prefer sslnegotiation=direct", "sslnegotiation"),
        (
            "ssl_max_protocol_version=TLSv1.1",
            "ssl_max_protocol_version",
        ),
        ("target_session_attrs=master", "prefer-standby"),
        ("connect_timeout=5s", "whole number"),
        ("host=a,b,c port=1,2", "port"),
        ("host=a,b hostaddr=192.0.2.1", "hostaddr"),
        ("host='a", "closed"),
        ("mysql://a/db?x=y", "postgresql://"),
    ] {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(named), "{text}: {error}");
    }
}

#[test]
fn a_password_is_never_printed_however_the_string_is_broken() {
    for text in [
        "postgres://ann:marker@db/shop",
        "host=db password=marker",
        "postgres://ann:marker@db:99999/shop",
        "postgres://ann:marker/marker@db/shop",
        "postgres://ann:1/marker@db/shop",
        "postgres://ann:marker%zz@db/shop",
        "postgres://ann:x@marker@db/shop",
        "postgres://ann:x@marker/x@db/shop",
        "postgres://ann:x/?marker=marker@db",
        "postgres://ann:marker",
        "postgres://db?password=x@marker",
        "postgres://db/shop?password=x&marker=marker",
        "postgre://ann:marker@db/shop?sslmode=require",
        "password=x marker",
        "password=x marker=marker",
        "password='marker",
        "sslmode= password=marker",
        "host= password=marker",
        "host=ann:marker@db",
        "port= password=marker",
        "sslpassword=marker",
        "sslpassword=x marker=marker",
    ] {
        let shown = match read(text) {
            Ok(driver) => format!("{driver:?}"),
            Err(error) => printed(&error),
        };
        assert!(!shown.contains("marker"), "{text}: {shown}");
    }
}

proptest! {
    #[test]
    fn any_text_gives_hosts_or_an_error(
        text in r"(postgres://)?(host|port|sslmode|[ ='\\,:@/?&%\[\]a1é]){0,14}",
    ) {
        if let Ok(driver) = read(&text) {
            prop_assert!(!driver.hosts().is_empty());
        }
    }
}
