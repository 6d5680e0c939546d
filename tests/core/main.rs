//! What `Service` and `Pool` promise, seen through the public API alone.
//!
//! Most tests run a scripted driver on tokio's paused clock, so their times are exact.

mod logs;
mod mock;
mod support;

mod bad_hosts;
mod cancellation;
mod deadlines;
mod dials;
mod fairness;
mod pool;
mod saturation;
