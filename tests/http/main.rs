//! The HTTP client against servers in this process.

#![cfg(feature = "http")]

mod bodies;
mod http2;
mod outcomes;
mod retries;
mod routing;
mod support;
#[cfg(feature = "tls")]
mod tls;
