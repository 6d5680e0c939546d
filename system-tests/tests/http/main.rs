//! The HTTP client against nginx and tonic, and the balancer example.

mod balancer;
mod grpc;
#[allow(dead_code, reason = "its `main` is not called")]
#[path = "../../../examples/grpc_client.rs"]
mod grpc_client;
#[allow(dead_code, reason = "its `main` is not called")]
#[path = "../../../examples/http_client.rs"]
mod http_client;
mod nginx;
mod srv;

use std::time::Duration;

/// Waits for `holds`, which should come soon.
async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let waited = tokio::time::timeout(Duration::from_secs(30), wait).await;
    assert!(waited.is_ok(), "never happened: {what}");
}
