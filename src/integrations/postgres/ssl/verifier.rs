//! A verifier for rustls, brought as near to libpq's verdicts as webpki allows.
//!
//! webpki trusts any certificate that it is given as a root, where OpenSSL wants a self-signed CA
//! that is in date, so the roots are sifted first. And webpki will not take two kinds of server
//! certificate that PostgreSQL's manual makes. Neither has a chain to build:
//!
//! - A self-signed one is trusted if it is itself among the roots.
//! - One of X.509 version 1, which has no extensions, is trusted if a root has signed it.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::x509::X509Version;

use super::certificate::parse;
use super::refusal::Refusal;

pub(super) fn refusal_for(error: &Error) -> Refusal {
    use CertificateError::*;
    match error {
        Error::InvalidCertificate(UnknownIssuer) => Refusal::Untrusted,
        Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        ) => Refusal::OutOfDate,
        Error::InvalidCertificate(Other(OtherError(cause))) => {
            let own = cause.downcast_ref::<Refusal>().cloned();
            own.unwrap_or_else(|| Refusal::BeyondRustls(cause.to_string()))
        }
        Error::InvalidCertificate(
            UnsupportedSignatureAlgorithmContext { .. }
            | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
        ) => Refusal::BeyondRustls("a signature is of a kind that it does not know".to_owned()),
        other => Refusal::BeyondRustls(other.to_string()),
    }
}

#[derive(Debug)]
pub(super) enum Trust {
    Anyone,
    System(RootCertStore),
    /// All of `sslrootcert`, in which there may be intermediates too.
    File(Vec<CertificateDer<'static>>),
}

/// Checks the chain. The name is checked after the handshake.
#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) trust: Trust,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

fn beyond_rustls(what: &str) -> Refusal {
    Refusal::BeyondRustls(what.to_owned())
}

/// As OpenSSL judges it: by the names and, where it has them, the key identifiers.
fn seems_self_signed(certificate: &X509Certificate<'_>) -> bool {
    let (mut own_key, mut signers_key) = (None, None);
    for extension in certificate.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::SubjectKeyIdentifier(id) => own_key = Some(id),
            ParsedExtension::AuthorityKeyIdentifier(id) => signers_key = id.key_identifier.as_ref(),
            _ => {}
        }
    }
    certificate.subject().as_raw() == certificate.issuer().as_raw()
        && own_key
            .zip(signers_key)
            .is_none_or(|(own, signers)| own == signers)
}

fn is_in_date(certificate: &X509Certificate<'_>, now: UnixTime) -> bool {
    let validity = certificate.validity();
    let span = validity.not_before.timestamp()..=validity.not_after.timestamp();
    i64::try_from(now.as_secs()).is_ok_and(|now| span.contains(&now))
}

fn allows_server_auth(certificate: &X509Certificate<'_>) -> bool {
    let purposes = certificate.extended_key_usage();
    purposes.is_ok_and(|found| found.is_none_or(|found| found.value.server_auth))
}

fn may_serve(certificate: &X509Certificate<'_>) -> bool {
    let usage = certificate
        .key_usage()
        .map(|found| found.map(|found| *found.value));
    allows_server_auth(certificate)
        && usage.is_ok_and(|usage| {
            usage.is_none_or(|usage| {
                usage.digital_signature() || usage.key_encipherment() || usage.key_agreement()
            })
        })
}

/// Whether `root` may stand at the end of `leaf`'s chain.
fn may_anchor(root: &X509Certificate<'_>, leaf: &X509Certificate<'_>) -> bool {
    let (Ok(constraints), Ok(usage)) = (root.basic_constraints(), root.key_usage()) else {
        return false;
    };
    let is_ca = match constraints.map(|found| found.value) {
        Some(basic) => basic.ca && (basic.path_len_constraint != Some(0) || is_issuer(root, leaf)),
        None => root.version() == X509Version::V1 || usage.is_some(),
    };
    is_ca
        && usage.is_none_or(|usage| usage.value.key_cert_sign())
        && allows_server_auth(root)
        && seems_self_signed(root)
}

fn is_issuer(root: &X509Certificate<'_>, leaf: &X509Certificate<'_>) -> bool {
    root.subject().as_raw() == leaf.issuer().as_raw()
}

fn constrains_names(certificate: &X509Certificate<'_>) -> bool {
    !matches!(certificate.name_constraints(), Ok(None))
}

fn has_dns_name(certificate: &X509Certificate<'_>) -> bool {
    let found = certificate.subject_alternative_name().ok().flatten();
    found.is_some_and(|found| {
        found
            .value
            .general_names
            .iter()
            .any(|name| matches!(name, GeneralName::DNSName(_)))
    })
}

/// Whether the key in `spki` made `signature`, by one of `algorithms`.
fn is_signed(
    spki: &[u8],
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let spki = SubjectPublicKeyInfoDer::from(spki);
    webpki::RawPublicKeyEntity::try_from(&spki).is_ok_and(|key| {
        algorithms
            .iter()
            .any(|algorithm| key.verify_signature(*algorithm, message, signature).is_ok())
    })
}

impl Verifier {
    fn check_chain(
        &self,
        der: &CertificateDer<'_>,
        sent: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Refusal> {
        if matches!(self.trust, Trust::Anyone) {
            return Ok(());
        }
        let leaf = parse(der).ok_or_else(|| beyond_rustls("its certificate cannot be read"))?;
        if !is_in_date(&leaf, now) {
            return Err(Refusal::OutOfDate);
        }
        if !may_serve(&leaf) {
            return Err(Refusal::WrongPurpose);
        }
        match &self.trust {
            Trust::File(file) => self.check_against_file(der, &leaf, sent, file, now),
            Trust::System(roots) => self.build_chain(der, &leaf, sent, roots, now),
            Trust::Anyone => Ok(()),
        }
    }

    fn check_against_file(
        &self,
        der: &CertificateDer<'_>,
        leaf: &X509Certificate<'_>,
        sent: &[CertificateDer<'_>],
        file: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Refusal> {
        if seems_self_signed(leaf) {
            let is_unknown =
                |parsed: &ParsedExtension<'_>| parsed.unsupported() || parsed.error().is_some();
            if leaf
                .extensions()
                .iter()
                .any(|one| one.critical && is_unknown(one.parsed_extension()))
            {
                return Err(beyond_rustls(
                    "its certificate has an unknown critical extension",
                ));
            }
            return file.contains(der).then_some(()).ok_or(Refusal::Untrusted);
        }
        let (mut roots, mut intermediates) = (RootCertStore::empty(), sent.to_vec());
        let mut has_stale_issuer = false;
        for (listed, parsed) in file.iter().filter_map(|der| Some((der, parse(der)?))) {
            if !seems_self_signed(&parsed) {
                intermediates.push(listed.clone());
            } else if !is_in_date(&parsed, now) {
                has_stale_issuer |= is_issuer(&parsed, leaf);
            } else if may_anchor(&parsed, leaf) {
                let (key, signed) = (parsed.public_key().raw, leaf.tbs_certificate.as_ref());
                if leaf.version() == X509Version::V1
                    && leaf.extensions().is_empty()
                    && is_issuer(&parsed, leaf)
                    && !constrains_names(&parsed)
                    && is_signed(key, self.algorithms.all, signed, &leaf.signature_value.data)
                {
                    return Ok(());
                }
                roots.add_parsable_certificates([listed.clone()]);
            }
        }
        let mut issuers = intermediates.iter().filter_map(|der| parse(der));
        let has_issuer = issuers
            .any(|issuer| is_issuer(&issuer, leaf) && !seems_self_signed(&issuer))
            || file.iter().filter_map(|der| parse(der)).any(|root| {
                // OpenSSL compares names loosely.
                root.subject()
                    .to_string()
                    .eq_ignore_ascii_case(&leaf.issuer().to_string())
            });
        match self.build_chain(der, leaf, &intermediates, &roots, now) {
            Err(_) if has_stale_issuer => Err(Refusal::OutOfDate),
            Err(_) if !has_issuer || roots.is_empty() => Err(Refusal::Untrusted),
            result => result,
        }
    }

    fn build_chain(
        &self,
        der: &CertificateDer<'_>,
        leaf: &X509Certificate<'_>,
        intermediates: &[CertificateDer<'_>],
        roots: &RootCertStore,
        now: UnixTime,
    ) -> Result<(), Refusal> {
        let refused = |error| refusal_for(&error);
        let parsed = ParsedCertificate::try_from(der).map_err(refused)?;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            roots,
            intermediates,
            now,
            self.algorithms.all,
        )
        .map_err(refused)?;
        // webpki holds only alternative names to a CA's constraints, and the common name may count.
        let is_constrained = || {
            roots
                .roots
                .iter()
                .any(|root| root.name_constraints.is_some())
                || intermediates
                    .iter()
                    .any(|der| parse(der).is_none_or(|ca| constrains_names(&ca)))
        };
        if !has_dns_name(leaf)
            && leaf.subject().iter_common_name().next().is_some()
            && is_constrained()
        {
            return Err(beyond_rustls(
                "a CA constrains names, and its certificate has no DNS name",
            ));
        }
        Ok(())
    }
}

fn public_key<'a>(certificate: &'a CertificateDer<'_>) -> Result<&'a [u8], Error> {
    let parsed = parse(certificate).ok_or(CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_pki.raw)
}

// The handshake's signature is checked against the bare key, since rustls would refuse to read a
// version 1 certificate for it.
impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let checked = self.check_chain(certificate, intermediates, now);
        checked.map_err(|refusal| CertificateError::Other(OtherError(Arc::new(refusal))))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mut schemes = self.algorithms.mapping.iter();
        let found = schemes.find(|(scheme, _)| *scheme == signature.scheme);
        let algorithms = found.map_or(&[][..], |(_, algorithms)| algorithms);
        match is_signed(
            public_key(certificate)?,
            algorithms,
            message,
            signature.signature(),
        ) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(certificate)?.into();
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
