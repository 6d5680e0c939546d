use std::io::ErrorKind;
use std::time::Duration;

use banditpool::driver::DialStep;
use banditpool::{Address, Driver, Fault, GetErrorKind, NetDriver, Service};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout};

use crate::support::{failed_test, ms, refusing, serve};

async fn mute() -> Address {
    serve(|_, stream| async move {
        let _open = stream;
        std::future::pending().await
    })
    .await
}

#[tokio::test]
async fn a_name_is_resolved_and_dialled() {
    let address = mute().await;
    let name = format!("localhost:{}", address.port().unwrap());
    let conn = NetDriver::tcp().dial(&name.parse().unwrap()).await.unwrap();
    assert_eq!(conn.peer_addr(), address.socket_addr());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn settings_reach_the_socket() {
    let (address, secs) = (mute().await, Duration::from_secs);
    let driver = NetDriver::tcp()
        .keepalive(secs(7))
        .keepalive_interval(secs(2))
        .keepalive_retries(5)
        .user_timeout(ms(1500))
        .source_address("127.0.0.9".parse().unwrap());
    let conn = driver.dial(&address).await.unwrap();
    let socket = socket2::SockRef::from(&conn);
    assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
    assert_eq!(socket.tcp_keepalive_time().unwrap(), secs(7));
    assert_eq!(socket.tcp_keepalive_interval().unwrap(), secs(2));
    assert_eq!(socket.tcp_keepalive_retries().unwrap(), 5);
    assert_eq!(socket.tcp_user_timeout().unwrap(), Some(ms(1500)));
    assert_eq!(conn.local_addr().unwrap().ip().to_string(), "127.0.0.9");

    let bare = NetDriver::tcp().nodelay(false).keepalive(None);
    let conn = bare.dial(&address).await.unwrap();
    let socket = socket2::SockRef::from(&conn);
    assert!(!socket.tcp_nodelay().unwrap() && !socket.keepalive().unwrap());
}

#[tokio::test]
async fn a_senseless_setting_fails_the_build_by_name() {
    let tcp = NetDriver::tcp;
    for (driver, setting) in [
        (tcp().connect_timeout(Duration::ZERO), "connect_timeout"),
        (tcp().read_timeout(Duration::MAX), "read_timeout"),
        (tcp().write_timeout(Duration::ZERO), "write_timeout"),
        (tcp().keepalive(ms(10)), "keepalive"),
        (tcp().keepalive_retries(0), "keepalive_retries"),
        (tcp().user_timeout(Duration::MAX), "user_timeout"),
    ] {
        let error = Service::builder("bad", driver)
            .build()
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with(&format!("{setting} must be from")),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_failed_dial_keeps_its_kind_and_names_its_step() {
    let (_port, refused) = refusing();
    let path: Address = "/no/such/socket".parse().unwrap();
    let from = |source: &str| NetDriver::tcp().source_address(source.parse().unwrap());
    for (driver, address, kind, step, is_permanent) in [
        (
            NetDriver::tcp(),
            &refused,
            ErrorKind::ConnectionRefused,
            DialStep::Connect,
            false,
        ),
        (
            from("192.0.2.1"),
            &refused,
            ErrorKind::AddrNotAvailable,
            DialStep::Bind,
            true,
        ),
        (
            from("::1"),
            &refused,
            ErrorKind::AddrNotAvailable,
            DialStep::Bind,
            true,
        ),
        (
            NetDriver::unix(),
            &refused,
            ErrorKind::InvalidInput,
            DialStep::Settings,
            true,
        ),
        (
            NetDriver::udp(),
            &path,
            ErrorKind::InvalidInput,
            DialStep::Settings,
            true,
        ),
    ] {
        let error = driver.dial(address).await.unwrap_err();
        let found = (
            error.kind(),
            DialStep::of(&error),
            driver.is_permanent(&error),
        );
        assert_eq!(found, (kind, Some(step), is_permanent), "{error}");
    }
}

#[tokio::test]
async fn a_refusal_and_a_full_pool_are_told_apart() {
    let (_port, refused) = refusing();
    let build = |host: &Address| {
        let builder = Service::builder("net", NetDriver::tcp()).hosts([host]);
        builder.max_conns(1).build().unwrap()
    };
    let error = build(&refused).get_conn().await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::Unreachable);
    let failure = &error.failures()[0];
    assert_eq!(failure.address(), &refused);
    assert_eq!(
        failure.error().unwrap().kind(),
        ErrorKind::ConnectionRefused
    );

    let full = build(&mute().await);
    let _held = full.get_conn().await.unwrap();
    let options = banditpool::GetOptions::new().timeout(ms(20));
    let error = full.get_conn_with(&options).await.unwrap_err();
    assert_eq!(error.kind(), GetErrorKind::Timeout);
    assert!(error.to_string().contains("lent 1"), "{error}");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn connect_timeout_ends_a_dial_that_gets_no_answer() {
    // With its backlog full, a listener drops further SYNs.
    let (socket, address) = refusing();
    let _listener = socket.listen(0).unwrap();
    let _queued = NetDriver::tcp().dial(&address).await.unwrap();
    let driver = NetDriver::tcp().connect_timeout(ms(50));
    let error = driver.dial(&address).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!(error.to_string().contains("connect_timeout"), "{error}");
}

#[tokio::test]
async fn a_read_times_out_counting_from_the_last_request() {
    let driver = NetDriver::tcp().read_timeout(ms(1000));
    let mut conn = driver.dial(&mute().await).await.unwrap();
    tokio::time::pause();
    assert!(timeout(ms(900), conn.read_u8()).await.is_err());
    conn.write_all(b"?").await.unwrap();
    let asked = Instant::now();
    let error = conn.read_u8().await.unwrap_err();
    assert!((ms(1000)..ms(1005)).contains(&asked.elapsed()));
    assert_eq!(
        (error.kind(), driver.classify(&error)),
        (ErrorKind::TimedOut, Fault::Fatal)
    );
    assert!(!driver.is_reusable(&mut conn));
}

#[tokio::test]
async fn a_write_to_a_peer_that_never_reads_times_out() {
    let driver = NetDriver::tcp().write_timeout(ms(50));
    let mut conn = driver.dial(&mute().await).await.unwrap();
    let mut flood = tokio::io::repeat(0).take(1 << 30);
    let error = tokio::io::copy(&mut flood, &mut conn).await.unwrap_err();
    assert!(error.to_string().contains("write_timeout"), "{error}");
    assert!(!driver.is_reusable(&mut conn));
}

#[tokio::test]
async fn udp_keeps_datagrams_whole_and_notices_a_late_one() {
    let server = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let driver = NetDriver::udp();
    let mut conn = driver
        .dial(&server.local_addr().unwrap().into())
        .await
        .unwrap();
    conn.write_all(b"ping").await.unwrap();
    let mut buffer = [0; 16];
    let (count, client) = server.recv_from(&mut buffer).await.unwrap();
    assert_eq!(&buffer[..count], b"ping");
    server.send_to(b"pong", client).await.unwrap();
    assert_eq!(conn.read(&mut buffer).await.unwrap(), 4);
    driver.test_on_borrow(&mut conn, ms(0)).await.unwrap();

    server.send_to(b"pong again", client).await.unwrap();
    assert_eq!(
        driver.classify(&failed_test(&driver, &mut conn).await),
        Fault::Stale
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_path_is_dialled_as_a_unix_socket() {
    let path = std::env::temp_dir().join(format!("banditpool-{}.sock", std::process::id()));
    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    let address = path.to_str().unwrap().parse().unwrap();
    for driver in [NetDriver::unix(), NetDriver::tcp()] {
        let mut conn = driver.dial(&address).await.unwrap();
        let (mut peer, _) = listener.accept().await.unwrap();
        conn.write_u8(7).await.unwrap();
        assert_eq!(peer.read_u8().await.unwrap(), 7);
        assert_eq!(conn.peer_addr(), None);
        drop(peer);
        assert_eq!(
            driver.classify(&failed_test(&driver, &mut conn).await),
            Fault::Stale
        );
    }
    std::fs::remove_file(path).unwrap();
}
