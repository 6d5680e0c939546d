//! A connection pool over many hosts that learns which deserve the next request.
//!
//! A [`Service`] keeps connections to each of its hosts, made by a [`Driver`].
//! [`get_conn`](Service::get_conn) picks a host through a [`Selecter`], and
//! [`Conn::release`] tells it how the use went. [`Service::run`] does both around a closure.
//!
//! ```no_run
//! use banditpool::{NetDriver, Service};
//! use tokio::io::AsyncWriteExt;
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let service = Service::builder("echo", NetDriver::tcp())
//!     .hosts(["127.0.0.1:7001", "127.0.0.1:7002"])
//!     .build()?;
//! service.run(async |conn| Ok(conn.write_all(b"ping\n").await?)).await
//! # }
//! ```
//!
//! | To | See |
//! |---|---|
//! | pool connections to one address | [`Pool`] |
//! | choose hosts for a client of your own | [`Chooser`] |
//! | change how hosts are chosen | [`select`], [`Ejection`] |
//! | read settings from a file or the environment (feature `serde`) | `Settings` |
//! | retry or hedge | [`CallOptions`] |
//! | reach a database (features `tls`, `postgres`, `redis`, `deadpool`, `bb8`) | [`driver`] |
//! | replace sqlx's pool (features `sqlx-postgres`, `sqlx-mysql`) | the module `driver::sqlx` |
//! | find hosts (feature `dns`) and check them | [`discovery`], [`health`] |
//! | report to statsd, or serve a status page (feature `status-page`) | [`telemetry`] |
//! | balance HTTP and gRPC requests (feature `http`) | the module `http` |
//! | run a forward proxy (feature `proxy`) | the module `proxy` |

#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]

mod address;
mod budget;
mod chooser;
mod clock;
mod config;
mod contain;
mod discovery_error;
mod engine;
mod error;
mod event;
mod fault;
mod health_status;
mod host;
#[cfg(doctest)]
mod manual;
mod open_files;
mod options;
mod pool;
mod queue;
mod random;
mod record;
mod roster;
mod score;
mod service;
#[cfg(feature = "serde")]
mod settings;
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
pub use driver::{Driver, Evidence, NetDriver};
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
#[cfg(feature = "serde")]
pub use settings::Settings;
pub use status::{HostStatus, Status};
