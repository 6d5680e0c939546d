//! Real servers for tests: each starts on a free loopback port and is stopped by process id.

pub mod chromium;
pub mod dnsmasq;
pub mod graphite;
pub mod mariadb;
pub mod namespace;
pub mod nginx;
pub mod patroni;
pub mod pgbouncer;
pub mod postgres;
pub mod process;
pub mod prometheus;
pub mod redis;
pub mod statsd;
pub mod wait;
