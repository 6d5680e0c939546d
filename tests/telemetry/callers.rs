//! Callers who fail show in the counters and on the page, though no host is to blame.

use std::time::Duration;

use banditpool::{GetOptions, Score};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::page::{services, watched};
use crate::support::*;

const MS: Duration = Duration::from_millis(1);

#[tokio::test(start_paused = true)]
async fn each_way_of_failing_a_caller_has_its_counter() {
    let collector = Collector::new();
    let builder = builder(&["a:1"]).statsd(collector.address());
    let service = builder.max_conns(1).build().unwrap();
    let held = service.get_conn().await.unwrap();
    let hurried = GetOptions::new().timeout(10 * MS);
    service.get_conn_with(&hurried).await.unwrap_err();
    timeout(10 * MS, service.get_conn()).await.unwrap_err();
    drop(held);
    let refuse = async |_: &mut _| Err::<(), _>(std::io::Error::other("no"));
    service.call(refuse).await.unwrap_err();
    service.remove("a:1");
    service.get_conn().await.unwrap_err();

    let lines = collector.listen(1).await;
    for (name, count) in [
        ("conns.get.errors", 2.0),
        ("conns.get.timeouts", 1.0),
        ("conns.get.shed", 0.0),
        ("conns.get.cancelled", 1.0),
        ("conns.dropped", 1.0),
        ("calls.errors", 1.0),
        ("calls.timeouts", 0.0),
    ] {
        assert_eq!(lines.sum(name), count, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_service_is_sick_while_its_hosts_are_well_and_then_recovers() {
    for is_deadline_told in [true, false] {
        let collector = Collector::new();
        let builder = builder(&["a:1", "b:1"]).statsd(collector.address());
        let service = builder.max_conns(1).build().unwrap();
        let page = watched(&service);
        // Five times what two connections can do.
        let mut callers = JoinSet::new();
        for service in vec![service.clone(); 1_000] {
            callers.spawn(async move {
                let options = GetOptions::new().timeout(if is_deadline_told {
                    200 * MS
                } else {
                    30_000 * MS
                });
                let work = async {
                    let conn = service.get_conn_with(&options).await.ok()?;
                    wait(40).await;
                    conn.release(None, Score::UP);
                    Some(())
                };
                match is_deadline_told {
                    true => work.await,
                    false => timeout(200 * MS, work).await.ok()?,
                }
            });
            wait(4).await;
        }
        let failed = callers
            .join_all()
            .await
            .iter()
            .filter(|end| end.is_none())
            .count() as f64;

        let report = &services(&page, "").await[0];
        assert_eq!(
            (&report["counts"]["up"], &report["counts"]["out"]),
            (&2.into(), &0.into())
        );
        assert!(failed > 700.0, "{failed}");
        assert_eq!(report["callers"]["failure_share"], failed / 1_000.0);
        let sickness = report["callers"]["sickness"].as_str().unwrap();
        let ways = [
            "shed under overload",
            "timed out waiting",
            "gave up waiting",
        ];
        assert!(ways.iter().any(|way| sickness.contains(way)), "{sickness}");
        let lines = collector.listen(1).await;
        let counted = ["conns.get.errors", "conns.get.cancelled", "conns.dropped"]
            .map(|name| lines.sum(name));
        assert_eq!(counted.iter().sum::<f64>(), failed);

        wait(10_000).await;
        use_once(&service).await;
        let callers = &services(&page, "").await[0]["callers"];
        assert_eq!(
            *callers,
            serde_json::json!({"failure_share": 0.0, "sickness": null})
        );
    }
}

#[tokio::test(start_paused = true)]
async fn shed_callers_and_calls_that_time_out_are_counted_apart() {
    let collector = Collector::new();
    let builder = builder(&["a:1"]).statsd(collector.address());
    let service = builder.max_conns(1).call_timeout(50 * MS).build().unwrap();
    for _ in 0..20 {
        let conn = service.get_conn().await.unwrap();
        wait(40).await;
        conn.release(None, Score::UP);
    }
    let held = service.get_conn().await.unwrap();
    let hurried = GetOptions::new().total_timeout(60 * MS);
    assert!(service.get_conn_with(&hurried).await.unwrap_err().is_shed());
    held.release(None, Score::UP);
    let hang = async |_: &mut _| std::future::pending::<std::io::Result<()>>().await;
    service.call(hang).await.unwrap_err();

    let lines = collector.listen(2).await;
    let counts = ["conns.get.shed", "conns.get.timeouts", "calls.timeouts"];
    assert_eq!(counts.map(|name| lines.sum(name)), [1.0, 0.0, 1.0]);
}
