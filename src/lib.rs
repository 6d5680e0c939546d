//! A connection pool over many hosts that learns which deserve the next request.

#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]

mod address;
mod budget;
mod chooser;
mod clock;
mod config;
mod contain;
mod error;
mod event;
mod fault;
mod host;
#[cfg(doctest)]
mod manual;
mod options;
mod pool;
mod random;
mod record;
mod roster;
mod score;
mod service;
mod status;
mod sync;

pub mod discovery;
pub mod driver;
pub mod health;
#[cfg(feature = "http")]
pub mod http;
#[cfg(feature = "proxy")]
pub mod proxy;
pub mod select;
pub mod telemetry;

pub use address::{Address, AddressError};
pub use budget::RetryBudget;
pub use chooser::{Chooser, ChooserBuilder, NoHostError, Pick};
pub use config::ConfigError;
pub use driver::{Driver, NetDriver};
pub use error::{GetError, GetErrorKind, HostFailure};
pub use event::{Event, EventKind, Events};
pub use fault::Fault;
pub use host::{Host, ToHost};
pub use options::GetOptions;
pub use record::HostState;
pub use roster::Ejection;
pub use score::{Computer, Score, ScoreError};
pub use select::Selecter;
pub use service::{
    CallError, CallOptions, CloseReport, Conn, Pool, PoolBuilder, Service, ServiceBuilder,
};
pub use status::{HostStatus, Status};
