//! Discovery and health checks, against scripted resolvers, checks and name servers.

#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "dns")]
mod dns_once;
#[cfg(feature = "dns")]
mod dns_service;
mod health;
mod health_load;
#[cfg(feature = "http")]
mod http_check;
#[path = "../kit/mod.rs"]
mod kit;
mod lifetime;
#[cfg(feature = "dns")]
mod name_server;
mod placement;
mod refresh;
mod rolling;
// Each feature's tests use a different part.
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
mod sockets;
mod stage;
mod survey;
