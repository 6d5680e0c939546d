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
//! # The manual
//!
//! These pages are the reference. The manual comes with the crate's source, in the folder `docs`,
//! and `README.md` lists its pages. Start with one of these:
//!
//! - `docs/tutorial.md` builds a first service in 15 minutes.
//! - `docs/pooling.md` explains borrowing, scores and the settings.
//! - `docs/writing-a-driver.md` shows a driver of your own, with scores and a bandit strategy.
//! - `docs/migrating.md` is for those who come from sqlx, deadpool, bb8 or pooly.
//!
//! # In this reference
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

mod choice;
mod error;
mod integrations;
#[cfg(doctest)]
mod manual;
mod pooling;
mod status;
mod support;
mod values;

pub mod discovery;
pub mod driver;
pub mod health;
pub mod telemetry;

pub use choice::chooser::{Chooser, ChooserBuilder, NoHostError, Pick};
pub use choice::record::HostState;
pub use choice::roster::Ejection;
pub use choice::select;
pub use choice::select::Selecter;
pub use driver::{Driver, Evidence, NetDriver};
pub use error::{GetError, GetErrorKind, HostFailure};
#[cfg(feature = "http")]
pub use integrations::http;
#[cfg(feature = "proxy")]
pub use integrations::proxy;
#[cfg(feature = "serde")]
pub use integrations::settings::Settings;
pub use pooling::service::{
    CallError, CallOptions, CloseReport, Conn, Pool, PoolBuilder, Service, ServiceBuilder,
};
pub use status::{HostStatus, Status};
pub use values::address::{Address, AddressError};
pub use values::budget::RetryBudget;
pub use values::config::ConfigError;
pub use values::event::{Event, EventKind, Events};
pub use values::fault::Fault;
pub use values::host::{Host, ToHost};
pub use values::host_role::HostRole;
pub use values::options::GetOptions;
pub use values::score::{Computer, Score, ScoreError};
