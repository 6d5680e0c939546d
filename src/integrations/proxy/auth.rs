//! Checks Basic credentials in a time that does not depend on how close a guess is.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use http::HeaderMap;
use http::header::PROXY_AUTHORIZATION;
use subtle::{Choice, ConstantTimeEq};

use super::settings::Secret;

/// Secrets are padded to a multiple of this many bytes, which hides their lengths.
const BLOCK: usize = 256;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A set of secrets that can only be asked whether it holds a guess.
pub(super) struct Secrets {
    width: usize,
    padded: Vec<Vec<u64>>,
}

impl Secrets {
    pub(super) fn new(secrets: &[Secret]) -> Self {
        let longest = secrets.iter().map(|secret| secret.0.len()).max();
        let width = longest.unwrap_or(0).next_multiple_of(BLOCK);
        let padded = secrets.iter().map(|s| pad(s.0.as_bytes(), width)).collect();
        Self { width, padded }
    }

    pub(super) fn contains(&self, guess: &[u8]) -> bool {
        let guess = pad(guess, self.width);
        let matches = self.padded.iter().map(|secret| secret.ct_eq(&guess));
        matches.fold(Choice::from(0), |any, one| any | one).into()
    }

    /// Whether `headers` carry one of the secrets as `Proxy-Authorization: Basic`.
    pub(super) fn admits(&self, headers: &HeaderMap) -> bool {
        presented(headers).is_some_and(|guess| self.contains(&guess))
    }
}

/// The first `width` bytes as words, filled up with zeros, and then the true length.
fn pad(bytes: &[u8], width: usize) -> Vec<u64> {
    let mut words = vec![0; width / 8 + 1];
    for (index, &byte) in bytes.iter().take(width).enumerate() {
        words[index / 8] |= u64::from(byte) << (index % 8 * 8);
    }
    words[width / 8] = bytes.len() as u64;
    words
}

fn presented(headers: &HeaderMap) -> Option<Vec<u8>> {
    let value = headers.get(PROXY_AUTHORIZATION)?.to_str().ok()?;
    let (scheme, encoded) = value.trim().split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    BASE64.decode(encoded.trim_start()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_secret_matches() {
        let long = "x".repeat(BLOCK);
        let secrets = Secrets::new(&[Secret("alice:s3cret".into()), Secret(long.clone())]);
        assert!(secrets.contains(b"alice:s3cret"));
        assert!(secrets.contains(long.as_bytes()));
        for wrong in [
            "",
            "alice:s3cre",
            "alice:s3cret\0",
            "Alice:s3cret",
            &(long + "x"),
        ] {
            assert!(!secrets.contains(wrong.as_bytes()), "{wrong}");
        }
        assert!(!Secrets::new(&[]).contains(b""));
    }
}
