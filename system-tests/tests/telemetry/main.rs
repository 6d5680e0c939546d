//! Metrics and dashboards against the real receivers, and the status page in a real browser.

mod alerts;
mod browser;
mod dashboard;
mod graphite;
mod incident;
mod prometheus;
mod replicas;
mod roles;
mod statsd;
