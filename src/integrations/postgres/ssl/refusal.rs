//! Why a TLS handshake was refused, and what to change.

use std::io;

use crate::driver::net::error::cause_of;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error(
        "the server's certificate does not lead to a trusted root (UnknownIssuer); set sslrootcert \
         to a file with the self-signed root of its chain, and have the server send any \
         intermediate certificates"
    )]
    Untrusted,
    #[error(
        "the server's certificate, or one of its chain, has expired or is not yet valid; renew \
         it, or correct this machine's clock"
    )]
    OutOfDate,
    #[error(
        "the key usage of the server's certificate rules out a TLS server; reissue it with \
         digitalSignature and serverAuth"
    )]
    WrongPurpose,
    #[error(
        "the server's certificate is not valid for name {host:?}, but for {names:?}; set host to \
         one of those, with hostaddr for the address, or reissue it with this name"
    )]
    WrongName { host: String, names: Vec<String> },
    /// libpq may well have accepted it.
    #[error(
        "rustls cannot use this server's TLS ({0}); turn on banditpool's postgres-openssl feature, \
         or give the server an X.509 version 3 certificate that is no CA, with an RSA key of 2048 \
         bits or more or a P-256 key, signed with SHA-256"
    )]
    BeyondRustls(String),
    #[cfg(feature = "postgres-openssl")]
    #[error("{0}; check the server's certificate and TLS settings against the ssl* options")]
    ByOpenSsl(String),
}

impl Refusal {
    pub(super) fn of(error: &io::Error) -> Option<&Self> {
        cause_of(error).get_ref()?.downcast_ref()
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        Self::new(io::ErrorKind::InvalidData, refusal)
    }
}
