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

/// The bound on a wait. In any longer, the client's pings could end a hang and hide it.
const BEFORE_PINGS: Duration = Duration::from_secs(30);
