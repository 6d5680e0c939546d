//! What reaches a recorder of the `metrics` facade.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use banditpool::{GetOptions, Score};

use crate::recorder::Tape;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn figures_have_labels_and_base_units_and_need_no_statsd() {
    let tape = Tape::default();
    let _installed = metrics::set_default_local_recorder(&tape);
    let service = builder(&["a:1"]).build().unwrap();
    for _ in 0..2 {
        let conn = service.get_conn().await.unwrap();
        wait(250).await;
        conn.release(None, Score::new(0.5).unwrap());
    }
    wait(600).await;
    service.remove("a:1");
    wait(2_000).await;

    let of_service = |name| tape.values(&format!("banditpool_{name}{{service=db}}"));
    let of_host = |name| tape.values(&format!("banditpool_host_{name}{{service=db,address=a:1}}"));
    assert_eq!(of_service("conns_get_total"), [0.0, 2.0, 0.0, 0.0]);
    assert_eq!(of_service("conns_active_period_seconds"), [0.25, 0.25]);
    assert_eq!(of_service("hosts_score"), [0.5]);
    assert_eq!(of_service("hosts"), [1.0, 1.0, 0.0, 0.0]);
    assert_eq!(of_host("score"), [0.5, 0.0]);
    assert_eq!(of_host("state"), [1.0, 1.0, 0.0]);
    assert_eq!(of_host("requests_total"), [0.0, 2.0, 0.0]);
}

#[tokio::test(start_paused = true)]
async fn a_recorder_installed_late_gets_figures_and_descriptions() {
    let _service = builder(&["a:1"]).build().unwrap();
    wait(2_500).await;
    let tape = Tape::default();
    let _installed = metrics::set_default_local_recorder(&tape);
    wait(10_000).await;
    assert_eq!(tape.values("banditpool_hosts{service=db}"), [1.0; 10]);
    let descriptions = tape.descriptions.lock().unwrap();
    assert_eq!(descriptions["banditpool_hosts"].kind, "gauge");
}

#[tokio::test(start_paused = true)]
async fn a_recorder_on_the_previous_version_of_the_facade_gets_the_figures_too() {
    use metrics_024::{
        Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit,
    };

    /// Counts the gets of `db`.
    struct Gets(Arc<AtomicU64>);
    impl Recorder for Gets {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
            match *key == Key::from_parts("banditpool_conns_get_total", &[("service", "db")]) {
                true => self.0.clone().into(),
                false => Counter::noop(),
            }
        }
        fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::noop()
        }
        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::noop()
        }
    }

    let gets = Gets(Arc::default());
    let _installed = metrics_024::set_default_local_recorder(&gets);
    let service = builder(&["a:1"]).build().unwrap();
    use_once(&service).await;
    service.close().await;
    assert_eq!(gets.0.load(SeqCst), 1);
}

#[tokio::test(start_paused = true)]
async fn opentelemetrys_names_have_the_limit_the_states_and_the_timeouts() {
    let tape = Tape::default();
    let _installed = metrics::set_default_local_recorder(&tape);
    let builder = builder(&["a:1", "b:1"]).max_conns(2).max_total_conns(3);
    let service = builder.opentelemetry_metrics(true).build().unwrap();
    wait(10).await;
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(service.get_conn().await.unwrap());
    }
    let hurried = GetOptions::new().timeout(Duration::from_millis(10));
    service.get_conn_with(&hurried).await.unwrap_err();
    held.pop().unwrap().release(None, Score::UP);
    wait(1_000).await;

    let values = |name: &str, more: &str| {
        tape.values(&format!(
            "db.client.connection.{name}{{db.client.connection.pool.name=db{more}}}"
        ))
    };
    for (name, labels, last) in [
        ("count", ",db.client.connection.state=used", 2.0),
        ("count", ",db.client.connection.state=idle", 1.0),
        ("max", "", 3.0),
        ("idle.max", "", 3.0),
        ("idle.min", "", 2.0),
        ("pending_requests", "", 0.0),
        ("create_time", "", 0.003),
    ] {
        assert_eq!(values(name, labels).last(), Some(&last), "{name}{labels}");
    }
    assert_eq!(values("timeouts", "").iter().sum::<f64>(), 1.0);
    assert_eq!(
        ["wait_time", "use_time"].map(|name| values(name, "").len()),
        [3, 1]
    );
}
