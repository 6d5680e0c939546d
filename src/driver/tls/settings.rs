//! Whom to trust, who we are, and what to ask for.

use std::sync::Arc;
use std::{fmt, io};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};
use tokio_rustls::TlsConnector;

use super::TlsConn;
use crate::driver::net::error::unsuitable;
use crate::driver::{DialStep, NetConn};
use crate::values::address::Address;
use crate::values::config::ConfigError;

/// Settings for TLS 1.2 and 1.3 connections. Cloning is cheap.
///
/// A host's certificate must lead to one of the roots and bear the host's
/// [`Address::server_name`], which is also sent as SNI unless it is an IP address.
/// For anything not offered here, convert a [`rustls::ClientConfig`] with `From`.
///
/// Cryptography comes from the process's default [`CryptoProvider`] if one is installed, and
/// otherwise from *ring*, which has no post-quantum key exchange.
///
/// ```no_run
/// use banditpool::driver::Tls;
///
/// let tls = Tls::with_roots(std::fs::read("ca.pem")?)?
///     .client_certificate(std::fs::read("client.pem")?, std::fs::read("client.key")?)?
///     .alpn(["h2", "http/1.1"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Tls {
    config: Arc<ClientConfig>,
    server_name: Option<ServerName<'static>>,
}

impl Tls {
    /// Trusts the system's roots, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
    /// It reads them from disk now.
    ///
    /// # Errors
    /// When no usable root is found.
    pub fn with_system_roots() -> Result<Self, ConfigError> {
        Self::trusting(system_roots()?)
    }

    /// Trusts only the certificates in this PEM text.
    ///
    /// # Errors
    /// When it holds no certificate, or one that cannot be read.
    pub fn with_roots(pem: impl AsRef<[u8]>) -> Result<Self, ConfigError> {
        Self::trusting(read_roots("roots", pem.as_ref())?)
    }

    fn trusting(roots: RootCertStore) -> Result<Self, ConfigError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| refuse("the TLS provider", "fit for TLS 1.2 and 1.3", error))?;
        Ok(builder
            .with_root_certificates(roots)
            .with_no_client_auth()
            .into())
    }

    /// Shows this certificate to hosts that ask for one. Both arguments are PEM text, and
    /// may be the same text; the chain starts with our own certificate. The key may be DER.
    ///
    /// # Errors
    /// When either cannot be read, the key is encrypted, or it is not the certificate's key.
    pub fn client_certificate(
        mut self,
        chain: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Self, ConfigError> {
        const SETTING: &str = "client_certificate";
        let chain = read_certificates(SETTING, chain.as_ref())?;
        // The parser's own error may quote the key.
        let key = PrivateKeyDer::from_pem_slice(key.as_ref())
            .or_else(|_| PrivateKeyDer::try_from(key.as_ref().to_vec()))
            .map_err(|_| refuse(SETTING, "given an unencrypted PEM key", "none was found"))?;
        let mismatch = |error| refuse(SETTING, "a certificate and its own key", error);
        let key = self
            .config
            .crypto_provider()
            .key_provider
            .load_private_key(key)
            .map_err(mismatch)?;
        let identity = CertifiedKey::new(chain, key);
        // rustls will not read a certificate of X.509 version 1, though servers take one.
        let holds_key = identity.key.public_key().is_none_or(|public| {
            identity.cert[0]
                .windows(public.len().max(1))
                .any(|bytes| bytes == &*public)
        });
        if !holds_key {
            identity.keys_match().map_err(mismatch)?;
        }
        Arc::make_mut(&mut self.config).client_auth_cert_resolver =
            Arc::new(SingleCertAndKey::from(identity));
        Ok(self)
    }

    /// Offers these application protocols, best first; each is 1 to 255 bytes. The default
    /// is none. [`TlsConn::alpn`] tells which the host chose.
    pub fn alpn(mut self, protocols: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let protocols = protocols.into_iter().map(|name| name.as_ref().to_vec());
        Arc::make_mut(&mut self.config).alpn_protocols = protocols.collect();
        self
    }

    /// Expects this one name of every host, in place of each host's own.
    ///
    /// # Errors
    /// When it is neither a DNS name nor an IP address.
    pub fn server_name(mut self, name: &str) -> Result<Self, ConfigError> {
        let bare = name.trim().trim_end_matches('.');
        let bare = bare.trim_start_matches('[').trim_end_matches(']');
        let parsed = ServerName::try_from(bare.to_ascii_lowercase()).map_err(|_| {
            ConfigError::setting(
                "server_name",
                "a DNS name or an IP address, with no port",
                name,
            )
        })?;
        self.server_name = Some(parsed);
        Ok(self)
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        let mut lengths = self.config.alpn_protocols.iter().map(Vec::len);
        match lengths.find(|length| !(1..=255).contains(length)) {
            Some(length) => Err(ConfigError::setting(
                "alpn",
                "1 to 255 bytes a name",
                length,
            )),
            None => Ok(()),
        }
    }

    fn name_for(&self, address: &Address) -> io::Result<ServerName<'static>> {
        if let Some(name) = &self.server_name {
            return Ok(name.clone());
        }
        let own = address.server_name().map(str::to_owned);
        own.and_then(|name| name.try_into().ok()).ok_or_else(|| {
            let why = "it has no name that a certificate could bear; set Tls::server_name";
            unsuitable(address, why)
        })
    }

    pub(crate) async fn handshake(&self, address: &Address, net: NetConn) -> io::Result<TlsConn> {
        let checked = self.validate();
        checked.map_err(|why| unsuitable(address, why))?;
        let connector = TlsConnector::from(self.config.clone());
        match connector.connect(self.name_for(address)?, net).await {
            Ok(stream) => Ok(TlsConn::new(stream)),
            Err(error) => Err(DialStep::Handshake.failed(address, error)),
        }
    }
}

impl From<ClientConfig> for Tls {
    fn from(config: ClientConfig) -> Self {
        Self {
            config: Arc::new(config),
            server_name: None,
        }
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let alpn = self.config.alpn_protocols.iter();
        let alpn: Vec<_> = alpn.map(|name| String::from_utf8_lossy(name)).collect();
        f.debug_struct("Tls")
            .field("alpn", &alpn)
            .field("server_name", &self.server_name)
            .finish_non_exhaustive()
    }
}

/// Chosen here, since rustls panics when it must choose between two compiled-in providers.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds everywhere; users can install another"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    let installed = CryptoProvider::get_default().cloned();
    installed.unwrap_or_else(|| Arc::new(rustls::crypto::ring::default_provider()))
}

pub(crate) fn refuse(setting: &'static str, valid: &str, cause: impl fmt::Display) -> ConfigError {
    ConfigError::setting(setting, valid, format_args!("what was given: {cause}"))
}

pub(crate) fn read_certificates(
    setting: &'static str,
    pem: &[u8],
) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    const VALID: &str = "the text of one or more PEM certificates";
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(refuse(setting, VALID, "it holds none")),
        Ok(found) => Ok(found),
        Err(_) => Err(refuse(setting, VALID, "a section is cut short or damaged")),
    }
}

pub(crate) fn read_roots(setting: &'static str, pem: &[u8]) -> Result<RootCertStore, ConfigError> {
    let mut roots = RootCertStore::empty();
    for certificate in read_certificates(setting, pem)? {
        let added = roots.add(certificate);
        added.map_err(|error| refuse(setting, "X.509 certificates", error))?;
    }
    Ok(roots)
}

fn no_system_roots(cause: impl fmt::Display) -> ConfigError {
    refuse("the system's roots", "one or more certificates", cause)
}

pub(crate) fn system_certificates() -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    let found = rustls_native_certs::load_native_certs();
    match (found.certs.is_empty(), found.errors.first()) {
        (false, _) => Ok(found.certs),
        (true, Some(error)) => Err(no_system_roots(error)),
        (true, None) => Err(no_system_roots("none is installed")),
    }
}

pub(crate) fn system_roots() -> Result<RootCertStore, ConfigError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(system_certificates()?);
    if roots.is_empty() {
        Err(no_system_roots("none can be read"))
    } else {
        Ok(roots)
    }
}
