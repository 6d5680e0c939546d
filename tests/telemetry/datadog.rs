//! Datadog's addresses, constant tags and environment.

use std::process::Command;

use banditpool::telemetry::Statsd;

use crate::support::*;

async fn send_one_get(statsd: impl Into<Statsd>) {
    let service = builder(&["a:1"]).statsd(statsd).build().unwrap();
    use_once(&service).await;
    service.close().await;
}

#[tokio::test(start_paused = true)]
async fn metrics_arrive_at_a_udp_url() {
    let collector = Collector::new();
    send_one_get(format!("udp://{}", collector.address())).await;
    assert_eq!(collector.lines().sum("conns.get.count"), 1.0);
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn metrics_arrive_at_a_unix_url() {
    let path = std::env::temp_dir().join(format!("banditpool-{}-dsd.sock", std::process::id()));
    let socket = std::os::unix::net::UnixDatagram::bind(&path).unwrap();
    socket.set_nonblocking(true).unwrap();
    send_one_get(format!("unix://{}", path.display())).await;
    std::fs::remove_file(&path).unwrap();
    let mut packet = [0; 8_192];
    let packets = std::iter::from_fn(|| {
        let length = socket.recv(&mut packet).ok()?;
        String::from_utf8(packet[..length].to_vec()).ok()
    });
    assert_eq!(
        Lines::parse(&packets.collect::<Vec<_>>()).sum("conns.get.count"),
        1.0
    );
}

#[tokio::test(start_paused = true)]
async fn constant_tags_are_on_every_line_and_cannot_forge_one() {
    let collector = Collector::new();
    let statsd = Statsd::new(collector.address())
        .tag("env", "test")
        .tag("canary", "");
    send_one_get(statsd.tag("env", "Prod").tag("a:b", "1|c\nx,y#z")).await;
    let lines = collector.lines().0;
    assert!(lines.iter().any(|line| line.kind == "ms"));
    for line in lines {
        assert_eq!(line.tags, "canary,env:Prod,a_b:1_c_x_y_z");
    }
}

/// It runs again in a process of its own, since a test cannot safely set variables in this one.
#[tokio::test(start_paused = true)]
async fn the_environment_gives_the_address_and_the_tags() {
    const INSIDE: &str = "BANDITPOOL_DATADOG_CHILD";
    if std::env::var_os(INSIDE).is_some() {
        return send_one_get(Statsd::from_datadog_env()).await;
    }
    let collector = Collector::new();
    let address = collector.address();
    let (host, port) = address.split_once(':').unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args([
        "--exact",
        "datadog::the_environment_gives_the_address_and_the_tags",
    ]);
    child.env_clear().envs([
        (INSIDE, "1"),
        ("DD_AGENT_HOST", host),
        ("DD_DOGSTATSD_PORT", port),
        ("DD_TAGS", "team:db, env:old"),
        ("DD_ENV", "prod"),
        ("DD_SERVICE", "shop"),
        ("DD_VERSION", "1.2.3"),
    ]);
    let output = child.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let lines = collector.lines();
    let tags = &lines.named("host.requests").last().unwrap().tags;
    assert_eq!(
        tags,
        "team:db,env:prod,service:shop,version:1.2.3,address:a:1"
    );
}
