//! Which of the hosts found, given, preferred and kept in reserve get the requests.

use std::time::Duration;

use banditpool::discovery::Answer;
use banditpool::select::RoundRobin;
use banditpool::{Address, Chooser, Host, Score};
use tokio::time::{Instant, sleep};

use crate::stage::{MS, SECOND, Stage, addresses, host, news, picked, used};

#[tokio::test(start_paused = true)]
async fn new_hosts_get_traffic_and_a_dropped_one_finishes_its_work_and_closes() {
    let stage = Stage::listing(&["a:1"]);
    let service = stage
        .service()
        .selecter(RoundRobin::new())
        .discovery(stage.discovery())
        .build()
        .unwrap();
    let mut events = service.subscribe();
    let long_job = service.get_conn().await.unwrap();
    stage.list(&["a:1", "b:1", "c:1"]);
    sleep(31 * SECOND).await;
    assert_eq!(used(&service).await, ["a:1", "b:1", "c:1"]);

    stage.list(&["b:1", "c:1"]);
    sleep(31 * SECOND).await;
    assert_eq!(used(&service).await, ["b:1", "c:1"]);
    let open_to_a = || {
        stage
            .script()
            .open
            .iter()
            .filter(|host| *host == "a:1")
            .count()
    };
    assert_eq!(open_to_a(), 1);
    long_job.release(None, Score::UP);
    sleep(MS).await;
    assert_eq!(open_to_a(), 0);
    assert_eq!(
        news(&mut events),
        ["a:1 added", "b:1 added", "c:1 added", "a:1 removed"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_host_keeps_its_record_through_a_new_weight_but_not_a_new_name() {
    let stage = Stage::default();
    let list = |name, weight| {
        let address = "127.0.0.1:1"
            .parse::<Address>()
            .unwrap()
            .with_server_name(name);
        stage.script().answer = Some(Answer::new([Host::from(address).with_weight(weight)]));
    };
    list("a.test", 1);
    let service = stage
        .service()
        .discovery(stage.discovery())
        .build()
        .unwrap();
    used(&service).await;
    list("a.test", 7);
    service.refresh().await.unwrap();
    let kept = host(service.status(), "127.0.0.1:1");
    assert_eq!((kept.weight, kept.requests), (7, 200));

    list("b.test", 7);
    service.refresh().await.unwrap();
    assert_eq!(host(service.status(), "127.0.0.1:1").requests, 0);
    assert_eq!(
        service.get_conn().await.unwrap().address().server_name(),
        Some("b.test")
    );
}

#[tokio::test(start_paused = true)]
async fn hosts_given_by_the_user_and_hosts_found_leave_each_other_alone() {
    let stage = Stage::listing(&["found:1", "both:1"]);
    let chooser = Chooser::builder("db")
        .hosts(["both:1"])
        .discovery(stage.discovery())
        .build()
        .unwrap();
    chooser.refresh().await.unwrap();
    chooser.add("added:1").unwrap();
    stage.list(&["found:1"]);
    chooser.refresh().await.unwrap();
    assert_eq!(
        addresses(&chooser.status()),
        ["added:1", "both:1", "found:1"]
    );
    chooser.set_hosts(["set:1"]).unwrap();
    assert_eq!(addresses(&chooser.status()), ["found:1", "set:1"]);
    assert!(chooser.remove("found:1"));
    chooser.refresh().await.unwrap();
    assert_eq!(addresses(&chooser.status()), ["found:1", "set:1"]);
}

#[tokio::test(start_paused = true)]
async fn the_preferred_host_is_used_whenever_it_is_listed_and_healthy() {
    let stage = Stage::default();
    let address = "127.0.0.1:7"
        .parse::<Address>()
        .unwrap()
        .with_server_name("near.test");
    let with_near = Answer::new([
        Host::new("a:1").unwrap(),
        Host::from(address).with_priority(9),
    ]);
    stage.script().answer = Some(with_near.clone());
    let builder = Chooser::builder("db")
        .subset(1, "client")
        .health(stage.health());
    let chooser = builder
        .discovery(stage.discovery().prefer("Near.test.:7"))
        .build()
        .unwrap();
    sleep(SECOND).await;
    assert_eq!(picked(&chooser), ["127.0.0.1:7"]);
    assert_eq!(host(chooser.status(), "127.0.0.1:7").priority, 9);

    stage.script().ill.insert("127.0.0.1:7");
    sleep(4 * SECOND).await;
    assert_eq!(picked(&chooser), ["a:1"]);
    stage.script().ill.clear();
    sleep(3 * SECOND).await;
    assert_eq!(picked(&chooser), ["127.0.0.1:7"]);
    stage.list(&["a:1"]);
    chooser.refresh().await.unwrap();
    assert_eq!(picked(&chooser), ["a:1"]);
}

#[tokio::test(start_paused = true)]
async fn the_fallback_serves_only_when_no_host_is_found_or_all_fail() {
    let stage = Stage::default();
    let discovery = stage.discovery().fallback("z:1").interval(3600 * SECOND);
    let service = stage
        .service()
        .discovery(discovery)
        .health(stage.health())
        .build()
        .unwrap();
    let began = Instant::now();
    assert_eq!(used(&service).await, ["z:1"]);
    assert_eq!(began.elapsed(), Duration::ZERO);

    stage.script().answer = Some(Answer::new([Host::new("a:1")
        .unwrap()
        .with_priority(u16::MAX)]));
    sleep(2 * SECOND).await;
    assert_eq!(used(&service).await, ["a:1"]);
    stage.script().dead.insert("a:1");
    service.retire_conns();
    assert_eq!(used(&service).await, ["z:1"]);
    assert!(stage.checks_of("z:1").is_empty());

    // No caller fails while the fallback serves, yet the hosts are looked up early.
    sleep(20 * SECOND).await;
    stage.list(&["b:1"]);
    sleep(31 * SECOND).await;
    assert_eq!(used(&service).await, ["b:1"]);
}

#[tokio::test(start_paused = true)]
async fn a_fallback_that_is_also_listed_is_a_host_like_the_others() {
    let stage = Stage::listing(&["a:1", "z:1"]);
    let builder = Chooser::builder("db")
        .selecter(RoundRobin::new())
        .health(stage.health());
    let chooser = builder
        .discovery(stage.discovery().fallback("z:1"))
        .build()
        .unwrap();
    sleep(SECOND).await;
    assert_eq!(picked(&chooser), ["a:1", "z:1"]);
    stage.script().ill.extend(["a:1", "z:1"]);
    sleep(5 * SECOND).await;
    stage.list(&["a:1"]);
    chooser.refresh().await.unwrap();
    sleep(2 * SECOND).await;
    assert_eq!(picked(&chooser), ["z:1"]);
    assert!(host(chooser.status(), "z:1").health.is_none());
}

#[tokio::test(start_paused = true)]
async fn only_quick_serves_from_the_fallback_before_the_first_answer() {
    for (quick, first, wait) in [(true, "z:1", Duration::ZERO), (false, "a:1", SECOND)] {
        let stage = Stage::listing(&["a:1"]);
        stage.script().lookup_time = SECOND;
        let discovery = stage.discovery().fallback("z:1").quick(quick);
        let (service, began) = (
            stage.service().discovery(discovery).build().unwrap(),
            Instant::now(),
        );
        assert_eq!(used(&service).await, [first]);
        assert_eq!(began.elapsed(), wait);
        sleep(2 * SECOND).await;
        assert_eq!(used(&service).await, ["a:1"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_awaits_the_first_answer_is_not_handed_to_a_backup() {
    let stage = Stage::default();
    let hosts =
        [("a:1", 1), ("b:1", 0)].map(|(a, priority)| Host::new(a).unwrap().with_priority(priority));
    stage.script().answer = Some(Answer::new(hosts));
    stage.script().lookup_time = SECOND;
    let service = stage
        .service()
        .discovery(stage.discovery())
        .build()
        .unwrap();
    let mut waiting = std::pin::pin!(service.get_conn());
    assert!(tokio::time::timeout(MS, &mut waiting).await.is_err());
    // Both hosts are dialled before the caller next runs, the backup first.
    sleep(2 * SECOND).await;
    assert_eq!(waiting.await.unwrap().address().as_str(), "b:1");
}

#[tokio::test(start_paused = true)]
async fn a_host_whose_checks_pass_again_is_redialled_without_sitting_out_its_backoff() {
    let stage = Stage::listing(&["a:1", "b:1"]);
    stage.script().dead.insert("a:1");
    stage.script().ill.insert("a:1");
    let builder = stage
        .service()
        .max_backoff(3600 * SECOND)
        .health(stage.health());
    let service = builder
        .discovery(stage.discovery().prefer("a:1"))
        .build()
        .unwrap();
    sleep(600 * SECOND).await;
    assert_eq!(used(&service).await, ["b:1"]);
    stage.script().dead.clear();
    stage.script().ill.clear();
    sleep(3 * SECOND).await;
    assert_eq!(used(&service).await, ["a:1"]);
}
