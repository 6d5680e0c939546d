//! Addresses and drivers, against sockets and mock servers on loopback.

mod address;
#[cfg(feature = "bb8")]
mod bb8;
mod closure;
#[cfg(feature = "postgres")]
mod connection_string;
#[cfg(feature = "deadpool")]
mod deadpool;
#[path = "../kit/mod.rs"]
mod kit;
mod multiplex;
mod net_dial;
mod net_evidence;
mod net_reuse;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "serde")]
mod settings;
mod support;
#[cfg(feature = "tls")]
mod tls;
