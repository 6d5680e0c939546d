//! Plain sockets: TCP, UDP and Unix.

mod ack_limit;
mod conn;
pub(crate) mod dial;
pub(crate) mod error;
pub(crate) mod race;
mod socket;
mod stall;
pub(crate) mod usage;

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use ack_limit::AckLimit;
#[cfg(feature = "tls")]
pub(crate) use conn::LONGEST_GREETING;
pub use conn::NetConn;
pub use error::DialStep;

use super::{Driver, Evidence};
use crate::values::address::Address;
use crate::values::config::{self, ConfigError};
use crate::values::fault::Fault;

/// Dials TCP, UDP or Unix sockets.
///
/// A name with several addresses is tried as RFC 8305 says: the families take turns, with
/// attempts 250 ms apart, up to 32 of them. A dial error keeps its [`io::ErrorKind`], and
/// [`DialStep::of`] tells which step failed.
///
/// The borrow test is one system call and no round trip. It fails, as [`Fault::Stale`], when
/// the peer has closed or reset the connection or left bytes unread. Bytes that arrive
/// before the first use are a greeting, and are kept for the first borrower. A reset of a
/// reused connection, before any reply, is `Stale` too. Every other error is [`Fault::Fatal`].
///
/// A borrower need not report errors. A failed read or write counts as a failure, and so does
/// a close in place of the first reply. A loan that ends with bytes read counts as a success.
///
/// ```
/// use std::time::Duration;
///
/// use banditpool::NetDriver;
///
/// let driver = NetDriver::tcp()
///     .read_timeout(Duration::from_secs(2))
///     .keepalive(Duration::from_secs(10));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct NetDriver {
    protocol: Protocol,
    connect_timeout: Option<Duration>,
    read_timeout: Option<Duration>,
    write_timeout: Option<Duration>,
    nodelay: bool,
    keepalive: Option<Duration>,
    keepalive_interval: Duration,
    keepalive_retries: u32,
    user_timeout: Option<Duration>,
    source_address: Option<IpAddr>,
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    is_probe: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Protocol {
    Tcp,
    Udp,
    Unix,
}

impl NetDriver {
    fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            connect_timeout: None,
            read_timeout: None,
            write_timeout: None,
            nodelay: true,
            keepalive: Some(Duration::from_secs(30)),
            keepalive_interval: Duration::from_secs(10),
            keepalive_retries: 3,
            user_timeout: None,
            source_address: None,
            is_probe: false,
        }
    }

    /// Dials TCP, or a Unix stream socket where the address is a path.
    pub fn tcp() -> Self {
        Self::new(Protocol::Tcp)
    }

    /// Dials connected UDP sockets. A dial sends nothing, so a dead host shows only in use:
    /// set a [`read_timeout`](Self::read_timeout).
    pub fn udp() -> Self {
        Self::new(Protocol::Udp)
    }

    /// Dials Unix stream sockets, and refuses any address that is not a path.
    pub fn unix() -> Self {
        Self::new(Protocol::Unix)
    }

    /// Limits the name lookup and the connect together. By default only the pool's
    /// `dial_timeout` does.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = Some(timeout);
        self
    }

    /// Fails a read with [`io::ErrorKind::TimedOut`] once nothing has been received or sent
    /// for so long. Off by default.
    pub fn read_timeout(mut self, timeout: Duration) -> Self {
        self.read_timeout = Some(timeout);
        self
    }

    /// Fails a write with [`io::ErrorKind::TimedOut`] once the socket has taken nothing for
    /// so long. Off by default.
    pub fn write_timeout(mut self, timeout: Duration) -> Self {
        self.write_timeout = Some(timeout);
        self
    }

    /// Sends small writes at once (`TCP_NODELAY`). On by default.
    pub fn nodelay(mut self, nodelay: bool) -> Self {
        self.nodelay = nodelay;
        self
    }

    /// Starts TCP keepalive probes after so much silence, from 1 to 32,767 whole seconds.
    /// The default is 30 s; `None` turns them off.
    pub fn keepalive(mut self, idle: impl Into<Option<Duration>>) -> Self {
        self.keepalive = idle.into();
        self
    }

    /// Sets the time between keepalive probes, from 1 to 32,767 whole seconds. The default
    /// is 10 s.
    pub fn keepalive_interval(mut self, interval: Duration) -> Self {
        self.keepalive_interval = interval;
        self
    }

    /// Sets how many unanswered keepalive probes end a connection, from 1 to 127. The
    /// default is 3.
    pub fn keepalive_retries(mut self, retries: u32) -> Self {
        self.keepalive_retries = retries;
        self
    }

    /// Ends a connection whose sent bytes go unacknowledged for so long
    /// (`TCP_USER_TIMEOUT`), up to 24 days. It has effect on Linux only, and also ends a
    /// connection whose peer reads nothing for so long while bytes wait to be sent.
    ///
    /// By default a request of up to 32 KiB gets as long as keepalive takes, which is a minute,
    /// and a larger one gets the system's limit of about 15 minutes.
    pub fn user_timeout(mut self, timeout: Duration) -> Self {
        self.user_timeout = Some(timeout);
        self
    }

    /// Dials from this local address, and so only to addresses of its family. By default
    /// the system chooses.
    pub fn source_address(mut self, source: IpAddr) -> Self {
        self.source_address = Some(source.to_canonical());
        self
    }

    /// For a socket that is dropped as soon as it is open. On Linux, the program that listens
    /// is then not told of it. MySQL would block a client that left 100 handshakes unfinished.
    pub(crate) fn probe(mut self) -> Self {
        self.is_probe = true;
        self
    }

    /// How long keepalive takes to end a connection, unless `user_timeout` overrides that.
    fn default_ack_limit(&self) -> Option<Duration> {
        let idle = self.keepalive.filter(|_| self.user_timeout.is_none())?;
        Some(idle + self.keepalive_interval * self.keepalive_retries)
    }

    #[cfg(feature = "tls")]
    pub(crate) fn is_stream(&self) -> bool {
        self.protocol != Protocol::Udp
    }
}

impl Driver for NetDriver {
    type Conn = NetConn;
    type Error = io::Error;

    fn validate(&self) -> Result<(), ConfigError> {
        let timeouts = [
            ("connect_timeout", self.connect_timeout),
            ("read_timeout", self.read_timeout),
            ("write_timeout", self.write_timeout),
        ];
        for (setting, timeout) in timeouts {
            timeout.map_or(Ok(()), |timeout| config::timer(setting, timeout))?;
        }
        // The bounds below are Linux's.
        if let Some(timeout) = self.user_timeout {
            let range = Duration::from_millis(1)..=Duration::from_secs(24 * 24 * 60 * 60);
            config::within("user_timeout", timeout, range)?;
        }
        let seconds = Duration::from_secs(1)..=Duration::from_secs(32_767);
        if let Some(idle) = self.keepalive {
            config::within("keepalive", idle, seconds.clone())?;
        }
        config::within("keepalive_interval", self.keepalive_interval, seconds)?;
        config::within("keepalive_retries", self.keepalive_retries, 1..=127)
    }

    async fn dial(&self, address: &Address) -> io::Result<NetConn> {
        let checked = self.validate();
        checked.map_err(|why| error::unsuitable(address, why))?;
        let socket = match self.connect_timeout {
            None => self.open(address).await,
            Some(limit) => tokio::time::timeout(limit, self.open(address))
                .await
                .unwrap_or_else(|_| {
                    let why = format!("no answer within the connect_timeout of {limit:?}");
                    let cause = io::Error::new(io::ErrorKind::TimedOut, why);
                    Err(DialStep::Connect.failed(address, cause))
                }),
        };
        let ack_limit = AckLimit::new(self.default_ack_limit());
        Ok(NetConn::new(
            socket?,
            self.read_timeout,
            self.write_timeout,
            ack_limit,
        ))
    }

    async fn test_on_borrow(&self, conn: &mut NetConn, _idle: Duration) -> io::Result<()> {
        Ok(conn.test()?)
    }

    fn classify(&self, error: &io::Error) -> Fault {
        error::classify(error)
    }

    fn is_clean(&self, conn: &mut NetConn) -> bool {
        conn.usage.is_clean()
    }

    fn is_reusable(&self, conn: &mut NetConn) -> bool {
        conn.usage.release()
    }

    fn evidence(&self, conn: &mut NetConn) -> Evidence<io::Error> {
        conn.usage.evidence()
    }

    fn is_permanent(&self, error: &io::Error) -> bool {
        error::is_permanent(error)
    }
}
