//! The forward proxy, between scripted clients and origins.
//!
//! Every destination is on loopback, and names are resolved by the tests themselves. Linux
//! only, because other systems do not answer on all of 127.0.0.0/8.

#![cfg(all(feature = "proxy", target_os = "linux"))]

mod access;
mod caddyfile;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "cli")]
mod command_site;
mod forwarding;
mod http2;
#[path = "../kit/mod.rs"]
mod kit;
mod limits;
mod reuse;
mod sources;
mod support;
mod tunnels;
