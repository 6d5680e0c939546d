//! Finding one healthy host of an SRV name.

use banditpool::discovery::{DiscoveryErrorKind as Kind, Dns};

use crate::name_server::NameServer;
use crate::sockets::{ClosedPort, Web};

#[tokio::test]
async fn discover_gives_the_best_target_that_accepts_a_connection() {
    let (server, dead) = (NameServer::start().await, ClosedPort::new());
    let (second, third) = (Web::ok().await, Web::ok().await);
    server
        .zone()
        .target(0, 1, "dead.test", dead.address().port());
    let error = server.dns().discover().await.unwrap_err();
    assert_eq!(error.kind(), Kind::Unhealthy);
    assert!(
        error.to_string().contains("dead.test") && error.to_string().contains("refused"),
        "{error}"
    );

    server
        .zone()
        .target(2, 99, "third.test", third.address.port());
    server
        .zone()
        .target(1, 0, "second.test", second.address.port());
    let host = server.dns().discover().await.unwrap();
    assert_eq!(host.address().server_name(), Some("second.test"));
    assert_eq!(host.address().socket_addr(), Some(second.address));
}

#[tokio::test]
async fn discover_does_not_judge_a_udp_service_by_tcp() {
    let (server, no_tcp) = (NameServer::start().await, ClosedPort::new());
    let port = no_tcp.address().port();
    server
        .zone()
        .srv_at("_sip._udp.test", 0, 1, "a.test", port)
        .ip("a.test", "127.0.0.1");
    let host = Dns::srv("sip", "udp", "test")
        .name_server(server.address)
        .discover()
        .await;
    assert_eq!(host.unwrap().address().port(), Some(port));
}
