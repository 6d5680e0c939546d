//! An HTTP and gRPC client that picks a host for each request.
//!
//! Build a [`Service`](crate::Service) around an [`HttpDriver`], with any of a service's
//! settings, and wrap it in an [`HttpClient`]. The client is a tower service, so a tonic
//! client takes it as its channel. To keep your own hyper-util client, use a [`Connector`].
//!
//! ```no_run
//! use banditpool::Service;
//! use banditpool::http::{HttpClient, HttpDriver};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let service = Service::builder("api", HttpDriver::new("http://api.example.com")?)
//!     .hosts(["10.0.0.1:8080", "10.0.0.2:8080"])
//!     .build()?;
//! let client = HttpClient::new(service);
//!
//! let response = client.get("/users/7").await?;
//! let body = response.into_body().bytes(1 << 20).await?;
//! # Ok(()) }
//! ```

mod builder;
mod call;
mod classifier;
mod client;
mod conn;
mod connector;
mod deadline;
mod download;
mod driver;
mod error;
mod exchange;
mod grpc;
mod headers;
mod held_conn;
mod http1;
mod http2;
mod key;
mod limits;
mod options;
mod origin;
mod passthrough;
mod request_body;
mod response_body;
mod retry_after;

pub use builder::HttpClientBuilder;
pub use classifier::{Classifier, DefaultClassifier};
pub use client::HttpClient;
pub use conn::HttpConn;
pub use connector::Connector;
pub use driver::{HttpDriver, Naming, Protocol};
pub use error::{HttpError, HttpErrorKind};
pub use grpc::GrpcCheck;
pub use key::HashKey;
pub use options::RequestOptions;
pub use request_body::RequestBody;
pub use response_body::ResponseBody;

use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;

use crate::ConfigError;

type BoxError = Box<dyn std::error::Error + Send + Sync>;
type BoxBody = UnsyncBoxBody<Bytes, BoxError>;
type Answer = Result<http::Response<ResponseBody>, HttpError>;
type NextFrame = Option<Result<http_body::Frame<Bytes>, HttpError>>;
type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// The longest timeout, so that no deadline overflows.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);

fn check_timeout(setting: &'static str, value: Duration) -> Result<(), ConfigError> {
    if (Duration::from_millis(1)..=LONGEST_TIMEOUT).contains(&value) {
        return Ok(());
    }
    Err(ConfigError::setting(setting, "from 1ms to 365 days", value))
}

/// Locks a mutex that a panic in a user's body may have poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn box_body<B>(body: B) -> BoxBody
where
    B: http_body::Body<Data = Bytes> + Send + 'static,
    B::Error: Into<BoxError>,
{
    UnsyncBoxBody::new(http_body_util::BodyExt::map_err(body, Into::into))
}
