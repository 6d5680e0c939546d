//! Metrics and the status page, as their receivers see them.

#[cfg(feature = "status-page")]
mod callers;
mod catalog;
mod chooser;
mod datadog;
#[cfg(feature = "status-page")]
mod drain;
mod facade;
mod hosts;
#[cfg(feature = "status-page")]
mod incident;
#[cfg(feature = "status-page")]
mod page;
mod recorder;
#[cfg(all(feature = "postgres", feature = "redis", feature = "status-page"))]
mod secrets;
mod statsd;
mod support;
