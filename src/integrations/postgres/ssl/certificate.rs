//! What is read from a server's certificate, whichever library has verified it.

use std::net::IpAddr;

use ring::digest::{Algorithm, SHA256, SHA384, SHA512, digest};
use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;
use x509_parser::signature_algorithm::SignatureAlgorithm;

use super::refusal::Refusal;

/// The most names that an error lists.
const MOST_NAMES_SHOWN: usize = 8;

pub(super) fn parse(der: &[u8]) -> Option<X509Certificate<'_>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    Some(certificate)
}

/// Checks the name by libpq's rules. The common name counts only if no alternative name is of
/// the host's own kind, DNS name or IP address.
pub(super) fn check_name(der: &[u8], host: &str) -> Result<(), Refusal> {
    let mut names = parse(der)
        .and_then(|certificate| names_for(&certificate, host))
        .unwrap_or_default();
    if names.iter().any(|name| matches(name, host)) {
        return Ok(());
    }
    names.truncate(MOST_NAMES_SHOWN);
    let host = host.to_owned();
    Err(Refusal::WrongName { host, names })
}

fn names_for(certificate: &X509Certificate<'_>, host: &str) -> Option<Vec<String>> {
    let is_ip = host.parse::<IpAddr>().is_ok();
    let alternatives = certificate.subject_alternative_name().ok()?;
    let (mut names, mut has_own_kind) = (Vec::new(), false);
    for name in alternatives
        .iter()
        .flat_map(|found| &found.value.general_names)
    {
        match name {
            GeneralName::DNSName(name) => {
                has_own_kind |= !is_ip;
                names.push((*name).to_owned());
            }
            GeneralName::IPAddress(bytes) => {
                has_own_kind |= is_ip;
                let v4 = <[u8; 4]>::try_from(*bytes).map(IpAddr::from);
                let ip = v4.or(<[u8; 16]>::try_from(*bytes).map(IpAddr::from));
                names.push(ip.ok()?.to_string());
            }
            GeneralName::Invalid(..) => return None,
            _ => {}
        }
    }
    let common_name = certificate
        .subject()
        .iter_common_name()
        .next()
        .filter(|_| !has_own_kind);
    names.extend(common_name.map(|name| String::from_utf8_lossy(name.as_slice()).into_owned()));
    Some(names)
}

/// A leading `*` stands for one whole label.
fn matches(name: &str, host: &str) -> bool {
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, own_domain))) => domain.eq_ignore_ascii_case(own_domain),
        _ => name.eq_ignore_ascii_case(host),
    }
}

/// The `tls-server-end-point` channel binding of RFC 5929: the certificate's hash under the
/// function that signed it. `None` if that is not known.
pub(super) fn server_end_point(der: &[u8]) -> Option<Vec<u8>> {
    let algorithm = parse(der)?.signature_algorithm;
    let identifier = match SignatureAlgorithm::try_from(&algorithm) {
        Ok(SignatureAlgorithm::RSASSA_PSS(parameters)) => {
            parameters.hash_algorithm_oid().to_id_string()
        }
        _ => algorithm.algorithm.to_id_string(),
    };
    Some(digest(hash_of(&identifier)?, der).as_ref().to_vec())
}

fn hash_of(identifier: &str) -> Option<&'static Algorithm> {
    let families = [
        "1.2.840.113549.1.1.",
        "1.2.840.10045.4.",
        "2.16.840.1.101.3.4.2.",
    ];
    let [rsa, ecdsa, hash] = families.map(|family| identifier.strip_prefix(family).unwrap_or(""));
    match (rsa, ecdsa, hash) {
        // SHA-256 also stands in for MD5 and SHA-1.
        ("4" | "5" | "11", ..) | (_, "1" | "3.2", _) | (.., "1") => Some(&SHA256),
        ("12", ..) | (_, "3.3", _) | (.., "2") => Some(&SHA384),
        ("13", ..) | (_, "3.4", _) | (.., "3") => Some(&SHA512),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DnType, KeyPair};

    use super::*;

    #[test]
    fn names_are_matched_by_libpqs_rules() {
        let cases: &[(&str, &[&str], &str, bool)] = &[
            ("DB.test", &[], "db.test", true),
            ("db.test", &["other.test"], "db.test", false),
            ("db.test", &["192.0.2.1"], "db.test", true),
            ("192.0.2.1", &["db.test"], "192.0.2.1", true),
            ("192.0.2.1", &["192.0.2.2"], "192.0.2.1", false),
            ("x", &["2001:db8::1"], "2001:db8::1", true),
            ("*.db.test", &[], "a.db.test", true),
            ("x", &["*.db.test"], "a.b.db.test", false),
            ("x", &["*.db.test"], "db.test", false),
            ("a*.db.test", &[], "ab.db.test", false),
            ("db.test\0.other.test", &[], "db.test", false),
        ];
        for (common_name, alternatives, host, is_valid) in cases {
            let alternatives: Vec<_> = alternatives.iter().map(|name| (*name).to_owned()).collect();
            let mut params = CertificateParams::new(alternatives).unwrap();
            params
                .distinguished_name
                .push(DnType::CommonName, *common_name);
            let certificate = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
            let verdict = check_name(certificate.der(), host);
            assert_eq!(
                verdict.is_ok(),
                *is_valid,
                "{common_name} for {host}: {verdict:?}"
            );
        }
    }
}
