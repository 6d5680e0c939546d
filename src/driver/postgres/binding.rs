//! The `tls-server-end-point` channel binding of RFC 5929, which ties SCRAM to one TLS session.

use ring::digest::{Algorithm, SHA256, SHA384, SHA512, digest};

const RSA: &[u8] = &[0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 0x01, 0x01];
const ECDSA: &[u8] = &[0x2a, 0x86, 0x48, 0xce, 0x3d, 0x04];

/// The certificate's hash under the function that signed it; `None` if that is not known.
pub(super) fn server_end_point(certificate: &[u8]) -> Option<Vec<u8>> {
    let (fields, _) = element(certificate)?;
    let (_signed_part, rest) = element(fields)?;
    let (signature_algorithm, _) = element(rest)?;
    let (identifier, _) = element(signature_algorithm)?;
    Some(digest(hash_of(identifier)?, certificate).as_ref().to_vec())
}

fn hash_of(identifier: &[u8]) -> Option<&'static Algorithm> {
    match (identifier.strip_prefix(RSA), identifier.strip_prefix(ECDSA)) {
        // SHA-256 also stands in for MD5 and SHA-1.
        (Some([4 | 5 | 11]), _) | (_, Some([1] | [3, 2])) => Some(&SHA256),
        (Some([12]), _) | (_, Some([3, 3])) => Some(&SHA384),
        (Some([13]), _) | (_, Some([3, 4])) => Some(&SHA512),
        _ => None,
    }
}

/// The contents of the first DER element, and what follows it.
pub(super) fn element(der: &[u8]) -> Option<(&[u8], &[u8])> {
    match der {
        [_tag, length @ ..=0x7f, rest @ ..] => rest.split_at_checked(usize::from(*length)),
        [_tag, form @ 0x81..=0x83, rest @ ..] => {
            let (digits, rest) = rest.split_at_checked(usize::from(form & 0x7f))?;
            let length = digits
                .iter()
                .fold(0, |sum, &digit| sum << 8 | usize::from(digit));
            rest.split_at_checked(length)
        }
        _ => None,
    }
}
