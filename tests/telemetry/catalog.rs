//! The manual's list of metrics is what is sent.

use std::collections::{BTreeMap, BTreeSet};

use banditpool::Score;
use banditpool::discovery::Discovery;
use metrics::Unit;

use crate::recorder::{Description, Tape};
use crate::support::*;

/// The statsd name, facade name, type, unit and meaning of each metric in the manual.
fn documented() -> Vec<[&'static str; 5]> {
    let rows = include_str!("../../docs/metrics.md").lines();
    let cells = rows.map(|row| {
        let cells = row.trim_matches('|').split('|');
        (cells.map(|cell| cell.trim_matches([' ', '`']))).collect::<Vec<_>>()
    });
    let rows = cells.filter_map(|cells| <[&str; 5]>::try_from(cells).ok());
    (rows.filter(|row| row[1].starts_with("banditpool_"))).collect()
}

#[tokio::test(start_paused = true)]
async fn the_manual_lists_exactly_the_metrics_that_are_sent() {
    let (tape, collector) = (Tape::default(), Collector::new());
    let _installed = metrics::set_default_local_recorder(&tape);
    let builder = builder(&[])
        .discovery(Discovery::new(AnswersOnce::default()))
        .max_conns(1);
    let service = builder.statsd(collector.address()).build().unwrap();
    let conn = service.get_conn().await.unwrap();
    let release = async {
        wait(5).await;
        conn.release(None, Score::UP);
    };
    tokio::join!(use_once(&service), release);
    let lines = collector.listen(1).await.0;

    let rows = documented();
    let sent = lines.into_iter().map(|line| {
        let name = line.name.strip_prefix("service.db.").unwrap();
        let kinds = BTreeMap::from([("c", "counter"), ("g", "gauge"), ("ms", "timer")]);
        (name.replace("a_1", "<address>"), kinds[&*line.kind])
    });
    let listed = rows.iter().map(|row| (row[0].to_owned(), row[2]));
    assert_eq!(sent.collect::<BTreeSet<_>>(), listed.collect());

    let series = rows.iter().map(|row| match row[0].starts_with("host.") {
        true => format!("{}{{service=db,address=a:1}}", row[1]),
        false => format!("{}{{service=db}}", row[1]),
    });
    let recorded: BTreeSet<_> = tape.series.lock().unwrap().keys().cloned().collect();
    assert_eq!(recorded, series.collect());

    let descriptions = rows.iter().map(|&[_, name, kind, unit, meaning]| {
        let units = [
            ("count", Unit::Count),
            ("time", Unit::Seconds),
            ("score", Unit::Percent),
        ];
        let description = Description {
            kind,
            unit: Some(BTreeMap::from(units)[unit]),
            meaning: meaning.to_owned(),
        };
        (name.to_owned(), description)
    });
    assert_eq!(*tape.descriptions.lock().unwrap(), descriptions.collect());
}

#[tokio::test(start_paused = true)]
async fn failing_discovery_shows_as_errors_and_a_growing_age() {
    let collector = Collector::new();
    let builder = builder(&[]).discovery(Discovery::new(AnswersOnce::default()));
    let service = builder.statsd(collector.address()).build().unwrap();
    wait(1).await;
    let lines = collector.listen(120).await;
    let failures = service.status().discovery.unwrap().failures;
    assert!(failures > 0);
    assert_eq!(lines.sum("discovery.errors"), failures as f64);
    assert_eq!(lines.last("discovery.age"), 120_000.0);
}
