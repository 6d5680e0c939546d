//! A forward proxy that chooses among local source addresses. Needs the `proxy` feature.
//!
//! It forwards plain HTTP and opens `CONNECT` tunnels, for HTTP/1.1 and HTTP/2 clients. A
//! [`Policy`] picks the address that each request leaves from, and an address that stops
//! working is avoided. Settings come from a [`ProxyBuilder`] or from a Caddyfile.
//!
//! ```no_run
//! use banditpool::proxy::Proxy;
//! use tokio::net::TcpListener;
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let proxy = Proxy::builder().caddyfile(std::fs::read("Caddyfile")?)?.build()?;
//! let listener = TcpListener::bind("127.0.0.1:3128").await?;
//! proxy.serve(listener, std::future::pending()).await?;
//! # Ok(())
//! # }
//! ```

mod acl;
mod activity;
mod auth;
mod body;
mod builder;
mod caddyfile;
mod client;
mod clients;
mod dial;
mod forward;
mod guard;
mod handler;
mod headers;
mod idle;
mod listen;
mod listener;
mod lookup;
mod origin;
mod policy;
mod reply;
mod settings;
mod sources;
mod target;
mod tls;
mod tunnel;

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use tokio::net::TcpListener;

pub use body::ProxyBody;
pub use builder::ProxyBuilder;
pub use caddyfile::CaddyfileError;
pub use policy::Policy;

use crate::{ConfigError, Events, Status};
use client::Client;
use handler::Handler;

type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// A forward proxy. Clones share its connections and what it knows of its source addresses.
///
/// It displays as its settings, one a line, with no credentials and no secret name.
#[derive(Clone)]
pub struct Proxy(Arc<Handler>);

impl Proxy {
    /// Starts from the defaults: no credentials, every port, public destinations only.
    pub fn builder() -> ProxyBuilder {
        ProxyBuilder::new()
    }

    /// Where the Caddyfile's site listens, by its addresses and its `bind`. It is empty if
    /// there is no site. "Every interface" is given as both `0.0.0.0` and `::`.
    pub fn listen_addresses(&self) -> &[SocketAddr] {
        &self.0.settings.listen.addresses
    }

    /// Whether [`serve`](Self::serve) speaks TLS, with a certificate from the builder or from
    /// the Caddyfile.
    pub fn has_tls(&self) -> bool {
        self.0.tls.is_some()
    }

    /// Checks, without opening a socket, that [`serve`](Self::serve) would accept a
    /// listener on `address`.
    ///
    /// # Errors
    /// When `address` is beyond loopback, and either the Caddyfile binds its site elsewhere, or
    /// there are no credentials and [`allow_anyone`](ProxyBuilder::allow_anyone) is off. Also
    /// when the Caddyfile describes an HTTPS site, and the proxy has no certificate.
    pub fn check_listen(&self, address: SocketAddr) -> Result<(), ConfigError> {
        let settings = &self.0.settings;
        settings.listen.check(address.ip(), self.has_tls())?;
        if settings.is_reachable_from(address.ip()) {
            return Ok(());
        }
        let valid = "on loopback while the proxy has no credentials (add basicauth to the \
            configuration, or pass --allow-anyone)";
        Err(ConfigError::setting("listen", valid, address))
    }

    /// Serves clients until `shutdown` completes, then drains: it closes the listener and
    /// idle connections, and gives requests and tunnels until the
    /// [`close_deadline`](ProxyBuilder::close_deadline) to finish.
    ///
    /// Dropping the future closes every connection that it accepted.
    ///
    /// # Errors
    /// [`PermissionDenied`](io::ErrorKind::PermissionDenied) when
    /// [`check_listen`](Self::check_listen) refuses the listener's address. A failed
    /// `accept` is logged and tried again.
    pub async fn serve(
        &self,
        listener: TcpListener,
        shutdown: impl Future<Output = ()>,
    ) -> io::Result<()> {
        self.check_listen(listener.local_addr()?)
            .map_err(|error| io::Error::new(io::ErrorKind::PermissionDenied, error))?;
        listener::serve(&self.0, listener, shutdown).await;
        Ok(())
    }

    /// Answers one request from `client`, for use inside your own hyper or axum server.
    ///
    /// Serve that connection with upgrades, or `CONNECT` cannot work. TLS, the address to
    /// listen on, draining and the limits on clients' connections are then your server's;
    /// [`check_listen`](Self::check_listen) tells what a Caddyfile asks of the first two. Every
    /// failure becomes a response. Dropping the future, or the response's body, closes the
    /// connection to the destination and blames no source address.
    pub async fn handle<B>(&self, request: Request<B>, client: SocketAddr) -> Response<ProxyBody>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let client = Arc::new(Client::new(client, None));
        self.0.answer(request, &client).await
    }

    /// What is known of each source address, as a host with port 0. `None` with no
    /// [`source_addresses`](ProxyBuilder::source_addresses).
    pub fn status(&self) -> Option<Status> {
        Some(self.0.sources.as_ref()?.chooser.status())
    }

    /// Tells when a source address is ejected or restored. `None` with no
    /// [`source_addresses`](ProxyBuilder::source_addresses).
    pub fn subscribe(&self) -> Option<Events> {
        Some(self.0.sources.as_ref()?.chooser.subscribe())
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.settings.fmt(f)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Proxy").field(&self.0.settings).finish()
    }
}
