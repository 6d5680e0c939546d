//! Runs each recipe against real servers, beside a host that is down.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use system_tests::nginx::Nginx;
use system_tests::postgres::Postgres;
use system_tests::process::free_port;
use tonic::codegen::tokio_stream::StreamExt;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::{example, output_of};

fn run(name: &str, arguments: &[&str]) -> String {
    let down = format!("127.0.0.1:{}", free_port());
    output_of(example(name).args(arguments).arg(down))
}

#[test]
fn diesel_queries_the_live_server_and_a_bad_query_blames_no_host() {
    let server = Postgres::start();
    let (port, address) = (server.port(), format!("127.0.0.1:{}", server.port()));
    let output = run("diesel_async", &["postgres", &address]);
    let answer = format!("inet_server_port() = {port}");
    assert_eq!(output.matches(&answer).count(), 2, "{output}");
    assert!(output.contains("division by zero"), "{output}");
    assert!(
        output.contains(&format!("{address}: blamed for 0")),
        "{output}"
    );
}

#[test]
fn reqwest_is_steered_away_from_the_host_that_is_down() {
    let port = free_port();
    let site = format!("server {{ listen 127.0.0.1:{port}; return 200 ok; }}");
    let nginx = Nginx::start(port, &site, &[]);
    let output = run("reqwest_chooser", &[&nginx.address()]);
    let answered: u32 = output.split(' ').next().unwrap().parse().unwrap();
    assert!(answered >= 80, "{output}");
}

#[test]
fn all_callers_share_one_connection_to_a_host() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let (runtime, sockets) = (
        tokio::runtime::Runtime::new().unwrap(),
        Arc::new(AtomicUsize::new(0)),
    );
    let counter = sockets.clone();
    runtime.spawn(async move {
        let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener).unwrap());
        let incoming = incoming.map(|socket| {
            counter.fetch_add(1, SeqCst);
            socket
        });
        let (_reporter, health) = tonic_health::server::health_reporter();
        Server::builder()
            .serve_with_incoming(health, incoming)
            .await
    });
    let output = run("shared_client", &[&address]);
    assert_eq!(output, "50 of 50 calls were answered\n");
    assert_eq!(sockets.load(SeqCst), 1);
}
