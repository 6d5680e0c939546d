//! TLS as libpq does it: its `ssl*` options, its request for TLS, and its rules for names.
//!
//! The handshake and the chain of trust are left to one of two libraries. OpenSSL is libpq's
//! own, and so accepts what libpq accepts. rustls is stricter, so a refusal says whether libpq
//! would have refused too: only then may `sslmode=prefer` go on without TLS.

mod certificate;
mod files;
mod refusal;
mod verifier;
#[cfg(feature = "postgres-openssl")]
mod with_openssl;
mod with_rustls;

use std::io;
use std::path::Path;

use files::Files;
use refusal::Refusal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::options::{Options, bad_value};
use crate::driver::net::error::unsuitable;
use crate::driver::{DialStep, NetConn, Tls, tls};
use crate::integrations::transport::Transport;
use crate::values::address::Address;
use crate::values::config::ConfigError;

const ALPN: &str = "postgresql";
/// Its length, then the code 1234 5679.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: &[(&str, SslMode)] = &[
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];

#[derive(Clone, Copy, Default)]
pub(super) enum Library {
    #[cfg_attr(not(feature = "postgres-openssl"), default)]
    Rustls,
    #[cfg(feature = "postgres-openssl")]
    #[default]
    OpenSsl,
}

#[derive(Clone)]
enum Connector {
    /// The user's own, which checks names by its own rules.
    Given(Tls),
    Rustls(Tls),
    #[cfg(feature = "postgres-openssl")]
    OpenSsl(with_openssl::Connector),
}

/// A stream whose handshake has been made.
struct Encrypted {
    transport: Transport,
    certificate: Vec<u8>,
    agreed_to_alpn: bool,
}

/// A stream that is ready for a start-up packet.
pub(super) struct Channel {
    pub(super) transport: Transport,
    pub(super) is_encrypted: bool,
    /// The channel binding, which ties SCRAM to this TLS session.
    pub(super) end_point: Option<Vec<u8>>,
}

#[derive(Clone)]
pub(super) struct Ssl {
    pub(super) mode: SslMode,
    /// Start the handshake without first asking the server whether it can.
    direct: bool,
    /// `None` under `disable`.
    connector: Option<Connector>,
}

impl Ssl {
    pub(super) fn read(
        options: &Options,
        home: Option<&Path>,
        library: Library,
    ) -> Result<Self, ConfigError> {
        let trusts_system = options.get("sslrootcert") == Some("system");
        let mode = match options.choice("sslmode", MODES)? {
            Some(mode) => mode,
            None if trusts_system => SslMode::VerifyFull,
            None if options.get("requiressl") == Some("1") => SslMode::Require,
            None => SslMode::Prefer,
        };
        let too_weak =
            |valid| bad_value("sslmode", valid, options.get("sslmode").unwrap_or("prefer"));
        if trusts_system && mode != SslMode::VerifyFull {
            return Err(too_weak("verify-full with sslrootcert=system"));
        }
        let negotiations = [("postgres", false), ("direct", true)];
        let direct = options
            .choice("sslnegotiation", &negotiations)?
            .unwrap_or(false);
        if direct && mode < SslMode::Require {
            return Err(too_weak("require or stronger with sslnegotiation=direct"));
        }
        let connector = || {
            let files = Files::read(options, home, mode)?;
            match library {
                Library::Rustls => with_rustls::configure(files).map(Connector::Rustls),
                #[cfg(feature = "postgres-openssl")]
                Library::OpenSsl => with_openssl::Connector::new(files).map(Connector::OpenSsl),
            }
        };
        let connector = (mode != SslMode::Disable).then(connector).transpose()?;
        Ok(Self {
            mode,
            direct,
            connector,
        })
    }

    pub(super) fn require(&mut self, tls: Tls) {
        self.mode = SslMode::VerifyFull;
        self.connector = Some(Connector::Given(tls.alpn([ALPN])));
    }

    /// Starts TLS on a new socket if that is wanted and the server offers it.
    pub(super) async fn negotiate(
        &self,
        peer: &Address,
        mut net: NetConn,
        wants_tls: bool,
    ) -> io::Result<Channel> {
        let plain = |net| Channel {
            transport: Box::new(net),
            is_encrypted: false,
            end_point: None,
        };
        let Some(connector) = self.connector.as_ref().filter(|_| wants_tls) else {
            return Ok(plain(net));
        };
        let failed = |cause| DialStep::Handshake.failed(peer, cause);
        if !self.direct && !offers_tls(&mut net).await.map_err(failed)? {
            if self.mode >= SslMode::Require {
                return Err(unsuitable(
                    peer,
                    "the server has no TLS, which sslmode requires",
                ));
            }
            return Ok(plain(net));
        }
        let stream = match connector {
            Connector::Given(tls) => with_rustls::handshake(tls, peer, net).await?,
            Connector::Rustls(tls) => {
                let shaken = with_rustls::handshake(tls, peer, net).await;
                shaken.map_err(|error| with_rustls::explain(error, peer))?
            }
            #[cfg(feature = "postgres-openssl")]
            Connector::OpenSsl(connector) => {
                connector.handshake(peer, net).await.map_err(failed)?
            }
        };
        if self.mode == SslMode::VerifyFull && !matches!(connector, Connector::Given(_)) {
            let name = peer.server_name().unwrap_or_default();
            certificate::check_name(&stream.certificate, name).map_err(|why| failed(why.into()))?;
        }
        if self.direct && !stream.agreed_to_alpn {
            let why = "sslnegotiation=direct needs a server that agrees to the ALPN \"postgresql\"";
            return Err(unsuitable(peer, why));
        }
        Ok(Channel {
            transport: stream.transport,
            is_encrypted: true,
            end_point: certificate::server_end_point(&stream.certificate),
        })
    }
}

/// Asks a new socket's server whether it takes TLS.
pub(super) async fn offers_tls(net: &mut NetConn) -> io::Result<bool> {
    net.write_all(&SSL_REQUEST).await?;
    // Exactly one byte, so that nothing sent in the clear can pass for part of the session.
    match net.read_u8().await? {
        b'S' => Ok(true),
        b'N' => Ok(false),
        _ => {
            let why = "the server answered the request for TLS with neither yes nor no";
            Err(io::Error::new(io::ErrorKind::InvalidData, why))
        }
    }
}

/// Whether libpq's handshake would have failed as this dial's did.
pub(super) fn fails_in_libpq_too(error: &io::Error) -> bool {
    Refusal::of(error).is_some_and(|refusal| !matches!(refusal, Refusal::BeyondRustls(_)))
}

pub(super) fn is_permanent(error: &io::Error) -> bool {
    Refusal::of(error).is_some() || tls::is_permanent(error)
}
