//! Discovery and health checks, against scripted resolvers, checks and name servers.

#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "dns")]
mod dns_once;
#[cfg(feature = "dns")]
mod dns_service;
#[cfg(feature = "http")]
mod http_check;
#[cfg(feature = "dns")]
mod name_server;
// Each feature's tests use a different part.
mod health;
mod lifetime;
mod placement;
mod refresh;
#[cfg_attr(not(feature = "cli"), allow(dead_code))]
mod sockets;
mod stage;
mod survey;
