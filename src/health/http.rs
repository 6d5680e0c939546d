//! A health check by HTTP GET.

use std::fmt;
use std::pin::pin;

use bytes::Bytes;
use http::header::{CONNECTION, HOST, USER_AGENT};
use http::uri::{Authority, PathAndQuery};
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::check::{HealthCheck, driver_for};
use crate::driver::Driver;
#[cfg(feature = "tls")]
use crate::driver::{NetDriver, Tls, TlsDriver};
use crate::values::address::Address;
use crate::values::config::{self, ConfigError};
use crate::values::discovery_error::BoxError;

/// A [`HealthCheck`] that sends an HTTP/1.1 GET on a new connection.
///
/// It passes when the status is accepted and the body arrives, as far as
/// [`max_body`](Self::max_body). Redirects are not followed, and no body is ever quoted.
///
/// ```
/// use banditpool::health::{Health, HttpCheck};
///
/// let health = Health::new(HttpCheck::get("/healthz").port(9090).statuses([200, 204]));
/// ```
#[derive(Clone)]
#[must_use]
pub struct HttpCheck {
    path: String,
    statuses: Vec<u16>,
    port: Option<u16>,
    host_header: Option<String>,
    max_body: usize,
    #[cfg(feature = "tls")]
    tls: Option<TlsDriver>,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the status was {0}")]
    Status(StatusCode),
    #[error("no HTTP response: {0}")]
    Head(#[source] hyper::Error),
    #[error("the response's body broke off: {0}")]
    Body(#[source] hyper::Error),
}

impl HttpCheck {
    /// Asks for `path`, which starts with `/` and may have a query.
    pub fn get(path: &str) -> Self {
        Self {
            path: path.to_owned(),
            statuses: (200..300).collect(),
            port: None,
            host_header: None,
            max_body: 64 * 1024,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }

    /// Uses `https`. The certificate must bear the host's `server_name`, or the one that
    /// `tls` sets. The default is plain `http`.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Some(TlsDriver::new(NetDriver::tcp(), tls.alpn(["http/1.1"])));
        self
    }

    /// The statuses that pass, each from 200 to 599. The default is `200..300`.
    pub fn statuses(mut self, statuses: impl IntoIterator<Item = u16>) -> Self {
        self.statuses = statuses.into_iter().take(usize::from(u16::MAX)).collect();
        self
    }

    /// Checks this port of each host. The default is the host's own.
    pub fn port(mut self, port: u16) -> Self {
        self.port = Some(port);
        self
    }

    /// Sends this `Host` header. The default is the host's `server_name` and the port.
    pub fn host_header(mut self, authority: &str) -> Self {
        self.host_header = Some(authority.to_owned());
        self
    }

    /// Stops reading a body after this many bytes, none of which are kept. The default
    /// is 64 KiB.
    pub fn max_body(mut self, bytes: usize) -> Self {
        self.max_body = bytes;
        self
    }

    /// The path without its query, or a mistaken URL without its password.
    fn shown_path(&self) -> &str {
        self.path.split(['?', ':']).next().unwrap_or_default()
    }

    fn target(&self, address: &Address) -> Result<Address, BoxError> {
        let (Some(port), Some(host)) = (self.port, address.host()) else {
            return Ok(address.clone());
        };
        let moved: Address = match address.socket_addr() {
            Some(mut socket) => {
                socket.set_port(port);
                socket.into()
            }
            None => format!("{host}:{port}").parse()?,
        };
        Ok(moved.with_server_name(address.server_name().unwrap_or(host)))
    }

    fn authority(&self, target: &Address, default_port: u16) -> String {
        if let Some(authority) = &self.host_header {
            return authority.clone();
        }
        let name = match target.server_name().unwrap_or("localhost") {
            ipv6 if ipv6.contains(':') => format!("[{ipv6}]"),
            name => name.to_owned(),
        };
        match target.port() {
            Some(port) if port != default_port => format!("{name}:{port}"),
            _ => name,
        }
    }

    async fn exchange(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        authority: String,
    ) -> Result<(), BoxError> {
        let request = Request::get(&self.path)
            .header(HOST, authority)
            .header(USER_AGENT, "banditpool-health-check")
            .header(CONNECTION, "close")
            .body(Empty::<Bytes>::new())?;
        let (mut sender, conn) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let mut reading = pin!(async move {
            let response = sender.send_request(request).await.map_err(Failure::Head)?;
            if !self.statuses.contains(&response.status().as_u16()) {
                return Err(Failure::Status(response.status()));
            }
            let (mut body, mut read) = (response.into_body(), 0);
            while read < self.max_body {
                let Some(frame) = body.frame().await else {
                    break;
                };
                read += frame
                    .map_err(Failure::Body)?
                    .data_ref()
                    .map_or(0, Bytes::len);
            }
            Ok(())
        });
        tokio::select! {
            biased;
            outcome = &mut reading => return Ok(outcome?),
            // The reader is told how the connection ended, after any data that came first.
            _ = conn => {}
        }
        Ok(reading.await?)
    }
}

impl HealthCheck for HttpCheck {
    type Error = Box<dyn std::error::Error + Send + Sync>;

    async fn check(&self, address: &Address) -> Result<(), BoxError> {
        let target = self.target(address)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            let stream = tls.dial(&target).await?;
            return self.exchange(stream, self.authority(&target, 443)).await;
        }
        let stream = driver_for(&target).dial(&target).await?;
        self.exchange(stream, self.authority(&target, 80)).await
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if !self.path.starts_with('/') || self.path.parse::<PathAndQuery>().is_err() {
            let valid = "a URL's path, as in /healthz, with spaces and the like escaped";
            return Err(ConfigError::setting("path", valid, self.shown_path()));
        }
        if self.statuses.is_empty() {
            return Err(ConfigError::setting(
                "statuses",
                "at least one status",
                &self.statuses,
            ));
        }
        for &status in &self.statuses {
            config::within("statuses", status, 200..=599)?;
        }
        if let Some(port) = self.port {
            config::within("port", port, 1..=u16::MAX)?;
        }
        match &self.host_header {
            Some(text) if text.contains('@') || text.parse::<Authority>().is_err() => {
                let host = text.rsplit('@').next().unwrap_or_default();
                Err(ConfigError::setting(
                    "host_header",
                    "only a host, or host:port",
                    host,
                ))
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for HttpCheck {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HttpCheck")
            .field("path", &self.shown_path())
            .field("port", &self.port)
            .field("max_body", &self.max_body)
            .finish_non_exhaustive()
    }
}
