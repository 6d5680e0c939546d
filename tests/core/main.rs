//! What `Service` and `Pool` promise, seen through the public API alone.
//!
//! Most tests run a scripted driver on tokio's paused clock, so their times are exact.

mod logs;
mod mock;
mod support;

mod api;
mod bad_hosts;
mod cancellation;
mod closing;
mod deadlines;
mod dials;
mod errors;
mod expiry;
mod fairness;
mod membership;
mod pool;
mod release;
mod repeatable;
mod saturation;
mod scores;
mod settings;
mod sockets;
mod start_up;
mod threads;
mod total_cap;
