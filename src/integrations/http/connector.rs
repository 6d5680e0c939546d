//! Chooses and dials for a hyper-util client, which keeps its own pool.

use std::fmt;
use std::task::{Context, Poll};

use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;

use super::origin::Origin;
use super::{BoxFuture, HttpError, HttpErrorKind};
use crate::driver::NetConn;
#[cfg(feature = "tls")]
use crate::driver::{TlsConn, TlsDriver};
use crate::{ConfigError, Driver, NetDriver, Service};

/// A connector for hyper-util's client that takes each new socket from a [`Service`].
///
/// Sockets leave the service for good, so it balances connections, not requests, and learns
/// only from dials and health checks. A URL of another origin fails with
/// [`HttpErrorKind::OtherOrigin`].
///
/// ```no_run
/// use banditpool::http::Connector;
/// use banditpool::{NetDriver, Service};
/// use hyper_util::client::legacy::Client;
/// use hyper_util::rt::TokioExecutor;
///
/// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
/// let service = Service::builder("api", NetDriver::tcp())
///     .hosts(["10.0.0.1:8080", "10.0.0.2:8080"])
///     .build()?;
/// let connector = Connector::plain("http://api.example.com", service)?;
/// let client = Client::builder(TokioExecutor::new()).build::<_, String>(connector);
/// client.get("http://api.example.com/users/7".parse()?).await?;
/// # Ok(()) }
/// ```
pub struct Connector<D: Driver> {
    origin: Origin,
    service: Service<D>,
}

impl Connector<NetDriver> {
    /// A connector for an `http://` origin.
    ///
    /// # Errors
    /// When `origin` is more or less than `http://`, a host and maybe a port.
    pub fn plain(origin: &str, service: Service<NetDriver>) -> Result<Self, ConfigError> {
        Self::new(origin, "http", service)
    }
}

#[cfg(feature = "tls")]
impl Connector<TlsDriver> {
    /// A connector for an `https://` origin. The driver's [`Tls`](crate::driver::Tls) says
    /// which name to verify and whether to offer `h2`.
    ///
    /// # Errors
    /// When `origin` is more or less than `https://`, a host and maybe a port.
    pub fn tls(origin: &str, service: Service<TlsDriver>) -> Result<Self, ConfigError> {
        Self::new(origin, "https", service)
    }
}

impl<D: Driver> Connector<D> {
    fn new(origin: &str, scheme: &str, service: Service<D>) -> Result<Self, ConfigError> {
        let origin = Origin::parse(origin)?;
        if origin.scheme != *scheme {
            let valid = format!("{scheme}:// with this driver");
            return Err(ConfigError::setting("origin", valid, origin.to_string()));
        }
        Ok(Self { origin, service })
    }
}

impl<D: Driver> tower_service::Service<Uri> for Connector<D> {
    type Response = TokioIo<D::Conn>;
    type Error = HttpError;
    type Future = BoxFuture<Result<Self::Response, HttpError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), HttpError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let admitted = self.origin.admit(&uri);
        let service = self.service.clone();
        Box::pin(async move {
            admitted?;
            match service.get_conn().await {
                Ok(conn) => Ok(TokioIo::new(conn.detach())),
                Err(error) => Err(HttpError::new(HttpErrorKind::NoConn, error)),
            }
        })
    }
}

impl<D: Driver> Clone for Connector<D> {
    fn clone(&self) -> Self {
        Self {
            origin: self.origin.clone(),
            service: self.service.clone(),
        }
    }
}

impl<D: Driver> fmt::Debug for Connector<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connector")
            .field("origin", &format_args!("{}", self.origin))
            .field("service", &self.service.name())
            .finish()
    }
}

impl Connection for NetConn {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}

#[cfg(feature = "tls")]
impl Connection for TlsConn {
    fn connected(&self) -> Connected {
        match self.alpn() {
            Some(b"h2") => Connected::new().negotiated_h2(),
            _ => Connected::new(),
        }
    }
}
