//! libpq's `ssl*` options, as TLS settings.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use super::binding::element;
use super::options::{Options, bad_value};
use crate::config::ConfigError;
use crate::driver::Tls;
use crate::driver::tls::settings::{provider, read_roots, refuse, system_roots};

pub(super) const ALPN: &str = "postgresql";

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

#[derive(Clone, Debug)]
pub(super) struct Ssl {
    pub(super) mode: SslMode,
    /// Start the handshake without first asking the server whether it can.
    pub(super) direct: bool,
    /// `None` under `disable`.
    pub(super) tls: Option<Tls>,
}

impl Ssl {
    pub(super) fn read(options: &Options, home: Option<&Path>) -> Result<Self, ConfigError> {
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
        let files = Files { options, home };
        let tls = (mode != SslMode::Disable)
            .then(|| files.settings(mode))
            .transpose()?;
        Ok(Self { mode, direct, tls })
    }
}

struct Files<'a> {
    options: &'a Options,
    home: Option<&'a Path>,
}

impl Files<'_> {
    fn in_home(&self, name: &str) -> Option<PathBuf> {
        Some(self.home?.join(".postgresql").join(name)).filter(|path| path.exists())
    }

    /// The file that `option` names, which must exist, or else its default, which need not.
    fn read(&self, option: &'static str, default: &str) -> Result<Option<Vec<u8>>, ConfigError> {
        let named = self.options.get(option).map(PathBuf::from);
        let read = |path: PathBuf| {
            std::fs::read(&path).map_err(|error| {
                let valid = format!("a file that can be read ({error})");
                bad_value(option, &valid, &path.to_string_lossy())
            })
        };
        named
            .or_else(|| self.in_home(default))
            .map(read)
            .transpose()
    }

    fn roots(&self, mode: SslMode) -> Result<Option<RootCertStore>, ConfigError> {
        if self.options.get("sslrootcert") == Some("system") {
            return system_roots().map(Some);
        }
        let pem = self.read("sslrootcert", "root.crt")?;
        if let Some(list) = pem.as_ref().and(self.in_home("root.crl")) {
            let valid = "absent, since revocation lists are not supported";
            return Err(ConfigError::setting("sslcrl", valid, list));
        }
        match (pem, mode) {
            (Some(pem), _) => read_roots("sslrootcert", &pem).map(Some),
            (None, SslMode::VerifyFull) => system_roots().map(Some),
            // Anyone can get a certificate from a public root, so it would prove nothing.
            (None, SslMode::VerifyCa) => {
                let valid = "a file of roots with sslmode=verify-ca";
                Err(ConfigError::setting(
                    "sslrootcert",
                    valid,
                    format_args!("missing"),
                ))
            }
            (None, _) => Ok(None),
        }
    }

    fn minor_version(&self, option: &'static str) -> Result<Option<usize>, ConfigError> {
        let known = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
        let find = |given: &str| {
            let found = known
                .iter()
                .position(|name| name.eq_ignore_ascii_case(given));
            found.ok_or_else(|| bad_value(option, "TLSv1.2 or TLSv1.3", given))
        };
        self.options.get(option).map(find).transpose()
    }

    fn settings(&self, mode: SslMode) -> Result<Tls, ConfigError> {
        let least = self.minor_version("ssl_min_protocol_version")?.unwrap_or(2);
        let most = self.minor_version("ssl_max_protocol_version")?.unwrap_or(3);
        let versions = [(2, &TLS12), (3, &TLS13)].into_iter();
        let versions = versions.filter(|(minor, _)| (least..=most).contains(minor));
        let versions: Vec<_> = versions.map(|(_, version)| version).collect();

        let provider = provider();
        let verifier = Verifier {
            roots: self.roots(mode)?,
            checks_name: mode == SslMode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .map_err(|error| {
                let valid = "at least TLSv1.2 and ssl_min_protocol_version";
                refuse("ssl_max_protocol_version", valid, error)
            })?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.enable_sni = self.options.integer("sslsni")? != Some(0);
        let tls = Tls::from(config).alpn([ALPN]);

        let certificate_mode = self.options.get("sslcertmode");
        if certificate_mode.is_some_and(|mode| mode.eq_ignore_ascii_case("disable")) {
            return Ok(tls);
        }
        let Some(chain) = self.read("sslcert", "postgresql.crt")? else {
            return Ok(tls);
        };
        let key = self.read("sslkey", "postgresql.key")?;
        tls.client_certificate(&chain, key.as_ref().unwrap_or(&chain))
    }
}

/// Checks as much of a certificate as the `sslmode` asks.
#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )?;
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let algorithms = &self.algorithms;
        match version_1_key(certificate) {
            Some(key) => {
                verify_tls13_signature_with_raw_key(message, &key.into(), signature, algorithms)
            }
            None => verify_tls13_signature(message, certificate, signature, algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The public key of an X.509 version 1 certificate, which `openssl x509 -req` long made.
/// rustls will not read one, but libpq takes it. It passes only where there are no roots.
fn version_1_key(certificate: &[u8]) -> Option<&[u8]> {
    const INTEGER: u8 = 2;
    let (mut fields, _) = element(element(certificate)?.0)?;
    // Later versions put their number before the serial number.
    if fields.first() != Some(&INTEGER) {
        return None;
    }
    // The serial number, the algorithm, the issuer, the validity and the subject.
    for _ in 0..5 {
        fields = element(fields)?.1;
    }
    fields.strip_suffix(element(fields)?.1)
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

    fn version_1(key: &KeyPair) -> CertificateDer<'static> {
        let sequence = |body: &[u8]| {
            let length = u16::try_from(body.len()).unwrap().to_be_bytes();
            [&[0x30, 0x82], &length, body].concat()
        };
        let modern = CertificateParams::default().self_signed(key).unwrap();
        let (fields, signature) = element(element(modern.der()).unwrap().0).unwrap();
        let (_version, fields) = element(fields).unwrap();
        sequence(&[&sequence(fields), signature].concat()).into()
    }

    /// Shakes hands with a server that shows `certificate` and signs with `key`.
    async fn is_accepted(
        options: &str,
        certificate: CertificateDer<'static>,
        key: &KeyPair,
    ) -> bool {
        let key = PrivatePkcs8KeyDer::from(key.serialize_der()).into();
        let key = provider().key_provider.load_private_key(key).unwrap();
        let identity = SingleCertAndKey::from(CertifiedKey::new(vec![certificate], key));
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(identity));
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().into();
        let net = NetDriver::tcp().dial(&address).await.unwrap();
        let server = TlsAcceptor::from(Arc::new(config)).accept(listener.accept().await.unwrap().0);
        let options = Options::parse(options, |_| None).unwrap();
        let tls = Ssl::read(&options, None).unwrap().tls.unwrap();
        tokio::join!(tls.handshake(&address, net), server).0.is_ok()
    }

    #[tokio::test]
    async fn require_takes_a_version_1_certificate_from_the_holder_of_its_key() {
        let [own, other] = [(); 2].map(|()| KeyPair::generate().unwrap());
        assert!(is_accepted("sslmode=require", version_1(&own), &own).await);
        assert!(!is_accepted("sslmode=require", version_1(&own), &other).await);
    }
}
