//! A password reaches no receiver of metrics, and no status page.

use banditpool::discovery::Discovery;
use banditpool::driver::postgres::PostgresDriver;
use banditpool::driver::redis::RedisDriver;
use banditpool::health::Health;
use banditpool::telemetry::{Statsd, StatusPage};
use banditpool::{Driver, ServiceBuilder};
use tokio::net::TcpSocket;

use crate::page::ask;
use crate::recorder::Tape;
use crate::support::{Collector, wait};

/// What each receiver is told of a service whose host refuses, and is also listed by its URL.
async fn told<D: Driver>(builder: ServiceBuilder<D>, url: &str, tags: bool) -> [String; 3] {
    let (tape, collector, page) = (Tape::default(), Collector::new(), StatusPage::new());
    let _installed = metrics::set_default_local_recorder(&tape);
    let (_registry, hosts) = tokio::sync::watch::channel(vec![url.to_owned()]);
    let builder = builder
        .discovery(Discovery::new(hosts))
        .health(Health::driver());
    let service = builder
        .statsd(Statsd::new(collector.address()).tags(tags))
        .build()
        .unwrap();
    page.watch(&service);
    assert!(service.add(url).is_err() && service.get_conn().await.is_err());
    while service.status().hosts[0].health.is_none() || tape.series.lock().unwrap().is_empty() {
        wait(1).await;
    }
    let (_, report) = ask(&page, "GET", "/?format=json").await;
    service.close().await;
    let series = tape.series.lock().unwrap().keys().cloned().collect();
    [series, collector.packets().concat(), report]
}

#[tokio::test]
async fn a_password_is_in_no_metric_name_label_tag_or_report() {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = closed.local_addr().unwrap();
    let postgres = format!("postgres://ann:marker@{address}/shop?sslmode=disable");
    let redis = format!("redis://ann:marker@{address}");
    let by_postgres = PostgresDriver::new(&postgres).unwrap().into_builder("db");
    let by_redis = RedisDriver::new(&redis).unwrap().into_builder("db");
    for text in [
        told(by_postgres, &postgres, false).await,
        told(by_redis, &redis, true).await,
    ]
    .concat()
    {
        assert!(text.contains(&address.port().to_string()), "{text}");
        assert!(!text.contains("marker"), "{text}");
    }
}
