//! What reaches a statsd collector, and when.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use banditpool::telemetry::Statsd;
use banditpool::{Fault, GetOptions, Score, Service};
use cadence::{MetricSink, StatsdClient};

use crate::support::*;

fn reporting(hosts: &[&str]) -> (Service<Fake>, Collector) {
    let collector = Collector::new();
    let service = builder(hosts).statsd(collector.address()).build();
    (service.unwrap(), collector)
}

#[tokio::test(start_paused = true)]
async fn the_nine_metrics_of_pooly_keep_their_names_types_and_meanings() {
    let (service, collector) = reporting(&["a:1"]);
    let conn = service.get_conn().await.unwrap();
    wait(20).await;
    conn.release(None, Score::new(0.5).unwrap());
    let conn = service.get_conn().await.unwrap();
    conn.release_as(Some(Fault::Fatal), Score::UP);
    let no_time = GetOptions::new().timeout(Duration::from_millis(1));
    service.get_conn_with(&no_time).await.unwrap_err();

    let lines = collector.listen(1).await;
    for (name, kind, values) in [
        ("hosts.count", "g", &[1.0, 1.0][..]),
        ("conns.count", "g", &[1.0, 1.0]),
        ("conns.fails", "c", &[0.0, 1.0]),
        ("conns.get.count", "c", &[0.0, 2.0]),
        ("conns.get.fails", "c", &[0.0, 1.0]),
        ("conns.put.count", "c", &[0.0, 2.0]),
        ("conns.get.delay", "ms", &[3.0, 0.0]),
        ("conns.active.period", "ms", &[20.0, 0.0]),
        // The first get found the host unscored.
        ("hosts.score", "ms", &[50.0]),
    ] {
        assert_eq!(lines.values(name), values, "{name}");
        assert!(lines.named(name).all(|line| line.kind == kind), "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn times_keep_their_fractions_of_a_millisecond() {
    let (service, collector) = reporting(&["a:1"]);
    let conn = service.get_conn().await.unwrap();
    tokio::time::advance(Duration::from_micros(1_250)).await;
    conn.release(None, Score::UP);
    let lines = collector.listen(1).await;
    assert_eq!(lines.values("conns.active.period"), [1.25]);
}

#[tokio::test(start_paused = true)]
async fn a_lone_event_arrives_within_a_second_and_the_last_on_close() {
    let (service, collector) = reporting(&["a:1"]);
    use_once(&service).await;
    assert_eq!(collector.listen(1).await.sum("conns.get.count"), 1.0);

    let conn = service.get_conn().await.unwrap();
    let release = async {
        wait(5).await;
        conn.release(None, Score::UP);
    };
    tokio::join!(service.close(), release);
    let lines = collector.lines();
    assert_eq!(lines.sum("conns.get.count"), 1.0);
    assert_eq!(lines.sum("conns.put.count"), 1.0);
    let mut gauges = lines.0.iter().filter(|line| line.kind == "g");
    assert!(gauges.all(|line| lines.last(&line.name["service.db.".len()..]) == 0.0));

    drop(service);
    assert_eq!(collector.listen(5).await.0.len(), 0);
}

#[test]
fn dropping_flushes_even_after_the_runtime_has_gone() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().start_paused(true).build().unwrap();
    let (service, collector) = runtime.block_on(async { reporting(&["a:1"]) });
    runtime.block_on(use_once(&service));
    let conn = runtime.block_on(service.get_conn()).unwrap();
    drop((service, runtime));
    let lines = collector.lines();
    assert_eq!(lines.sum("conns.get.count"), 2.0);
    assert_eq!(lines.sum("host.a_1.requests"), 1.0);

    conn.release(None, Score::UP);
    assert_eq!(collector.lines().sum("conns.put.count"), 1.0);
}

#[tokio::test(start_paused = true)]
async fn a_flood_goes_out_in_a_few_full_packets_with_its_true_rate() {
    let (service, collector) = reporting(&["a:1"]);
    service.ready().await.unwrap();
    collector.packets();
    for _ in 0..20_000 {
        use_once(&service).await;
    }
    wait(1_000).await;

    let packets = collector.packets();
    assert!((2..=20).contains(&packets.len()), "{}", packets.len());
    let mut all_but_last = packets.iter().rev().skip(1);
    assert!(all_but_last.all(|packet| (1_350..=1_432).contains(&packet.len())));
    let lines = Lines::parse(&packets);
    assert_eq!(lines.values("conns.get.count"), [20_000.0]);
    assert_eq!(lines.events("conns.get.delay"), 20_000.0);
    assert_eq!(lines.events("conns.active.period"), 20_000.0);
}

#[tokio::test(start_paused = true)]
async fn timer_counts_survive_a_receiver_that_truncates_the_inverse_rate() {
    let (service, collector) = reporting(&["a:1"]);
    for gets in [129, 190, 255, 1_000, 7_777] {
        for _ in 0..gets {
            use_once(&service).await;
        }
        let lines = collector.listen(1).await;
        let events = lines
            .named("conns.get.delay")
            .map(|line| (1.0 / line.rate) as u64);
        assert_eq!(events.sum::<u64>(), gets);
    }
}

#[tokio::test(start_paused = true)]
async fn an_instance_is_one_part_of_the_name_or_else_a_tag() {
    for (tags, name, tag) in [
        (false, "shop.web-1_eu.service.db.hosts.count", ""),
        (true, "shop.service.db.hosts.count", "instance:web-1.eu"),
    ] {
        let collector = Collector::new();
        let statsd = Statsd::new(collector.address()).prefix("shop").tags(tags);
        let _service = builder(&["a:1"])
            .statsd(statsd)
            .instance("web-1.eu")
            .build()
            .unwrap();
        let lines = collector.listen(1).await.0;
        assert!(
            lines
                .iter()
                .any(|line| line.name == name && line.tags == tag),
            "{lines:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn counts_from_many_threads_add_up() {
    let sink = Spy::default();
    let statsd = Statsd::client(StatsdClient::from_sink("", sink.clone()));
    let service = builder(&["a:1", "b:1"]).statsd(statsd).build().unwrap();
    let mut tasks = tokio::task::JoinSet::new();
    for service in vec![service.clone(); 8] {
        tasks.spawn(async move {
            for _ in 0..2_000 {
                use_once(&service).await;
            }
        });
    }
    tasks.join_all().await;
    service.close().await;
    let lines = sink.lines();
    assert_eq!(lines.sum("conns.put.count"), 16_000.0);
    assert_eq!(lines.events("conns.get.delay"), 16_000.0);
    let by_host = lines.sum("host.a_1.requests") + lines.sum("host.b_1.requests");
    assert_eq!(by_host, 16_000.0);
}

#[tokio::test(start_paused = true)]
async fn the_sample_rate_thins_timers_and_leaves_counters_exact() {
    for (rate, samples, events) in [(0.1, 10..=35, 200.0), (0.0, 0..=0, 0.0)] {
        let collector = Collector::new();
        let builder = builder(&["a:1"]).statsd(collector.address());
        let service = builder.sample_rate(rate).build().unwrap();
        for _ in 0..200 {
            use_once(&service).await;
        }
        let lines = collector.listen(1).await;
        assert!(samples.contains(&lines.named("conns.get.delay").count()));
        assert_eq!(lines.events("conns.get.delay"), events);
        assert_eq!(lines.sum("conns.get.count"), 200.0);
    }
}

#[tokio::test(start_paused = true)]
async fn queue_wait_is_told_apart_from_dial_time() {
    let collector = Collector::new();
    let builder = builder(&["a:1"]).statsd(collector.address());
    let service = builder.max_conns(1).build().unwrap();
    service.ready().await.unwrap();
    let conn = service.get_conn().await.unwrap();
    let release = async {
        wait(40).await;
        conn.release(None, Score::UP);
    };
    tokio::join!(use_once(&service), release);
    let lines = collector.listen(1).await;
    assert_eq!(lines.values("conns.queue.delay"), [40.0]);
    assert_eq!(lines.values("conns.dial.delay"), [3.0]);
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn a_collector_that_was_away_gets_no_backlog_and_loses_nothing_after() {
    let path = std::env::temp_dir().join(format!("banditpool-{}.sock", std::process::id()));
    let service = builder(&["a:1"]).statsd(path.to_str().unwrap()).build();
    let service = service.unwrap();
    for _ in 0..2 {
        for _ in 0..5 {
            use_once(&service).await;
            wait(1_000).await;
        }
        let socket = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
        socket.set_nonblocking(true).unwrap();
        use_once(&service).await;
        wait(1_000).await;
        let mut packet = [0; 8_192];
        let length = socket.recv(&mut packet).unwrap();
        let lines = Lines::parse(&[String::from_utf8_lossy(&packet[..length]).into()]);
        assert_eq!(lines.values("conns.get.count"), [1.0]);
        // Left unread, its queue fills, and a blocking send would hang the test.
        wait(1_000_000).await;
        std::fs::remove_file(&path).unwrap();
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn a_flush_of_a_hundred_hosts_fits_the_shortest_queue_of_a_unix_socket() {
    let path = std::env::temp_dir().join(format!("banditpool-{}-full.sock", std::process::id()));
    let socket = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    socket.set_nonblocking(true).unwrap();
    let service = builder(&[])
        .hosts(many_hosts(100))
        .statsd(path.to_str().unwrap());
    let _service = service.build().unwrap();
    wait(1).await;
    std::fs::remove_file(&path).unwrap();
    let mut packet = [0; 8_192];
    let packets = std::iter::from_fn(|| {
        let length = socket.recv(&mut packet).ok()?;
        String::from_utf8(packet[..length].to_vec()).ok()
    });
    let lines = Lines::parse(&packets.take(10).collect::<Vec<_>>());
    assert_eq!(
        lines
            .0
            .iter()
            .filter(|line| line.name.ends_with(".state"))
            .count(),
        100
    );
    assert_eq!(lines.last("hosts.count"), 100.0);
}

#[tokio::test(start_paused = true)]
async fn a_closed_port_holds_up_neither_callers_nor_close() {
    let (service, collector) = reporting(&["a:1"]);
    service.ready().await.unwrap();
    collector.refuse_others();
    let started = tokio::time::Instant::now();
    for _ in 0..10 {
        use_once(&service).await;
        wait(1_000).await;
    }
    service.close().await;
    assert_eq!(started.elapsed(), Duration::from_secs(10));
    assert_eq!(collector.lines().sum("conns.get.count"), 0.0);
}

#[tokio::test(start_paused = true)]
async fn a_collector_given_by_name_hears_from_a_short_lived_service() {
    let collector = Collector::new();
    let name = collector.address().replace("127.0.0.1", "localhost");
    let service = builder(&["a:1"]).statsd(name).build().unwrap();
    use_once(&service).await;
    service.close().await;
    assert_eq!(collector.lines().sum("conns.get.count"), 1.0);
}

#[tokio::test(start_paused = true)]
async fn names_cannot_forge_a_line() {
    const FORGERY: &str = "x:1|c\nforged:9|c|#a:b,c";
    for tags in [false, true] {
        let collector = Collector::new();
        let statsd = Statsd::new(collector.address()).prefix(FORGERY).tags(tags);
        let builder = Service::builder(FORGERY, Fake::default()).statsd(statsd);
        let service = builder.hosts(["/x:1|c|#forged:9,a;b"]).build().unwrap();
        use_once(&service).await;
        let lines = collector.listen(1).await.0;
        assert!(lines.iter().any(|line| line.name.contains(".host.")));
        for line in lines {
            let safe = "x_1_c_forged_9_c__a_b_c";
            let prefix = format!("{safe}.service.{safe}.");
            assert!(line.name.starts_with(&prefix), "{line:?}");
            assert!(!(line.name + &line.tags).contains(['|', ',', ';', '#']));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_tags_the_address_leaves_the_name() {
    let collector = Collector::new();
    let statsd = Statsd::new(collector.address()).tags(true);
    let service = builder(&["10.0.0.1:80"]).statsd(statsd).build().unwrap();
    use_once(&service).await;
    let lines = collector.listen(1).await;
    let requests = lines.named("host.requests").last().unwrap();
    assert_eq!(
        (requests.value, &*requests.tags),
        (1.0, "address:10.0.0.1:80")
    );
    assert_eq!(lines.named("conns.get.count").last().unwrap().tags, "");
}

#[derive(Clone, Default)]
struct Spy(Arc<Mutex<Vec<String>>>);

impl Spy {
    fn lines(&self) -> Lines {
        Lines::parse(&self.0.lock().unwrap())
    }
}

impl MetricSink for Spy {
    fn emit(&self, line: &str) -> io::Result<usize> {
        self.0.lock().unwrap().push(line.to_owned());
        Ok(line.len())
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_of_the_users_keeps_its_prefix_and_tags() {
    let sink = Spy::default();
    let client = StatsdClient::builder("app", sink.clone()).with_tag("env", "test");
    let statsd = Statsd::client(client.build());
    let service = builder(&["a:1"]).statsd(statsd).build().unwrap();
    use_once(&service).await;
    service.close().await;
    let expected = "app.service.db.conns.get.count:1|c|#env:test".to_owned();
    assert!(sink.0.lock().unwrap().contains(&expected));
}

#[tokio::test(start_paused = true)]
async fn a_sink_that_panics_harms_neither_the_service_nor_later_flushes() {
    struct PanicsOnGets(Spy);
    impl MetricSink for PanicsOnGets {
        fn emit(&self, line: &str) -> io::Result<usize> {
            assert!(!line.contains("conns.get.count:1|"), "on purpose");
            self.0.emit(line)
        }
    }
    let sink = Spy::default();
    let statsd = Statsd::client(StatsdClient::from_sink("", PanicsOnGets(sink.clone())));
    let service = builder(&["a:1"]).statsd(statsd).build().unwrap();
    use_once(&service).await;
    wait(2_000).await;
    assert_eq!(sink.lines().sum("conns.put.count"), 1.0);
    use_once(&service).await;
    assert_eq!(service.close().await.unreturned, 0);
}

#[tokio::test(start_paused = true)]
async fn bad_settings_are_refused_by_name_and_without_secrets() {
    let url = "udp://me:hunter2@statsd:8125";
    assert!(!format!("{:?}", Statsd::new(url)).contains("hunter2"));
    for (builder, words) in [
        (
            builder(&[]).statsd("statsd:x"),
            "statsd must be a collector",
        ),
        (builder(&[]).statsd("statsd:x"), "the port must be"),
        (builder(&[]).statsd("udp://"), "it is empty"),
        (builder(&[]).statsd("unixstream:///a"), "only udp://"),
        (
            builder(&[]).statsd(Statsd::new("127.0.0.1").tag("", "x")),
            "tag must be",
        ),
        (builder(&[]).instance(" "), "instance must be"),
        (builder(&[]).statsd(url), "looks like a URL"),
        (builder(&[]).sample_rate(1.5), "sample_rate must be from 0"),
        (builder(&[]).sample_rate(f64::NAN), "sample_rate"),
        (
            builder(&[]).max_reported_hosts(10_001),
            "max_reported_hosts",
        ),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}
