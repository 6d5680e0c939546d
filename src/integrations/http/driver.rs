//! Dials hosts that speak HTTP.

#[cfg(feature = "tls")]
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::conn::Stream;
use super::error::Progress;
use super::http1::Http1;
use super::http2::{Http2, PingSettings};
use super::limits::Limits;
use super::origin::Origin;
use super::{HttpConn, HttpError, check_timeout};
use crate::driver::multiplex::{Multiplexer, Share};
#[cfg(feature = "tls")]
use crate::driver::{Tls, TlsDriver};
use crate::{Address, ConfigError, Driver, Fault, NetDriver};

/// The version of HTTP to speak.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// Over TLS, HTTP/2 if the host offers it. Otherwise HTTP/1.1.
    #[default]
    Auto,
    /// HTTP/1.1 only.
    Http1,
    /// HTTP/2 only, with or without TLS, as gRPC needs.
    Http2,
}

/// Whose name goes in the `Host` header and is expected in the host's certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Naming {
    /// The request's own, which is the origin's. A `Host` header on the request is kept.
    #[default]
    Request,
    /// The chosen host's [`server_name`](Address::server_name) and port, in place of any
    /// `Host` header. A Unix socket has no name, and goes by the origin's.
    Host,
}

/// The [`Driver`] behind an [`HttpClient`](super::HttpClient).
///
/// With HTTP/2 the pool's connections are streams, which share as few sockets as the host's
/// limit allows. So `max_conns` bounds the requests in flight to a host in either version.
/// Unless it is set, it is 1,000 for a host that speaks HTTP/2.
#[derive(Debug)]
#[must_use]
pub struct HttpDriver {
    pub(super) origin: Origin,
    net: NetDriver,
    #[cfg(feature = "tls")]
    tls: OnceLock<Result<Tls, ConfigError>>,
    protocol: Protocol,
    naming: Naming,
    pings: PingSettings,
    limits: Limits,
    sockets: Multiplexer<Http2>,
    /// Whether the last handshake chose HTTP/2, which makes a dial under way worth waiting for.
    expects_http2: AtomicBool,
}

impl HttpDriver {
    /// A driver for hosts that serve `origin`, such as `https://api.example.com`.
    ///
    /// The origin is never looked up or dialled. Its scheme says whether to use TLS, and
    /// its name is the one that requests and certificates bear.
    ///
    /// # Errors
    /// When `origin` is more or less than `http://` or `https://`, a host and maybe a port.
    pub fn new(origin: &str) -> Result<Self, ConfigError> {
        Ok(Self {
            origin: Origin::parse(origin)?,
            net: NetDriver::tcp(),
            #[cfg(feature = "tls")]
            tls: OnceLock::new(),
            protocol: Protocol::default(),
            naming: Naming::default(),
            pings: PingSettings::default(),
            limits: Limits::default(),
            sockets: Multiplexer::new(),
            expects_http2: AtomicBool::new(true),
        })
    }

    /// Sets how sockets are opened. The default is [`NetDriver::tcp`]. Leave its
    /// `read_timeout` off, as that would end idle connections; the client has timeouts.
    pub fn net(mut self, net: NetDriver) -> Self {
        self.net = net;
        self
    }

    /// Sets the roots and the client certificate for an `https` origin. The default trusts
    /// the system's roots. The ALPN list is replaced, to suit the [`Protocol`]. A
    /// [`Tls::server_name`] is verified in place of the name that [`Naming`] gives.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: Tls) -> Self {
        self.tls = Ok(tls).into();
        self
    }

    /// Sets the version of HTTP. The default is [`Protocol::Auto`].
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.protocol = protocol;
        self
    }

    /// Sets whose name is sent and verified. The default is [`Naming::Request`].
    pub fn naming(mut self, naming: Naming) -> Self {
        self.naming = naming;
        self
    }

    /// Sets how long an HTTP/2 connection may be silent before it is pinged.
    ///
    /// The default is 30 s, but a gRPC connection that stays silent is then pinged only as often
    /// as gRPC servers allow by default. Set this only to an interval that your hosts allow. It
    /// doubles, up to 8 times, when a host ends a connection for too many pings.
    pub fn ping_interval(mut self, interval: Duration) -> Self {
        self.pings.interval = Some(interval);
        self
    }

    /// Sets how long a ping may go unanswered before its connection and the requests on it
    /// fail. The default is 10 s.
    pub fn ping_timeout(mut self, timeout: Duration) -> Self {
        self.pings.timeout = timeout;
        self
    }

    /// Sets how many unread bytes a host may send on one HTTP/2 stream, from 65,535. The default
    /// is 2 MiB. A stream moves at most this much in a round trip.
    pub fn stream_window(mut self, bytes: u32) -> Self {
        self.limits.stream_window = bytes;
        self
    }

    /// Sets how many unread bytes a host may send on one HTTP/2 socket. A socket carries only as
    /// many streams as have room for their whole windows. The default has room for 250.
    pub fn connection_window(mut self, bytes: u32) -> Self {
        self.limits.connection_window = Some(bytes);
        self
    }

    /// Sets the largest head of a response, from 8 KiB to 16 MiB. The default is 512 KiB.
    /// HTTP/2 counts 32 bytes more for each header.
    pub fn max_header_bytes(mut self, bytes: u32) -> Self {
        self.limits.max_header_bytes = bytes;
        self
    }

    /// Sets the most headers in an HTTP/1.1 response, up to 24,000. The default is 5,000.
    pub fn max_headers(mut self, count: usize) -> Self {
        self.limits.max_headers = count;
        self
    }

    #[cfg(feature = "tls")]
    fn tls_driver(&self, protocol: Protocol) -> Result<TlsDriver, ConfigError> {
        let tls = self.tls.get_or_init(Tls::with_system_roots).clone()?;
        let offer: &[&str] = match protocol {
            Protocol::Auto => &["h2", "http/1.1"],
            Protocol::Http1 => &["http/1.1"],
            Protocol::Http2 => &["h2"],
        };
        Ok(TlsDriver::new(self.net.clone(), tls.alpn(offer)))
    }

    /// Opens a socket, and tells whether to speak HTTP/2 on it.
    async fn connect(
        &self,
        address: &Address,
        protocol: Protocol,
    ) -> Result<(Box<dyn Stream>, bool), HttpError> {
        let is_http2 = protocol == Protocol::Http2;
        if !self.origin.is_secure() {
            return Ok((Box::new(dial_with(&self.net, address).await?), is_http2));
        }
        #[cfg(feature = "tls")]
        {
            let driver = self.tls_driver(protocol);
            let driver = driver.map_err(|error| HttpError::dial(error, true))?;
            let named = match self.host_name(address) {
                Some(_) => address.clone(),
                None => address.clone().with_server_name(self.origin.host()),
            };
            let stream = dial_with(&driver, &named).await?;
            let is_http2 = is_http2 || stream.alpn() == Some(b"h2");
            Ok((Box::new(stream), is_http2))
        }
        #[cfg(not(feature = "tls"))]
        Err(HttpError::dial(self.needs_tls(), true))
    }

    #[cfg(not(feature = "tls"))]
    fn needs_tls(&self) -> ConfigError {
        let valid = "http:// unless banditpool's `tls` feature is on";
        ConfigError::setting("origin", valid, self.origin.to_string())
    }

    fn host_name(&self, address: &Address) -> Option<Origin> {
        (self.naming == Naming::Host).then(|| self.origin.at(address))?
    }

    async fn open(&self, address: &Address) -> Result<Opened, HttpError> {
        let may_be_http2 = match self.protocol {
            Protocol::Auto => self.origin.is_secure(),
            Protocol::Http1 => false,
            Protocol::Http2 => true,
        };
        if may_be_http2 && let Some(share) = self.sockets.spare_share(address) {
            return Ok(Opened::Http2(share));
        }
        // The error is the outcome of a dial that gives no socket to share.
        let connect = async {
            let (stream, is_http2) = self.connect(address, self.protocol).await.map_err(Err)?;
            self.expects_http2.store(is_http2, Relaxed);
            if is_http2 {
                return Http2::start(stream, &self.pings, &self.limits)
                    .await
                    .map_err(Err);
            }
            Err(Http1::start(stream, &self.limits).await.map(Opened::Http1))
        };
        let shared = if may_be_http2 && self.expects_http2.load(Relaxed) {
            self.sockets.share(address, connect).await
        } else {
            match connect.await {
                Ok(socket) => self.sockets.share(address, async { Ok(socket) }).await,
                Err(unshared) => Err(unshared),
            }
        };
        shared.map(Opened::Http2).or_else(|unshared| unshared)
    }

    /// Opens a socket for one request that HTTP/2 cannot carry.
    pub(super) async fn open_http1(&self, address: &Address) -> Result<Box<Http1>, HttpError> {
        if self.protocol == Protocol::Http2 {
            let why = "it needs HTTP/1.1, as every upgrade does; give the driver Protocol::Auto";
            return Err(HttpError::invalid(why));
        }
        let connected = self.connect(address, Protocol::Http1).await;
        let (stream, _) = connected.map_err(|error| {
            // The host's HTTP/2 socket is sound, and a host need not offer HTTP/1.1 at all.
            let fault = if error.is_permanent() {
                Fault::Request
            } else {
                Fault::Temporary
            };
            HttpError::transport(error, fault, Progress::Unsent)
        })?;
        Http1::start(stream, &self.limits).await
    }
}

enum Opened {
    Http1(Box<Http1>),
    Http2(Share<Http2>),
}

async fn dial_with<D: Driver>(driver: &D, address: &Address) -> Result<D::Conn, HttpError> {
    driver.dial(address).await.map_err(|error| {
        let is_permanent = driver.is_permanent(&error);
        HttpError::dial(error, is_permanent)
    })
}

impl Driver for HttpDriver {
    type Conn = HttpConn;
    type Error = HttpError;

    fn validate(&self) -> Result<(), ConfigError> {
        self.limits.validate()?;
        if let Some(interval) = self.pings.interval {
            check_timeout("ping_interval", interval)?;
        }
        check_timeout("ping_timeout", self.pings.timeout)?;
        if self.origin.is_secure() {
            #[cfg(feature = "tls")]
            return self.tls_driver(self.protocol)?.validate();
            #[cfg(not(feature = "tls"))]
            return Err(self.needs_tls());
        }
        #[cfg(feature = "tls")]
        if self.tls.get().is_some() {
            let origin = self.origin.to_string();
            return Err(ConfigError::setting(
                "origin",
                "https:// when tls is set",
                origin,
            ));
        }
        self.net.validate()
    }

    async fn dial(&self, address: &Address) -> Result<HttpConn, HttpError> {
        let name = self.host_name(address);
        let renames = name.is_some();
        let mut conn = HttpConn::new(name.unwrap_or_else(|| self.origin.clone()), renames);
        match self.open(address).await? {
            Opened::Http1(socket) => conn.http1 = Some(socket),
            Opened::Http2(share) => conn.http2 = Some(share),
        }
        Ok(conn)
    }

    async fn test_on_borrow(&self, conn: &mut HttpConn, _: Duration) -> Result<(), HttpError> {
        conn.is_free().then_some(()).ok_or_else(HttpError::ended)
    }

    fn classify(&self, error: &HttpError) -> Fault {
        error.fault()
    }

    fn is_clean(&self, conn: &mut HttpConn) -> bool {
        conn.end_exchange();
        conn.is_free()
    }

    fn is_reusable(&self, conn: &mut HttpConn) -> bool {
        self.is_clean(conn)
    }

    fn is_permanent(&self, error: &HttpError) -> bool {
        error.is_permanent()
    }
}
