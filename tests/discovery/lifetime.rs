//! The wait for the first answer, and the end of the background work.

use std::time::Duration;

use banditpool::discovery::DiscoveryErrorKind as Kind;
use banditpool::{Chooser, ConfigError, GetErrorKind, GetOptions, Service};
use tokio::time::{Instant, sleep};

use crate::stage::{MS, SECOND, Stage, cause, used};

fn following(stage: &Stage) -> Service<Stage> {
    stage
        .service()
        .discovery(stage.discovery())
        .build()
        .unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_first_caller_waits_for_the_first_answer_within_its_timeout() {
    let stage = Stage::listing(&["a:1"]);
    stage.script().lookup_time = 3 * SECOND;
    let (service, began) = (following(&stage), Instant::now());
    let error = service
        .get_conn_with(&GetOptions::new().timeout(SECOND))
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), began.elapsed()),
        (GetErrorKind::Timeout, SECOND)
    );
    assert!(
        error
            .to_string()
            .contains("the first lookup has had no answer yet"),
        "{error}"
    );
    service.ready().await.unwrap();
    assert_eq!(used(&service).await, ["a:1"]);
    assert_eq!(began.elapsed(), 3 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn the_first_caller_outlasts_a_failed_lookup_but_not_three() {
    let stage = Stage::default();
    let service = following(&stage);
    let heal = async {
        sleep(500 * MS).await;
        stage.list(&["a:1"]);
    };
    assert_eq!(tokio::join!(used(&service), heal).0, ["a:1"]);

    let stage = Stage::default();
    let service = following(&stage);
    let error = service.get_conn().await.unwrap_err();
    assert_eq!(
        (error.kind(), cause(&error).kind()),
        (GetErrorKind::NoHosts, Kind::Lookup)
    );
    assert!(
        error.waited() <= 3 * SECOND && error.to_string().contains("the registry is away"),
        "{error}"
    );
}

#[tokio::test(start_paused = true)]
async fn an_empty_first_answer_is_reported_at_once() {
    let stage = Stage::listing(&[]);
    let service = following(&stage);
    let error = service.get_conn().await.unwrap_err();
    assert_eq!(
        (error.kind(), cause(&error).kind()),
        (GetErrorKind::NoHosts, Kind::NoRecords)
    );
    assert_eq!(error.waited(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn closing_or_dropping_ends_lookups_and_checks_that_are_under_way() {
    let stage = Stage::default();
    stage.script().lookup_time = 4 * SECOND;
    stage.script().check_times.insert("a:1", SECOND);
    let build = || {
        let builder = Stage::default().service().hosts(["a:1"]);
        builder
            .discovery(stage.discovery())
            .health(stage.health())
            .build()
            .unwrap()
    };
    let closed = build();
    let close = async {
        sleep(MS).await;
        assert!(stage.holders() > 3);
        closed.close().await;
    };
    assert_eq!(
        tokio::join!(closed.refresh(), close).0.unwrap_err().kind(),
        Kind::Closed
    );
    sleep(MS).await;
    assert_eq!(stage.holders(), 1);

    let dropped = build();
    let chooser = Chooser::builder("db")
        .hosts(["a:1"])
        .discovery(stage.discovery())
        .health(stage.health());
    let chooser = chooser.build().unwrap();
    sleep(MS).await;
    drop((dropped, chooser));
    sleep(MS).await;
    assert_eq!(stage.holders(), 1);
    assert_eq!(
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks(),
        0
    );
}

#[test]
fn a_chooser_needs_a_runtime_only_for_background_work() {
    let (stage, builder) = (Stage::default(), || Chooser::builder("db"));
    assert!(builder().build().unwrap().status().discovery.is_none());
    assert_eq!(
        builder().discovery(stage.discovery()).build().unwrap_err(),
        ConfigError::NoRuntime
    );
    assert_eq!(
        builder().health(stage.health()).build().unwrap_err(),
        ConfigError::NoRuntime
    );
}
