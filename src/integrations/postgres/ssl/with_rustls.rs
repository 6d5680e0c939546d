//! TLS through rustls.

use std::io;
use std::sync::Arc;

use rustls::version::{TLS12, TLS13};
use rustls::{AlertDescription, ClientConfig, Error};

use super::files::{Files, Roots};
use super::verifier::{Trust, Verifier, refusal_for};
use super::{ALPN, Encrypted};
use crate::driver::net::error::cause_of;
use crate::driver::tls::settings::{provider, read_certificates, read_roots, refuse, system_roots};
use crate::driver::{DialStep, NetConn, Tls};
use crate::values::address::Address;
use crate::values::config::ConfigError;

pub(super) fn configure(files: Files) -> Result<Tls, ConfigError> {
    const NEEDS_OPENSSL: &str = "needs banditpool's postgres-openssl feature";
    if let Some((option, path)) = files.revocations.first() {
        let valid = format!("absent, since a revocation list {NEEDS_OPENSSL}");
        return Err(ConfigError::setting(option, valid, path));
    }
    let (least, most) = files.versions;
    let versions = [(2, &TLS12), (3, &TLS13)].into_iter();
    let versions = versions.filter(|(minor, _)| (least..=most).contains(minor));
    let versions: Vec<_> = versions.map(|(_, version)| version).collect();
    let trust = match files.roots {
        Roots::None => Trust::Anyone,
        Roots::System => Trust::System(system_roots()?),
        Roots::Pem(pem) => {
            read_roots("sslrootcert", &pem)?;
            Trust::File(read_certificates("sslrootcert", &pem)?)
        }
    };
    let provider = provider();
    let algorithms = provider.signature_verification_algorithms;
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(|error| refuse("the TLS provider", "fit for the versions asked for", error))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { trust, algorithms }))
        .with_no_client_auth();
    config.enable_sni = files.sends_name;
    let tls = Tls::from(config).alpn([ALPN]);
    let Some(identity) = files.identity else {
        return Ok(tls);
    };
    tls.client_certificate(identity.chain, identity.key)
        .map_err(|error| match identity.password {
            Some(_) => refuse(
                "sslkey",
                &format!("unencrypted, since sslpassword {NEEDS_OPENSSL}"),
                error,
            ),
            None => error,
        })
}

pub(super) async fn handshake(tls: &Tls, peer: &Address, net: NetConn) -> io::Result<Encrypted> {
    let stream = tls.handshake(peer, net).await?;
    let certificate = stream.session().peer_certificates().and_then(<[_]>::first);
    Ok(Encrypted {
        certificate: certificate.map(|der| der.to_vec()).unwrap_or_default(),
        agreed_to_alpn: stream.alpn() == Some(ALPN.as_bytes()),
        transport: Box::new(stream),
    })
}

/// Turns a failed handshake into a [`Refusal`], unless trying again may mend it.
pub(super) fn explain(error: io::Error, peer: &Address) -> io::Error {
    let refusal = match cause_of(&error)
        .get_ref()
        .and_then(|cause| cause.downcast_ref())
    {
        None | Some(Error::AlertReceived(AlertDescription::InternalError)) => return error,
        Some(cause) => refusal_for(cause),
    };
    DialStep::Handshake.failed(peer, refusal.into())
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, KeyPair};
    use rustls::ServerConfig;
    use rustls::pki_types::PrivatePkcs8KeyDer;
    use rustls::sign::{CertifiedKey, SingleCertAndKey};
    use tokio::net::TcpListener;
    use tokio_rustls::TlsAcceptor;

    use super::*;
    use crate::{Driver, NetDriver};

    /// Shakes hands in TLS 1.`minor` with a server that shows a certificate for the key `shown`,
    /// which is our root, and signs with `held`.
    async fn is_accepted(minor: usize, shown: &KeyPair, held: &KeyPair) -> bool {
        let certificate = CertificateParams::default().self_signed(shown).unwrap();
        let key = PrivatePkcs8KeyDer::from(held.serialize_der()).into();
        let key = provider().key_provider.load_private_key(key).unwrap();
        let identity = CertifiedKey::new(vec![certificate.der().clone()], key);
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().into();
        let net = NetDriver::tcp().dial(&address).await.unwrap();
        let server = TlsAcceptor::from(Arc::new(config)).accept(listener.accept().await.unwrap().0);
        let files = Files {
            roots: Roots::Pem(certificate.pem().into()),
            revocations: Vec::new(),
            identity: None,
            versions: (minor, minor),
            sends_name: true,
        };
        let tls = configure(files).unwrap();
        tokio::join!(handshake(&tls, &address, net), server)
            .0
            .is_ok()
    }

    #[tokio::test]
    async fn a_trusted_certificate_is_taken_only_from_the_holder_of_its_key() {
        let [own, other] = [(); 2].map(|()| KeyPair::generate().unwrap());
        for minor in [2, 3] {
            assert!(is_accepted(minor, &own, &own).await);
            assert!(!is_accepted(minor, &own, &other).await);
        }
    }
}
