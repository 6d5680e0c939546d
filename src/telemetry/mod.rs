//! Metrics over statsd and the [`metrics`] facade, and a built-in status page.
//!
//! Every service and chooser reports to the facade's recorder, if one is installed, and to statsd when
//! [`ServiceBuilder::statsd`](crate::ServiceBuilder::statsd) is set. Events are summed or sampled
//! in memory and sent once a second, so the cost of sending does not grow with traffic.

mod catalog;
mod facade;
mod hosts;
mod lanes;
mod meter;
mod opentelemetry;
#[cfg(feature = "status-page")]
mod page;
mod point;
mod reporter;
mod reservoir;
mod settings;
mod sinks;
mod statsd;
mod summary;
mod tracked_hosts;

pub(crate) use meter::{Counter, Meter};
#[cfg(feature = "status-page")]
pub use page::{StatusPage, StatusServer};
pub(crate) use reporter::{Reported, Reporter};
pub(crate) use settings::{MetricSettings, metric_setters};
pub use statsd::Statsd;
pub(crate) use summary::{ConnLimits, FleetSummary, HostSummary};
