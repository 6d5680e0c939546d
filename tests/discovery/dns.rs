//! What single lookups make of usual and unusual answers.

use std::time::Duration;

use banditpool::discovery::{
    Answer, Discovery, DiscoveryError, DiscoveryErrorKind as Kind, Dns, Resolver,
};

use crate::name_server::{A, AAAA, Mischief, NameServer, SERVICE, SRV};

const PATIENCE: Duration = Duration::from_secs(30);

/// Each host as `name address priority weight`.
fn lines(answer: &Answer) -> Vec<String> {
    let line = |host: &banditpool::Host| {
        let (address, name) = (host.address(), host.address().server_name().unwrap());
        format!("{name} {address} {} {}", host.priority(), host.weight())
    };
    answer.hosts().iter().map(line).collect()
}

async fn listed(dns: &mut Dns) -> Vec<String> {
    lines(&dns.resolve(PATIENCE).await.unwrap())
}

async fn refusal(dns: Dns) -> DiscoveryError {
    Discovery::new(dns)
        .lookup_timeout(PATIENCE)
        .survey(None)
        .await
        .unwrap_err()
}

#[tokio::test]
async fn srv_records_give_priority_weight_ttl_and_the_name_for_tls() {
    let server = NameServer::start().await;
    server
        .zone()
        .srv(10, 60, "A.Example.Test", 7001)
        .ip("a.example.test", "127.0.0.2");
    server
        .zone()
        .srv(20, 0, "b.example.test", 7002)
        .ip("b.example.test", "::1")
        .ttl = 45;
    let by_name = Dns::srv_name("_db._tcp.Example.test.").name_server(server.address);
    let underscored = Dns::srv("_db", "_tcp", " example.test ").name_server(server.address);
    for mut dns in [server.dns(), by_name, underscored] {
        let answer = dns.resolve(PATIENCE).await.unwrap();
        let expected = [
            "a.example.test 127.0.0.2:7001 10 60",
            "b.example.test [::1]:7002 20 0",
        ];
        assert_eq!(lines(&answer), expected);
        assert_eq!(answer.ttl(), Some(Duration::from_secs(45)));
    }
}

#[tokio::test]
async fn a_lookup_is_never_served_from_a_cache() {
    let server = NameServer::start().await;
    server.zone().target(0, 1, "a.test", 7001).ttl = 3600;
    let mut dns = server.dns();
    assert_eq!(listed(&mut dns).await, ["a.test 127.0.0.1:7001 0 1"]);
    server
        .zone()
        .clear()
        .srv(0, 1, "a.test", 7002)
        .ip("a.test", "127.0.0.2");
    assert_eq!(listed(&mut dns).await, ["a.test 127.0.0.2:7002 0 1"]);
}

#[tokio::test]
async fn addresses_that_come_with_the_answer_are_not_asked_for() {
    let server = NameServer::start().await;
    server.zone().target(0, 1, "a.test", 7001).adds_addresses = true;
    assert_eq!(
        listed(&mut server.dns()).await,
        ["a.test 127.0.0.1:7001 0 1"]
    );
    assert_eq!(server.zone().queries.len(), 1);
}

#[tokio::test]
async fn a_family_that_stops_coming_with_the_answer_is_asked_for_until_it_is_gone() {
    let server = NameServer::start().await;
    server
        .zone()
        .target(0, 1, "a.test", 7001)
        .ip("a.test", "::1")
        .adds_addresses = true;
    let mut dns = server.dns();
    let both = listed(&mut dns).await;
    assert_eq!(both.len(), 2);
    server.zone().omits_ipv6 = true;
    assert_eq!(listed(&mut dns).await, both);

    server.zone().clear().target(0, 1, "a.test", 7001);
    for _ in 0..2 {
        assert_eq!(listed(&mut dns).await, both[..1]);
    }
    assert_eq!(
        [A, AAAA].map(|kind| server.zone().asked(kind).len()),
        [0, 2]
    );
}

#[tokio::test]
async fn records_of_another_name_are_ignored_and_those_of_an_alias_are_not() {
    const OTHER: &str = "_mail._tcp.example.test";
    for count in [1, 60] {
        let server = NameServer::start().await;
        server
            .zone()
            .alias(SERVICE, "real.test")
            .ip("a.test", "127.0.0.1");
        for n in 0..count {
            server.zone().srv_at("real.test", 1, 1, "a.test", 7000 + n);
        }
        server
            .zone()
            .srv_at(OTHER, 0, 1, "a.test", 25)
            .ip(OTHER, "127.0.0.9")
            .stray = Some(OTHER);
        assert_eq!(listed(&mut server.dns()).await.len(), usize::from(count));
        assert_eq!(server.zone().asked(SRV).last().unwrap().over_tcp, count > 1);
    }
}

#[tokio::test]
async fn each_address_of_a_name_is_a_host_that_keeps_the_name() {
    let server = NameServer::start().await;
    server
        .zone()
        .alias("db.test", "pods.test")
        .ip("pods.test", "127.0.0.2");
    server
        .zone()
        .ip("pods.test", "127.0.0.3")
        .ip("pods.test", "::1");
    let dns = Dns::host("db.test:5432").name_server(server.address);
    let all = ["127.0.0.2", "127.0.0.3", "[::1]"].map(|ip| format!("db.test {ip}:5432 0 1"));
    assert_eq!(listed(&mut dns.clone()).await, all);
    assert_eq!(listed(&mut dns.clone().ipv4_only()).await, all[..2]);
    assert_eq!(listed(&mut dns.ipv6_only()).await, all[2..]);
}

#[tokio::test]
async fn an_ip_address_needs_no_lookup() {
    let server = NameServer::start().await;
    let mut dns = Dns::host("127.0.0.9:5432").name_server(server.address);
    assert_eq!(listed(&mut dns).await, ["127.0.0.9 127.0.0.9:5432 0 1"]);
    assert!(server.zone().queries.is_empty());
}

#[tokio::test]
async fn a_target_gets_its_weight_however_many_addresses_it_has() {
    let server = NameServer::start().await;
    server
        .zone()
        .target(0, 5, "a.test", 7001)
        .ip("a.test", "::1");
    server.zone().target(0, 5, "b.test", 7002);
    let expected = [
        "a.test 127.0.0.1:7001 0 5",
        "b.test 127.0.0.1:7002 0 10",
        "a.test [::1]:7001 0 5",
    ];
    assert_eq!(listed(&mut server.dns()).await, expected);
}

#[tokio::test]
async fn targets_at_one_address_are_one_host_in_any_order() {
    let server = NameServer::start().await;
    server
        .zone()
        .target(0, 2, "b.test", 7001)
        .target(0, 3, "a.test", 7001)
        .target(1, 9, "c.test", 7001);
    let mut dns = server.dns();
    for _ in 0..3 {
        assert_eq!(listed(&mut dns).await, ["a.test 127.0.0.1:7001 0 5"]);
    }
}

#[tokio::test]
async fn unusable_targets_are_reported_and_the_good_ones_kept() {
    let server = NameServer::start().await;
    server
        .zone()
        .target(0, 1, "a.test", 7001)
        .target(0, 1, "b.test", 7002);
    server
        .zone()
        .srv(0, 1, "gone.test", 7003)
        .srv(0, 0, ".", 0)
        .target(0, 1, "zero.test", 0);
    let survey = Discovery::new(server.dns()).survey(None).await.unwrap();
    let mut ports: Vec<_> = survey
        .targets()
        .iter()
        .map(|t| t.host.address().port().unwrap())
        .collect();
    ports.sort();
    assert_eq!(ports, [7001, 7002]);
    let problems: Vec<_> = survey.warnings().iter().map(ToString::to_string).collect();
    assert_eq!(
        problems,
        [
            "the target gone.test has no address",
            "the target zero.test has port 0"
        ]
    );
}

#[tokio::test]
async fn a_target_keeps_its_address_while_its_lookup_fails_but_not_once_it_is_gone() {
    let server = NameServer::start().await;
    server
        .zone()
        .target(0, 1, "a.test", 7001)
        .target(0, 1, "b.test", 7002);
    let mut dns = server.dns();
    let both = listed(&mut dns).await;
    assert_eq!(both.len(), 2);
    for mischief in [Mischief::ServFail, Mischief::Silence] {
        server.zone().misbehave("b.test", A, mischief);
        assert_eq!(listed(&mut dns).await, both);
    }
    server.zone().misbehave("b.test", A, Mischief::NxDomain);
    assert_eq!(listed(&mut dns).await, both[..1]);
}

#[tokio::test]
async fn a_failure_for_one_family_does_not_pass_for_an_empty_answer() {
    let server = NameServer::start().await;
    server
        .zone()
        .ip("db.test", "127.0.0.2")
        .misbehave("db.test", AAAA, Mischief::ServFail);
    let mut dns = Dns::host("db.test:5432").name_server(server.address);
    assert_eq!(listed(&mut dns).await, ["db.test 127.0.0.2:5432 0 1"]);
    server
        .zone()
        .clear()
        .misbehave("db.test", A, Mischief::ServFail);
    assert_eq!(refusal(dns).await.kind(), Kind::Lookup);
}

#[tokio::test]
async fn each_way_of_having_no_host_has_its_own_error() {
    let server = NameServer::start().await;
    let check = async |kind, text: &str| {
        let error = refusal(server.dns()).await;
        assert_eq!(error.kind(), kind, "{error}");
        assert!(error.to_string().contains(text), "{error}");
    };
    check(Kind::NoRecords, "_db._tcp.example.test has no SRV records").await;
    server
        .zone()
        .alias(SERVICE, "other.test")
        .ip("other.test", "127.0.0.1");
    check(Kind::NoRecords, "has no SRV records").await;
    server
        .zone()
        .clear()
        .alias(SERVICE, "loop.test")
        .alias("loop.test", SERVICE);
    check(Kind::NoRecords, "has no SRV records").await;
    server.zone().clear().srv(0, 0, ".", 0);
    check(Kind::NotOffered, "is not offered").await;
    server.zone().clear().srv(0, 0, "gone.test", 7001);
    check(Kind::BadTarget, "gone.test has no address").await;
    server.zone().misbehave(SERVICE, SRV, Mischief::ServFail);
    check(Kind::Lookup, &format!("at {} failed", server.address)).await;
}

#[tokio::test]
async fn silence_garbage_and_referrals_are_failures_and_not_empty_answers() {
    let server = NameServer::start().await;
    for mischief in [Mischief::Silence, Mischief::Garbage, Mischief::Referral] {
        server.zone().misbehave(SERVICE, SRV, mischief);
        let error = server
            .dns()
            .resolve(Duration::from_millis(300))
            .await
            .unwrap_err();
        assert!(
            matches!(error.kind(), Kind::Timeout | Kind::Lookup),
            "{error}"
        );
        assert!(error.to_string().contains(SERVICE), "{error}");
    }
}

#[tokio::test]
async fn a_later_name_server_answers_for_silent_and_failing_ones_even_at_length() {
    let (silent, failing) = (NameServer::start().await, NameServer::start().await);
    silent.zone().misbehave(SERVICE, SRV, Mischief::Silence);
    failing.zone().misbehave(SERVICE, SRV, Mischief::ServFail);
    let live = NameServer::start().await;
    for n in 0..60 {
        live.zone()
            .target(0, 1, &format!("n{n}.test"), 7000 + n)
            .adds_addresses = true;
    }
    let mut dns = silent
        .dns()
        .name_server(failing.address)
        .name_server(live.address);
    assert_eq!(listed(&mut dns).await.len(), 60);
    assert_eq!(
        [silent, failing].map(|server| server.zone().queries.len()),
        [1, 1]
    );
}

#[tokio::test]
async fn a_very_long_answer_has_its_addresses_trusted_only_if_none_is_missing() {
    let server = NameServer::start().await;
    for n in 0..400 {
        server
            .zone()
            .target(0, 1, &format!("n{n}.test"), 7000 + n)
            .adds_addresses = true;
    }
    assert_eq!(listed(&mut server.dns().ipv4_only()).await.len(), 400);
    assert_eq!(server.zone().asked(A).len(), 0);
    server.zone().srv(0, 1, "gone.test", 1);
    assert_eq!(listed(&mut server.dns().ipv4_only()).await.len(), 400);
    assert_eq!(server.zone().asked(A).len(), 401);
}

#[tokio::test]
async fn a_truncated_answer_is_fetched_again_over_tcp() {
    let server = NameServer::start().await;
    for n in 0..60 {
        server.zone().target(0, 1, &format!("n{n}.test"), 7000 + n);
    }
    assert_eq!(listed(&mut server.dns()).await.len(), 60);
    let transports: Vec<_> = server
        .zone()
        .asked(SRV)
        .iter()
        .map(|query| query.over_tcp)
        .collect();
    assert_eq!(transports, [false, true]);
}

#[tokio::test]
async fn aliases_that_the_server_leaves_unresolved_are_followed() {
    for count in [60, 1] {
        let server = NameServer::start().await;
        server
            .zone()
            .alias(SERVICE, "step.test")
            .alias("step.test", "real.test")
            .alias("db.test", "pods.test")
            .ip("a.test", "127.0.0.1")
            .leaves_aliases = true;
        for n in 1..=count {
            server
                .zone()
                .srv_at("real.test", 1, 1, "a.test", 7000 + n)
                .ip("pods.test", &format!("127.0.0.{n}"));
        }
        let host = Dns::host("db.test:5432").name_server(server.address);
        for (mut dns, kind) in [(server.dns(), SRV), (host, A)] {
            assert_eq!(listed(&mut dns).await.len(), usize::from(count));
            assert_eq!(
                server.zone().asked(kind).last().unwrap().over_tcp,
                count > 1
            );
        }
        server
            .zone()
            .misbehave("real.test", SRV, Mischief::ServFail);
        assert_eq!(refusal(server.dns()).await.kind(), Kind::Lookup);
    }
}

#[tokio::test]
async fn search_domains_are_tried_in_order_and_cannot_hide_a_failure() {
    let server = NameServer::start().await;
    let (near, far) = ("_db._tcp.shop.prod.test", "_db._tcp.shop.test");
    server
        .zone()
        .srv_at(near, 0, 1, "a.test", 7001)
        .srv_at(far, 0, 1, "a.test", 7002)
        .ip("a.test", "127.0.0.1");
    let dns = Dns::srv("db", "tcp", "shop").name_server(server.address);
    let fresh = dns.search_domain("prod.test").search_domain("test");
    let mut dns = fresh.clone();
    assert_eq!(listed(&mut dns).await, ["a.test 127.0.0.1:7001 0 1"]);

    server.zone().misbehave(near, SRV, Mischief::ServFail);
    assert_eq!(
        dns.resolve(PATIENCE).await.unwrap_err().kind(),
        Kind::Lookup
    );
    server.zone().misbehave(far, SRV, Mischief::NxDomain);
    assert_eq!(refusal(fresh).await.kind(), Kind::Lookup);
}

#[tokio::test]
async fn an_optional_name_stands_in_only_when_there_are_no_srv_records() {
    let server = NameServer::start().await;
    server.zone().ip("example.test", "127.0.0.5");
    let mut dns = server.dns().optional(5432);
    assert_eq!(listed(&mut dns).await, ["example.test 127.0.0.5:5432 0 1"]);
    server.zone().srv(0, 0, ".", 0);
    assert_eq!(refusal(dns.clone()).await.kind(), Kind::NotOffered);
    server.zone().misbehave(SERVICE, SRV, Mischief::ServFail);
    assert_eq!(refusal(dns.clone()).await.kind(), Kind::Lookup);
    server.zone().clear();
    let error = refusal(dns).await.to_string();
    assert!(
        error.ends_with("no SRV records: example.test has no address records"),
        "{error}"
    );
}

#[tokio::test]
async fn bad_names_are_refused_before_any_query_and_show_no_password() {
    let server = NameServer::start().await;
    let cases = [
        (Dns::srv_name(""), "name must be"),
        (Dns::srv("", "tcp", "example.test"), "name must be"),
        (Dns::srv("db", "tcp", "example.test:5432"), "with no port"),
        (Dns::srv_name("a..test"), "name must be"),
        (Dns::srv_name(&"x".repeat(64)), "name must be"),
        (
            Dns::srv_name("db://user:hunter2@example.test"),
            "name must be",
        ),
        (Dns::host("example.test"), "the port is missing"),
        (Dns::host("/run/db.sock"), "a DNS name and a port"),
        (Dns::host("example.test:1").optional(2), "optional must be"),
        (Dns::srv_name(SERVICE).optional(0), "optional must be"),
        (
            Dns::srv_name(SERVICE).search_domain("a b"),
            "search_domain must be",
        ),
    ];
    for (dns, text) in cases {
        let dns = dns.name_server(server.address);
        assert!(!format!("{dns:?}").contains("hunter2"));
        let error = refusal(dns).await;
        assert_eq!(error.kind(), Kind::Config);
        assert!(error.to_string().contains(text), "{error}");
        assert!(!format!("{error} {error:?}").contains("hunter2"));
    }
    assert!(server.zone().queries.is_empty());
}
