//! What `Service` and `Pool` promise, seen through the public API alone.
//!
//! Most tests run a scripted driver on tokio's paused clock, so their times are exact.

#[path = "../kit/mod.rs"]
mod kit;
mod support;

mod api;
mod bad_hosts;
mod blame;
mod cancellation;
mod closing;
mod deadlines;
mod dials;
mod errors;
mod expiry;
mod fairness;
mod full_servers;
mod hung_hosts;
mod membership;
mod outages;
mod overload;
mod pauses;
mod plain;
mod pool;
mod positions;
mod release;
mod repeatable;
mod run;
mod runtimes;
mod saturation;
mod scores;
mod settings;
mod size;
mod sockets;
mod start_up;
mod threads;
mod total_cap;
