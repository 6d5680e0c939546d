//! TLS over a socket, with rustls.

mod conn;
pub(crate) mod settings;

use std::io;
use std::time::Duration;

pub use conn::TlsConn;
pub use settings::Tls;
use tokio::io::AsyncWriteExt;

use super::net::error::{self, cause_of};
use super::{Driver, Evidence, NetDriver};
use crate::values::address::Address;
use crate::values::config::ConfigError;
use crate::values::fault::Fault;

/// Dials with a [`NetDriver`], then makes a verified TLS session.
///
/// Its borrow test and faults are those of `NetDriver`. Session tickets and key updates
/// pass the test, and `close_notify` fails it. A refused certificate is not retried.
///
/// ```no_run
/// use banditpool::driver::{NetDriver, Tls, TlsDriver};
///
/// let driver = TlsDriver::new(NetDriver::tcp(), Tls::with_system_roots()?);
/// # Ok::<(), banditpool::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct TlsDriver {
    net: NetDriver,
    tls: Tls,
}

impl TlsDriver {
    /// A driver that dials with `net`, whose read and write timeouts cover the handshake too.
    pub fn new(net: NetDriver, tls: Tls) -> Self {
        Self { net, tls }
    }
}

impl Driver for TlsDriver {
    type Conn = TlsConn;
    type Error = io::Error;

    fn validate(&self) -> Result<(), ConfigError> {
        if !self.net.is_stream() {
            let given = format_args!("NetDriver::udp()");
            return Err(ConfigError::setting("TlsDriver", "over a stream", given));
        }
        self.net.validate()?;
        self.tls.validate()
    }

    async fn dial(&self, address: &Address) -> io::Result<TlsConn> {
        let checked = self.validate();
        checked.map_err(|why| error::unsuitable(address, why))?;
        let net = self.net.dial(address).await?;
        self.tls.handshake(address, net).await
    }

    async fn test_on_borrow(&self, conn: &mut TlsConn, _idle: Duration) -> io::Result<()> {
        conn.test()
    }

    fn classify(&self, error: &io::Error) -> Fault {
        error::classify(error)
    }

    async fn close(&self, mut conn: TlsConn) {
        // Sends close_notify, as a courtesy that a dead peer cannot take.
        let _ = conn.shutdown().await;
    }

    fn is_clean(&self, conn: &mut TlsConn) -> bool {
        conn.usage.is_clean()
    }

    fn is_reusable(&self, conn: &mut TlsConn) -> bool {
        conn.usage.release() && !conn.session().wants_write()
    }

    fn evidence(&self, conn: &mut TlsConn) -> Evidence<io::Error> {
        conn.usage.evidence()
    }

    fn is_permanent(&self, error: &io::Error) -> bool {
        is_permanent(error)
    }
}

/// Whether a dial failed on this machine's set-up, or because the two ends cannot agree.
pub(crate) fn is_permanent(error: &io::Error) -> bool {
    use rustls::{AlertDescription, Error};
    let refusal = cause_of(error).get_ref().and_then(|e| e.downcast_ref());
    match refusal {
        Some(Error::AlertReceived(AlertDescription::InternalError)) => false,
        Some(_) => true,
        None => error::is_permanent(error),
    }
}
