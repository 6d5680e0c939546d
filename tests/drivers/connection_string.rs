use banditpool::driver::postgres::PostgresDriver;
use proptest::prelude::*;

use crate::support::printed;

fn hosts(text: &str) -> String {
    let driver = PostgresDriver::new(text).unwrap_or_else(|error| panic!("{text}: {error}"));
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
    ] {
        assert_eq!(hosts(text), meant, "{text}");
    }
}

#[test]
fn hostaddr_keeps_the_host_as_the_name_to_verify() {
    let driver = PostgresDriver::new("host=db.test hostaddr=192.0.2.1").unwrap();
    assert_eq!(driver.hosts()[0].address().server_name(), Some("db.test"));
    let driver = PostgresDriver::new("host=/run/pg hostaddr=192.0.2.1").unwrap();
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
        ("require_auth=scram-sha-256", "require_auth"),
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
        let error = PostgresDriver::new(text).unwrap_err().to_string();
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
    ] {
        let shown = match PostgresDriver::new(text) {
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
        if let Ok(driver) = PostgresDriver::new(&text) {
            prop_assert!(!driver.hosts().is_empty());
        }
    }
}
