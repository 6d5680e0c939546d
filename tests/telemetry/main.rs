//! Metrics and the status page, as their receivers see them.

mod catalog;
mod facade;
mod hosts;
#[cfg(feature = "status-page")]
mod page;
mod recorder;
mod statsd;
mod support;
