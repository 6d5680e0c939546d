//! When lookups happen, and what their failures do.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use banditpool::Chooser;
use banditpool::discovery::{Answer, Discovery, DiscoveryErrorKind as Kind, Resolver};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::stage::{MS, SECOND, Stage, addresses, cause, chooser, picked, used};

#[tokio::test(start_paused = true)]
async fn the_ttl_sets_the_pace_between_a_floor_and_a_ceiling() {
    let bounded = |d: Discovery| d.min_interval(5 * SECOND).max_interval(60 * SECOND);
    for (ttl, gap) in [
        (Some(0), 5),
        (Some(20), 20),
        (Some(u64::MAX), 60),
        (None, 30),
    ] {
        let stage = Stage::default();
        let ttl = ttl.map(Duration::from_secs);
        stage.script().answer = Some(ttl.into_iter().fold(Answer::new(["a:1"]), Answer::with_ttl));
        let _chooser = chooser(bounded(stage.discovery()));
        sleep(200 * SECOND).await;
        assert_eq!(stage.lookup_gaps()[..3], [gap; 3], "with a TTL of {ttl:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn failed_lookups_back_off_keep_the_hosts_and_show_in_the_status() {
    let stage = Stage::listing(&["a:1"]);
    let chooser = chooser(stage.discovery());
    chooser.refresh().await.unwrap();
    stage.script().answer = None;
    sleep(130 * SECOND).await;
    assert_eq!(stage.lookup_gaps(), [30, 1, 2, 4, 8, 16, 30, 30]);
    assert_eq!(picked(&chooser), ["a:1"]);
    let status = chooser.status().discovery.unwrap();
    assert!(status.is_stale);
    assert_eq!((status.listed, status.lookups, status.failures), (1, 9, 8));
    assert_eq!(status.age, Some(130 * SECOND));
    assert_eq!(
        status.error.unwrap().to_string(),
        "the lookup failed: the registry is away"
    );

    stage.list(&["b:1"]);
    sleep(30 * SECOND).await;
    assert_eq!(picked(&chooser), ["b:1"]);
    let status = chooser.status().discovery.unwrap();
    assert!(!status.is_stale && status.error.is_none());
}

#[tokio::test(start_paused = true)]
async fn an_empty_answer_takes_effect_only_once_it_has_lasted() {
    let stage = Stage::listing(&["a:1"]);
    let chooser = chooser(stage.discovery());
    for _ in 0..3 {
        stage.list(&["a:1"]);
        chooser.refresh().await.unwrap();
        stage.list(&[]);
        assert_eq!(chooser.refresh().await.unwrap_err().kind(), Kind::NoRecords);
        sleep(29 * SECOND).await;
        assert_eq!(picked(&chooser), ["a:1"]);
        assert!(chooser.status().discovery.unwrap().is_stale);
    }
    sleep(2 * SECOND).await;
    assert_eq!(cause(&chooser.get().unwrap_err()).kind(), Kind::NoRecords);
}

#[tokio::test(start_paused = true)]
async fn failures_after_one_empty_answer_do_not_make_it_last() {
    let stage = Stage::listing(&["a:1"]);
    let chooser = chooser(stage.discovery());
    chooser.refresh().await.unwrap();
    stage.list(&[]);
    chooser.refresh().await.unwrap_err();
    stage.script().answer = None;
    sleep(600 * SECOND).await;
    assert_eq!(picked(&chooser), ["a:1"]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_sees_changes_made_before_it_and_is_shared_by_its_callers() {
    let stage = Stage::listing(&["a:1"]);
    stage.script().lookup_time = SECOND;
    let chooser = chooser(stage.discovery());
    sleep(500 * MS).await;
    stage.list(&["b:1"]);
    let (first, second) = tokio::join!(chooser.refresh(), chooser.refresh());
    assert!(first.is_ok() && second.is_ok());
    assert_eq!(picked(&chooser), ["b:1"]);
    assert_eq!(stage.script().lookups.len(), 2);

    stage.script().answer = None;
    let error = chooser.refresh().await.unwrap_err();
    assert!(error.source().unwrap().is::<io::Error>());
    stage.script().lookup_time = 3600 * SECOND;
    let began = Instant::now();
    assert_eq!(chooser.refresh().await.unwrap_err().kind(), Kind::Timeout);
    assert_eq!(began.elapsed(), 5 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn background_errors_are_bounded_and_drained() {
    let mut count = 0;
    let chooser = chooser(Discovery::new(move || {
        count += 1;
        std::future::ready(Err::<Answer, _>(format!("failure {count}")))
    }));
    for _ in 0..100 {
        chooser.refresh().await.unwrap_err();
    }
    let errors: Vec<_> = chooser
        .drain_errors()
        .iter()
        .map(|e| e.source().unwrap().to_string())
        .collect();
    assert_eq!(
        errors,
        (37..=100)
            .map(|n| format!("failure {n}"))
            .collect::<Vec<_>>()
    );
    assert!(chooser.drain_errors().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_bad_entry_is_reported_once_for_as_long_as_it_stays() {
    let stage = Stage::default();
    let chooser = chooser(stage.discovery().interval(SECOND));
    for (hosts, errors) in [
        (&["a:1", "b"][..], 1),
        (&["a:1", "b", "c"], 1),
        (&["a:1"], 0),
        (&["a:1", "b"], 1),
    ] {
        stage.list(hosts);
        sleep(10 * SECOND).await;
        assert_eq!(chooser.drain_errors().len(), errors, "{hosts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn bad_entries_and_oversized_answers_lose_no_host() {
    let stage = Stage::listing(&["a:1", "no port", "A.:1"]);
    let chooser = Chooser::builder("db")
        .max_hosts(2)
        .discovery(stage.discovery())
        .build()
        .unwrap();
    chooser.refresh().await.unwrap();
    assert_eq!(chooser.drain_errors()[0].kind(), Kind::BadTarget);
    stage.list(&["no port"]);
    assert_eq!(chooser.refresh().await.unwrap_err().kind(), Kind::BadTarget);
    stage.list(&["b:1", "c:1", "d:1"]);
    let error = chooser.refresh().await.unwrap_err();
    assert!(error.to_string().contains("max_hosts is 2"), "{error}");
    sleep(600 * SECOND).await;
    assert_eq!(addresses(&chooser.status()), ["a:1"]);
    assert_eq!(chooser.status().discovery.unwrap().listed, 1);
}

#[tokio::test(start_paused = true)]
async fn a_resolver_that_panics_or_always_claims_a_change_is_survived() {
    struct Wild(u32);
    impl Resolver for Wild {
        type Error = io::Error;
        async fn resolve(&mut self, _: Duration) -> io::Result<Answer> {
            self.0 += 1;
            assert!(self.0 > 1, "the first lookup panics on purpose");
            Ok(Answer::new(["a:1"]))
        }
        async fn changed(&mut self) {}
    }
    let chooser = chooser(Discovery::new(Wild(0)));
    sleep(SECOND).await;
    assert_eq!(
        chooser.drain_errors()[0].to_string(),
        "the resolver panicked"
    );
    assert_eq!(picked(&chooser), ["a:1"]);
    assert!(chooser.status().discovery.unwrap().lookups <= 101);
}

#[tokio::test(start_paused = true)]
async fn hosts_are_looked_up_early_when_all_fail_but_no_faster_for_more_callers() {
    let stage = Stage::listing(&["a:1"]);
    let service = stage
        .service()
        .discovery(stage.discovery().interval(3600 * SECOND))
        .build()
        .unwrap();
    used(&service).await;
    stage.script().dead.insert("a:1");
    service.retire_conns();
    let began = Instant::now();
    while began.elapsed() < 10 * SECOND {
        assert!(service.get_conn().await.is_err());
        sleep(5 * MS).await;
    }
    let lookups = stage.script().lookups.len();
    assert!((8..=12).contains(&lookups), "{lookups} lookups");
    stage.list(&["b:1"]);
    assert!(service.get_conn().await.is_err());
    sleep(1100 * MS).await;
    assert_eq!(used(&service).await, ["b:1"]);
    let lookups = stage.script().lookups.len();
    sleep(600 * SECOND).await;
    assert_eq!(stage.script().lookups.len(), lookups);
}

#[tokio::test(start_paused = true)]
async fn a_watch_channel_is_awaited_followed_at_once_and_outlived() {
    let (sender, receiver) = watch::channel(Vec::new());
    let service = Stage::default()
        .service()
        .discovery(Discovery::new(receiver))
        .build()
        .unwrap();
    let send = async {
        sleep(SECOND).await;
        sender.send_replace(vec!["a:1"]);
    };
    assert_eq!(tokio::join!(used(&service), send).0, ["a:1"]);
    sender.send_replace(vec!["b:1"]);
    sleep(20 * MS).await;
    assert_eq!(used(&service).await, ["b:1"]);
    assert!(service.drain_errors().is_empty());

    sender.send_replace(vec!["c:1"]);
    drop(sender);
    sleep(100 * SECOND).await;
    assert_eq!(used(&service).await, ["c:1"]);
    assert!(
        service.drain_errors()[0]
            .to_string()
            .contains("was dropped")
    );
    assert!(service.status().discovery.unwrap().lookups < 10);
}

#[tokio::test]
async fn bad_settings_are_refused_by_name() {
    let (stage, zero) = (Stage::default(), Duration::ZERO);
    for (discovery, setting) in [
        (stage.discovery().interval(zero), "interval"),
        (stage.discovery().min_interval(zero), "min_interval"),
        (stage.discovery().max_interval(MS), "max_interval"),
        (stage.discovery().jitter(f64::NAN), "jitter"),
        (
            stage.discovery().lookup_timeout(Duration::MAX),
            "lookup_timeout",
        ),
        (stage.discovery().empty_grace(Duration::MAX), "empty_grace"),
        (stage.discovery().quick(true), "quick"),
        (stage.discovery().prefer("a"), "invalid address"),
        (
            stage.discovery().fallback("z").fallback("z:1"),
            "invalid address",
        ),
    ] {
        let error = stage.service().discovery(discovery).build().unwrap_err();
        assert!(error.to_string().starts_with(setting), "{error}");
    }
    let plain = stage.service().build().unwrap();
    assert_eq!(plain.refresh().await.unwrap_err().kind(), Kind::Config);
    assert!(stage.script().lookups.is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_answer_is_read_only_until_it_has_too_many_hosts() {
    let read = Arc::new(AtomicUsize::new(0));
    let counter = read.clone();
    let endless = move || {
        let hosts = (0..).map(|n| format!("h{}:1", n / 2));
        let answer = Answer::new(hosts.inspect(|_| _ = counter.fetch_add(1, SeqCst)));
        std::future::ready(io::Result::Ok(answer))
    };
    let builder = Chooser::builder("db").max_hosts(50);
    let chooser = builder.discovery(Discovery::new(endless)).build().unwrap();
    let error = chooser.refresh().await.unwrap_err();
    assert!(error.to_string().contains("max_hosts is 50"), "{error}");
    assert_eq!(read.load(SeqCst), 101);
}

#[tokio::test(start_paused = true)]
async fn whole_answers_take_effect_at_once_through_failovers_and_a_rollback() {
    let stage = Stage::default();
    let chooser = Chooser::builder("db")
        .discovery(stage.discovery())
        .build()
        .unwrap();
    let lists: [&[&str]; 8] = [
        &["a:1"],
        &["b:1"],
        &["a:1"],
        &["b:1"],
        &["b:1", "c:1", "d:1"],
        &["b:1", "c:1", "e:1"],
        &["b:1", "c:1", "d:1"],
        &["c:1"],
    ];
    for hosts in lists {
        stage.script().answer = Some(Answer::new(hosts).with_ttl(30 * SECOND));
        chooser.refresh().await.unwrap();
        assert_eq!(addresses(&chooser.status()), hosts);
    }
}
