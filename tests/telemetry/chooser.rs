//! A chooser reports as a service does.

use banditpool::{Chooser, ChooserBuilder, Fault, Score};

use crate::recorder::Tape;
use crate::support::*;

fn chooser() -> ChooserBuilder {
    Chooser::builder("db").hosts(["a:1"]).seed(7)
}

#[tokio::test(start_paused = true)]
async fn picks_and_marks_reach_statsd_and_the_facade() {
    let (tape, collector) = (Tape::default(), Collector::new());
    let _installed = metrics::set_default_local_recorder(&tape);
    let chooser = chooser().statsd(collector.address()).build().unwrap();
    let pick = chooser.get().unwrap();
    wait(20).await;
    pick.mark(None, Score::UP);
    chooser.get().unwrap().mark(Some(Fault::Fatal), Score::DOWN);
    drop(chooser.get().unwrap());
    let lines = collector.listen(1).await;
    for (name, sum) in [
        ("conns.get.count", 3.0),
        ("conns.put.count", 3.0),
        ("conns.dropped", 1.0),
        ("conns.active.period", 20.0),
        ("host.a_1.requests", 3.0),
        ("host.a_1.failures", 1.0),
    ] {
        assert_eq!(lines.sum(name), sum, "{name}");
    }
    assert_eq!(lines.last("hosts.up"), 1.0);
    assert_eq!(
        tape.values("banditpool_conns_get_total{service=db}")
            .iter()
            .sum::<f64>(),
        3.0
    );

    chooser.remove("a:1");
    chooser.get().unwrap_err();
    drop(chooser);
    assert_eq!(collector.lines().sum("conns.get.errors"), 1.0);
    assert_eq!(collector.listen(3).await.0.len(), 0);
    assert_eq!(
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks(),
        0
    );
}

#[test]
fn with_no_runtime_a_thread_sends_to_statsd() {
    let collector = Collector::new();
    let chooser = chooser().statsd(collector.address()).build().unwrap();
    let began = std::time::Instant::now();
    // Twice, so that the second cannot be the flush at the start.
    for _ in 0..2 {
        chooser.get().unwrap().mark(None, Score::UP);
        while collector.lines().sum("conns.put.count") == 0.0 {
            assert!(began.elapsed().as_secs() < 60);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
}

#[cfg(feature = "status-page")]
#[tokio::test(start_paused = true)]
async fn the_page_shows_a_chooser_until_it_is_dropped() {
    use crate::page::services;

    let (page, chooser) = (
        banditpool::telemetry::StatusPage::new(),
        chooser().build().unwrap(),
    );
    page.watch_chooser(&chooser).unwrap();
    chooser.get().unwrap().mark(Some(Fault::Fatal), Score::DOWN);
    chooser.get().unwrap().mark(None, Score::UP);
    wait(2_001).await;
    let report = &services(&page, "").await[0];
    assert_eq!(report["hosts"][0]["address"], "a:1");
    assert_eq!(
        report["hosts"][0]["reason"],
        "50% of recent requests failed"
    );
    drop(chooser);
    wait(1).await;
    assert_eq!(format!("{page:?}"), "StatusPage { services: 0 }");
}
