//! Metrics.

mod meter;
mod reservoir;

pub(crate) use meter::{Counter, Meter};
