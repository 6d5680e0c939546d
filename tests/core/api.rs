//! The shape of the core API, which programs are written against.

use std::error::Error;
use std::fmt::Debug;
use std::io;

use banditpool::{Address, ConfigError, Driver, NetDriver, Pool, Selecter};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};

use crate::support::*;

#[tokio::test]
async fn the_first_program_runs_as_written() -> Result<(), Box<dyn Error>> {
    crate::kit::logs::install();
    let bind = || TcpListener::bind("127.0.0.1:0");
    let servers = [bind().await?, bind().await?, bind().await?];
    let [first, second, third] = servers
        .each_ref()
        .map(|s| s.local_addr().unwrap().to_string());
    let collector = UdpSocket::bind("127.0.0.1:0").await?;

    let service = Service::builder("echo", NetDriver::tcp())
        .hosts([first.as_str(), second.as_str()])
        .max_conns(30)
        .statsd(collector.local_addr()?.to_string())
        .seed(7)
        .build()?;

    let mut conn = service.get_conn().await?;
    let sent = conn.write_all(b"ping\n").await;
    let chosen = usize::from(conn.address().to_string() == second);
    let () = conn.release(sent.as_ref().err(), Score::UP);

    service.add(third.as_str())?;
    service.add(third.clone())?;
    service.remove(first.as_str());
    service.remove(first);
    assert_eq!(service.status().hosts.len(), 2);
    service.close().await;

    let mut received = String::new();
    while received.is_empty() {
        let (mut socket, _) = servers[chosen].accept().await?;
        socket.read_to_string(&mut received).await?;
    }
    assert_eq!(received, "ping\n");
    Ok(())
}

/// The smallest driver. Its connection is `Send` but not `Sync`, and nothing is `Debug`.
struct DialOnly;

struct Counter(std::cell::Cell<u32>);

impl Driver for DialOnly {
    type Conn = Counter;
    type Error = io::Error;

    async fn dial(&self, _: &Address) -> io::Result<Counter> {
        Ok(Counter(0.into()))
    }
}

#[tokio::test(start_paused = true)]
async fn a_driver_needs_only_a_dial() {
    crate::kit::logs::install();
    let service = Service::builder("least", DialOnly)
        .hosts([A])
        .build()
        .unwrap();
    let mut counts = Vec::new();
    for error in [None, Some(io::Error::other("any error is fatal")), None] {
        let conn = service.get_conn().await.unwrap();
        counts.push(conn.0.replace(1));
        conn.release(error.as_ref(), Score::UP);
    }
    assert_eq!(counts, [0, 1, 0]);
    drop(service.get_conn().await.unwrap());
    assert_eq!(service.get_conn().await.unwrap().0.get(), 0);
}

/// Compiles only if the bounds hold for every driver.
#[expect(dead_code)]
fn bounds_hold<D: Driver>(service: Service<D>, pool: Pool<D>, _: &dyn Selecter) {
    fn handle<T: Clone + Debug + Send + Sync + 'static>() {}
    fn owned<T: Debug + Send + 'static>() {}
    fn error<T: Error + Send + Sync + 'static>() {}
    fn send(_: impl Future + Send) {}

    handle::<Service<D>>();
    handle::<Pool<D>>();
    handle::<Address>();
    handle::<Score>();
    handle::<Fault>();
    owned::<Conn<D>>();
    owned::<ServiceBuilder<D>>();
    error::<GetError<D::Error>>();
    error::<ConfigError>();
    send(service.get_conn());
    send(service.get_conn_with(&GetOptions::new()));
    send(service.ready());
    send(service.close());
    send(pool.get());
    send(pool.close());
}

#[tokio::test(start_paused = true)]
async fn hosts_come_from_any_iterator_of_text_or_hosts() {
    let builder = || Service::builder(String::from("shop"), Mock::new());
    let weighted = Host::new(A).unwrap().with_priority(2).with_weight(9);
    let built = [
        builder().hosts([A]),
        builder().hosts(vec![A.to_owned()]),
        builder().hosts([A.to_owned()].iter()),
        builder().hosts("a.test:1, A.TEST.:1 ".split(',')),
        builder().hosts([weighted]),
    ]
    .map(|builder| builder.build().unwrap());
    for service in &built {
        assert_eq!((service.name(), service.status().hosts.len()), ("shop", 1));
        assert_eq!(get(service).await.address().to_string(), A);
    }
    let weighted = host(&built[4], A);
    assert_eq!((weighted.priority, weighted.weight), (2, 9));
}

#[test]
fn an_address_displays_as_host_and_port_or_as_a_path() {
    for text in ["db.test:5432", "127.0.0.1:80", "[::1]:80", "/run/db.sock"] {
        assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
    }
}

#[test]
fn a_score_is_always_from_0_to_1() {
    assert_eq!((Score::UP.value(), Score::DOWN.value()), (1.0, 0.0));
    assert_eq!(Score::new(0.25).unwrap().value(), 0.25);
    for value in [f64::NAN, f64::INFINITY, -0.001, 1.001] {
        let error = Score::new(value).unwrap_err().to_string();
        assert!(error.contains("from 0 to 1"), "{error}");
    }
    let times = [Duration::ZERO, ms(1), Duration::MAX];
    for (latency, target) in times.iter().flat_map(|&a| times.map(|b| (a, b))) {
        let score = Score::from_latency(latency, target);
        assert!((0.0..=1.0).contains(&score.value()));
        assert_eq!(score == Score::UP, latency <= target);
    }
}

#[test]
fn building_without_a_runtime_or_its_timer_says_so() {
    let error = setup(&[A]).1.build().unwrap_err();
    assert!(error.to_string().contains("tokio runtime"), "{error}");
    let bare = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let _inside = bare.enter();
    let error = Pool::builder(A, Mock::new()).build().unwrap_err();
    assert_eq!(error, ConfigError::NoRuntime);
}
