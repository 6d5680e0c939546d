//! The HTTP client against servers in this process.

#![cfg(feature = "http")]

mod bodies;
mod deadlines;
mod flow;
mod framing;
mod grpc;
mod hedging;
mod http2;
mod hyper_types;
#[path = "../kit/mod.rs"]
mod kit;
mod ordinary;
mod outcomes;
mod overload;
mod retries;
mod routing;
mod support;
#[cfg(feature = "tls")]
mod tls;
mod unavailable;
mod wire;
