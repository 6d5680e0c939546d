//! A connection pool over many hosts that learns which deserve the next request.

#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]

mod address;
mod clock;
mod config;
mod fault;
mod host;
mod random;
mod record;
mod score;
mod sync;

pub mod discovery;
pub mod driver;
pub mod health;
pub mod select;
pub mod telemetry;

pub use address::{Address, AddressError};
pub use config::ConfigError;
pub use driver::{Driver, NetDriver};
pub use fault::Fault;
pub use host::{Host, ToHost};
pub use record::HostState;
pub use score::{Computer, Score, ScoreError};
pub use select::Selecter;
