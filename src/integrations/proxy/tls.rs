//! TLS on the listener.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::version::TLS13;
use tokio_rustls::TlsAcceptor;

use super::settings::refused;
use crate::ConfigError;

pub(super) fn acceptor(
    cert_chain: &[u8],
    key: &[u8],
    only_tls13: bool,
) -> Result<TlsAcceptor, ConfigError> {
    // The PEM reader's own errors quote the input, which may be the key.
    let chain = CertificateDer::pem_slice_iter(&as_utf8(cert_chain))
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| {
            let valid = "PEM text that holds BEGIN CERTIFICATE";
            refused("the TLS certificate", valid, "other or damaged data")
        })?;
    let key = PrivateKeyDer::from_pem_slice(&as_utf8(key)).map_err(|_| {
        let valid = "PEM text that holds an unencrypted private key";
        refused("the TLS key", valid, "other or damaged data")
    })?;
    #[allow(
        deprecated,
        reason = "only the fallback; the program's own provider comes first"
    )]
    let provider = match rustls::crypto::CryptoProvider::get_default() {
        Some(installed) => Arc::clone(installed),
        None => Arc::new(rustls::crypto::ring::default_provider()),
    };
    let versions = if only_tls13 {
        &[&TLS13][..]
    } else {
        rustls::DEFAULT_VERSIONS
    };
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            let valid = "the certificate's own RSA, ECDSA or Ed25519 key";
            refused("the TLS key", valid, &format!("this one ({error})"))
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

fn as_utf8(file: &[u8]) -> Vec<u8> {
    super::caddyfile::decode(file).into_bytes()
}
