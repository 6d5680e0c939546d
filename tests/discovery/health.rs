//! Health checks in the background.

use std::time::Duration;

use banditpool::discovery::DiscoveryErrorKind;
use banditpool::health::Health;
use banditpool::select::RoundRobin;
use banditpool::{Chooser, ChooserBuilder, Ejection, Fault, GetOptions, HostState, Score};
use tokio::time::{Instant, sleep};

use crate::stage::{MS, SECOND, Stage, host, news, picked, used};

fn pair(health: Health) -> ChooserBuilder {
    let builder = Chooser::builder("db").hosts(["a:1", "b:1"]).seed(1);
    builder.selecter(RoundRobin::new()).health(health)
}

/// Waits until one more check of `host` has begun and, if it takes no time, ended.
async fn next_check(stage: &Stage, host: &str) {
    let before = stage.checks_of(host).len();
    while stage.checks_of(host).len() == before {
        sleep(10 * MS).await;
    }
    sleep(MS).await;
}

#[tokio::test(start_paused = true)]
async fn a_host_goes_down_and_up_only_after_enough_results_in_a_row() {
    let stage = Stage::default();
    let chooser = pair(stage.health().down_after(3).up_after(2))
        .build()
        .unwrap();
    let mut events = chooser.subscribe();
    let mut states = String::new();
    for result in "+--+---+-++-".chars() {
        stage.script().ill = (result == '-').then_some("a:1").into_iter().collect();
        next_check(&stage, "a:1").await;
        states.push(if picked(&chooser) == ["b:1"] {
            'd'
        } else {
            'u'
        });
    }
    assert_eq!(states, "uuuuuudddduu");
    assert_eq!(news(&mut events), ["a:1 down", "a:1 up"]);
    let health = host(chooser.status(), "a:1").health.unwrap();
    let results: String = health
        .results
        .iter()
        .map(|r| if r.passed() { '+' } else { '-' })
        .collect();
    assert_eq!((&*results, health.is_up), ("-+---+-++-", true));
}

#[tokio::test(start_paused = true)]
async fn a_host_that_fails_its_first_round_is_down_at_once_and_says_why() {
    let stage = Stage::default();
    stage.script().ill.insert("a:1");
    let chooser = pair(stage.health()).build().unwrap();
    sleep(MS).await;
    let a = host(chooser.status(), "a:1");
    assert_eq!(
        (a.state, a.reason.as_deref()),
        (HostState::Down, Some("failed its health check: it is ill"))
    );
    sleep(60 * SECOND).await;
    let errors = chooser.drain_errors();
    assert_eq!(
        (errors.len(), errors[0].kind()),
        (1, DiscoveryErrorKind::Unhealthy)
    );
    assert_eq!(
        errors[0].to_string(),
        "a:1 failed its health check: it is ill"
    );
}

#[tokio::test(start_paused = true)]
async fn a_new_host_waits_for_its_first_check_unless_no_other_can_serve() {
    let stage = Stage::default();
    stage
        .script()
        .check_times
        .extend([("c:1", SECOND), ("d:1", SECOND)]);
    let chooser = pair(stage.health()).build().unwrap();
    chooser.add("c:1").unwrap();
    assert_eq!(picked(&chooser), ["a:1", "b:1"]);
    sleep(1100 * MS).await;
    assert_eq!(picked(&chooser), ["a:1", "b:1", "c:1"]);
    chooser.add("d:1").unwrap();
    chooser.set_hosts(["d:1"]).unwrap();
    assert_eq!(picked(&chooser), ["d:1"]);
}

#[tokio::test(start_paused = true)]
async fn a_hung_check_holds_up_no_caller_and_no_other_host() {
    let stage = Stage::default();
    stage.script().check_times.insert("a:1", 3600 * SECOND);
    let health = stage.health().check_timeout(10 * SECOND);
    let service = stage
        .service()
        .hosts(["a:1", "b:1"])
        .health(health)
        .build()
        .unwrap();
    let began = Instant::now();
    used(&service).await;
    assert_eq!(began.elapsed(), Duration::ZERO);
    sleep(10_100 * MS).await;
    assert_eq!(stage.checks_of("a:1").len(), 1);
    assert!((11..=12).contains(&stage.checks_of("b:1").len()));
    assert_eq!(used(&service).await, ["b:1"]);
}

#[tokio::test(start_paused = true)]
async fn checks_go_on_after_an_error_that_panics_when_it_is_shown() {
    #[derive(Debug)]
    struct Unprintable;
    impl std::error::Error for Unprintable {}
    impl std::fmt::Display for Unprintable {
        fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            panic!("on purpose")
        }
    }
    let healed_at = Instant::now() + SECOND;
    let check = move |_| async move {
        (Instant::now() > healed_at)
            .then_some(())
            .ok_or(Unprintable)
    };
    let chooser = pair(Health::new(check)).build().unwrap();
    for state in [HostState::Down, HostState::Up] {
        sleep(MS).await;
        assert_eq!(host(chooser.status(), "a:1").state, state);
        sleep(20 * SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_round_is_several_spaced_checks_and_ends_at_a_failure() {
    let stage = Stage::default();
    stage.script().check_times.insert("a:1", 10 * MS);
    stage.script().ill.insert("b:1");
    let health = stage
        .health()
        .interval(60 * SECOND)
        .checks_per_round(3)
        .check_delay(100 * MS);
    let (chooser, began) = (pair(health).build().unwrap(), Instant::now());
    sleep(200 * MS).await;
    stage.script().check_times.insert("a:1", 40 * MS);
    sleep(SECOND).await;
    let starts: Vec<_> = stage
        .checks_of("a:1")
        .iter()
        .map(|&at| (at - began).as_millis())
        .collect();
    assert_eq!(
        (starts, stage.checks_of("b:1").len()),
        (vec![0, 110, 220], 1)
    );
    assert_eq!(
        host(chooser.status(), "a:1").health.unwrap().mean_time,
        20 * MS
    );
}

#[tokio::test(start_paused = true)]
async fn no_more_hosts_are_checked_at_once_than_allowed() {
    let (stage, hosts) = (Stage::default(), ["a:1", "b:1", "c:1", "d:1", "e:1"]);
    stage
        .script()
        .check_times
        .extend(hosts.map(|host| (host, 100 * MS)));
    let (_chooser, began) = (
        pair(stage.health().concurrency(2))
            .hosts(hosts)
            .build()
            .unwrap(),
        Instant::now(),
    );
    sleep(500 * MS).await;
    assert_eq!(
        hosts.map(|host| (stage.checks_of(host)[0] - began).as_millis()),
        [0, 0, 100, 100, 200]
    );
}

#[tokio::test(start_paused = true)]
async fn check_times_are_a_first_latency_until_there_is_traffic() {
    let stage = Stage::default();
    stage
        .script()
        .check_times
        .extend([("a:1", 500 * MS), ("b:1", 5 * MS), ("ill:1", MS)]);
    stage.script().ill.insert("ill:1");
    let builder = Chooser::builder("db")
        .hosts(["a:1", "b:1", "ill:1"])
        .seed(1);
    let chooser = builder.health(stage.health()).build().unwrap();
    sleep(600 * MS).await;
    let latency = |address| {
        host(chooser.status(), address)
            .latency
            .map(|l| (l.as_secs_f64() * 1e3).round())
    };
    assert_eq!(
        ["a:1", "b:1", "ill:1"].map(latency),
        [Some(500.0), Some(5.0), None]
    );

    chooser.remove("a:1");
    let pick = chooser.get().unwrap();
    sleep(80 * MS).await;
    pick.mark(None, Score::UP);
    let learned = latency("b:1").unwrap();
    sleep(5 * SECOND).await;
    assert!(
        learned > 40.0 && latency("b:1") == Some(learned),
        "{learned}"
    );
}

#[tokio::test(start_paused = true)]
async fn no_check_brings_an_ejected_host_back_early() {
    let stage = Stage::default();
    let ejection = Ejection::new()
        .consecutive_failures(2)
        .duration(20 * SECOND);
    let chooser = pair(stage.health()).ejection(ejection).build().unwrap();
    let mut events = chooser.subscribe();
    sleep(MS).await;
    stage.script().check_times.insert("a:1", 500 * MS);
    next_check(&stage, "a:1").await;
    for _ in 0..4 {
        let pick = chooser.get().unwrap();
        let fault = (pick.address().as_str() == "a:1").then_some(Fault::Fatal);
        pick.mark(fault, Score::UP);
    }
    // First the check begun before the ejection passes, then one fails, then more pass.
    for is_ill in [true, false, false, false] {
        stage.script().ill = is_ill.then_some("a:1").into_iter().collect();
        next_check(&stage, "a:1").await;
        assert_eq!(host(chooser.status(), "a:1").state, HostState::Ejected);
        assert_eq!(picked(&chooser), ["b:1"]);
    }
    sleep(20 * SECOND).await;
    assert_eq!(picked(&chooser), ["a:1", "b:1"]);
    assert_eq!(news(&mut events), ["a:1 ejected", "a:1 restored"]);
}

#[tokio::test(start_paused = true)]
async fn a_removed_host_has_its_check_cancelled_and_starts_afresh_if_it_returns() {
    let stage = Stage::default();
    stage.script().check_times.insert("a:1", SECOND);
    stage.script().ill.insert("a:1");
    let chooser = pair(stage.health()).build().unwrap();
    sleep(2500 * MS).await;
    let holders = stage.holders();
    chooser.remove("a:1");
    sleep(100 * MS).await;
    assert_eq!(stage.holders(), holders - 1);
    sleep(60 * SECOND).await;
    assert_eq!(stage.checks_of("a:1").len(), 2);

    stage.script().ill.clear();
    chooser.add("a:1").unwrap();
    sleep(1100 * MS).await;
    let health = host(chooser.status(), "a:1").health.unwrap();
    assert_eq!((health.is_up, health.results.len()), (true, 1));
}

#[tokio::test(start_paused = true)]
async fn every_one_of_thousands_of_new_hosts_is_checked() {
    let stage = Stage::default();
    let chooser = pair(stage.health().interval(60 * SECOND)).build().unwrap();
    sleep(SECOND).await;
    chooser
        .set_hosts((1..=3000).map(|port| format!("h:{port}")))
        .unwrap();
    sleep(SECOND).await;
    assert_eq!(
        chooser
            .status()
            .hosts
            .iter()
            .filter(|host| host.health.is_some())
            .count(),
        3000
    );
}

#[tokio::test(start_paused = true)]
async fn hosts_outside_the_subset_are_checked_only_once_they_are_needed() {
    let stage = Stage::default();
    let chooser = pair(stage.health()).subset(1, "client").build().unwrap();
    sleep(5 * SECOND).await;
    let (active, spare) = if picked(&chooser) == ["a:1"] {
        ("a:1", "b:1")
    } else {
        ("b:1", "a:1")
    };
    assert!(stage.checks_of(spare).is_empty());
    stage.script().ill.insert(active);
    sleep(5 * SECOND).await;
    assert!(!stage.checks_of(spare).is_empty());
    assert_eq!(picked(&chooser), [spare]);
}

#[tokio::test(start_paused = true)]
async fn the_drivers_check_dials_tests_and_closes() {
    let stage = Stage::default();
    stage.script().dead.insert("dead:1");
    stage.script().ill.insert("ill:1");
    let builder = stage
        .service()
        .hosts(["dead:1", "ill:1", "well:1"])
        .prespawn_conns(0);
    let service = builder.health(Health::driver()).build().unwrap();
    sleep(SECOND).await;
    let error = |address| {
        host(service.status(), address).health.unwrap().results[0]
            .error
            .clone()
    };
    let errors = ["dead:1", "ill:1", "well:1"].map(|address| error(address).map(|e| e.to_string()));
    assert_eq!(
        errors,
        [
            Some("connection refused".into()),
            Some("no pong".into()),
            None
        ]
    );
    assert_eq!(stage.script().dials, 3);
    assert!(stage.script().open.is_empty());
}

#[cfg(unix)]
#[tokio::test]
async fn the_connect_check_reaches_unix_sockets_too() {
    let path = std::env::temp_dir().join(format!("banditpool-check-{}.sock", std::process::id()));
    let passes = async || {
        let hosts = vec![path.display().to_string()];
        let discovery = banditpool::discovery::Discovery::new(tokio::sync::watch::channel(hosts).1);
        discovery
            .survey(Some(Health::tcp()))
            .await
            .unwrap()
            .chosen()
            .is_ok()
    };
    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    let while_listening = passes().await;
    drop(listener);
    std::fs::remove_file(&path).unwrap();
    assert!(while_listening && !passes().await);
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let health = || Stage::default().health();
    for (health, setting) in [
        (health().interval(Duration::ZERO), "interval"),
        (health().check_timeout(Duration::ZERO), "check_timeout"),
        (health().check_delay(Duration::MAX), "check_delay"),
        (health().checks_per_round(0), "checks_per_round"),
        (health().concurrency(0), "concurrency"),
        (health().down_after(0), "down_after"),
        (health().up_after(0), "up_after"),
        (Health::driver(), "health"),
    ] {
        let error = pair(health).build().unwrap_err();
        assert!(error.to_string().starts_with(setting), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_that_can_be_dialled_again_is_down_for_its_health_check_alone() {
    let stage = Stage::default();
    let builder = stage.service().hosts(["a:1", "b:1"]);
    stage.script().ill.insert("a:1");
    let health = stage.health().interval(3600 * SECOND);
    let service = builder.health(health).build().unwrap();
    sleep(SECOND).await;
    let reason = host(service.status(), "a:1").reason;
    assert_eq!(
        reason.as_deref(),
        Some("failed its health check: it is ill")
    );

    stage.script().dead.insert("a:1");
    // With every other host ruled out, the one that is down is dialled.
    service.retire_conns();
    let only_a = GetOptions::new().avoid("b:1".parse().unwrap());
    assert!(service.get_conn_with(&only_a).await.is_err());
    assert_eq!(host(service.status(), "a:1").state, HostState::Unreachable);
    stage.script().dead.clear();
    sleep(60 * SECOND).await;
    let a = host(service.status(), "a:1");
    assert_eq!((a.state, a.reason), (HostState::Down, reason));
}
