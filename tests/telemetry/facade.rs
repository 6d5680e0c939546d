//! What reaches a recorder of the `metrics` facade.

use banditpool::Score;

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
