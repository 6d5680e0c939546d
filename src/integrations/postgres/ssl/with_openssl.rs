//! TLS through the system's OpenSSL, set up as libpq sets it up.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{
    ErrorCode, Ssl, SslContext, SslContextBuilder, SslFiletype, SslMethod, SslMode, SslVerifyMode,
    SslVersion,
};
use openssl::x509::store::X509Lookup;
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509, X509VerifyResult};
use tokio_openssl::SslStream;

use super::files::{Files, Identity, Roots};
use super::refusal::Refusal;
use super::{ALPN, Encrypted};
use crate::driver::NetConn;
use crate::driver::tls::settings::{read_certificates, refuse, system_certificates};
use crate::values::address::Address;
use crate::values::config::ConfigError;

#[derive(Clone)]
pub(super) struct Connector {
    context: SslContext,
    sends_name: bool,
}

impl Connector {
    pub(super) fn new(files: Files) -> Result<Self, ConfigError> {
        let context = new_context(files.versions);
        let mut context =
            context.map_err(|error| refuse("OpenSSL", "fit for TLS 1.2 and 1.3", error))?;
        trust(&mut context, &files.roots)?;
        for (option, path) in files.revocations {
            check_revocations(&mut context, option, path)?;
        }
        if let Some(identity) = &files.identity {
            identify(&mut context, identity)?;
        }
        Ok(Self {
            context: context.build(),
            sends_name: files.sends_name,
        })
    }

    pub(super) async fn handshake(&self, peer: &Address, net: NetConn) -> io::Result<Encrypted> {
        let mut ssl = Ssl::new(&self.context)?;
        let name = peer
            .server_name()
            .filter(|name| name.parse::<IpAddr>().is_err());
        if let Some(name) = name.filter(|name| self.sends_name && !name.contains('\0')) {
            ssl.set_hostname(name)?;
        }
        let mut stream = SslStream::new(ssl, net)?;
        if let Err(error) = Pin::new(&mut stream).connect().await {
            let verifies = self.context.verify_mode().contains(SslVerifyMode::PEER);
            let verdict = verifies.then(|| stream.ssl().verify_result());
            return Err(explain(error, verdict.unwrap_or(X509VerifyResult::OK)));
        }
        let certificate = stream
            .ssl()
            .peer_certificate()
            .map(|certificate| certificate.to_der());
        Ok(Encrypted {
            certificate: certificate.transpose()?.unwrap_or_default(),
            agreed_to_alpn: stream.ssl().selected_alpn_protocol() == Some(ALPN.as_bytes()),
            transport: Box::new(stream),
        })
    }
}

fn explain(error: openssl::ssl::Error, verdict: X509VerifyResult) -> io::Error {
    // The numbers are OpenSSL's X509_V_ERR codes.
    let refusal = match verdict.as_raw() {
        0 if error.code() != ErrorCode::SSL => {
            return error.into_io_error().unwrap_or_else(io::Error::other);
        }
        0 => Refusal::ByOpenSsl(error.to_string()),
        2 | 18..=21 => Refusal::Untrusted,
        9 | 10 => Refusal::OutOfDate,
        26 => Refusal::WrongPurpose,
        _ => Refusal::ByOpenSsl(verdict.error_string().to_owned()),
    };
    refusal.into()
}

fn new_context((least, most): (usize, usize)) -> Result<SslContextBuilder, ErrorStack> {
    let version = |minor| {
        Some(if minor < 3 {
            SslVersion::TLS1_2
        } else {
            SslVersion::TLS1_3
        })
    };
    let mut context = SslContext::builder(SslMethod::tls_client())?;
    context.set_min_proto_version(version(least))?;
    context.set_max_proto_version(version(most))?;
    // A write that had to wait is offered again from a buffer that may have moved and grown.
    context.set_mode(SslMode::ACCEPT_MOVING_WRITE_BUFFER | SslMode::ENABLE_PARTIAL_WRITE);
    context.set_read_ahead(true);
    context.set_alpn_protos(&[&[ALPN.len() as u8], ALPN.as_bytes()].concat())?;
    Ok(context)
}

fn trust(context: &mut SslContextBuilder, roots: &Roots) -> Result<(), ConfigError> {
    let certificates = match roots {
        Roots::None => return Ok(()),
        Roots::System => system_certificates()?,
        Roots::Pem(pem) => read_certificates("sslrootcert", pem)?,
    };
    for der in certificates {
        let added = X509::from_der(&der).and_then(|root| context.cert_store_mut().add_cert(root));
        // A system's store may hold one that is of no use.
        if let (Err(error), Roots::Pem(_)) = (added, roots) {
            return Err(refuse("sslrootcert", "X.509 certificates", error));
        }
    }
    context.set_verify(SslVerifyMode::PEER);
    Ok(())
}

fn check_revocations(
    context: &mut SslContextBuilder,
    option: &'static str,
    path: PathBuf,
) -> Result<(), ConfigError> {
    let invalid =
        || ConfigError::setting(option, "PEM revocation lists, under a UTF-8 name", &path);
    // The openssl crate panics at any other name.
    let name = path
        .to_str()
        .filter(|name| !name.contains('\0'))
        .ok_or_else(invalid)?;
    let store = context.cert_store_mut();
    let loaded = match path.is_dir() {
        true => store
            .add_lookup(X509Lookup::hash_dir())
            .and_then(|lookup| lookup.add_dir(name, SslFiletype::PEM)),
        false => store
            .add_lookup(X509Lookup::file())
            .and_then(|lookup| lookup.load_crl_file(name, SslFiletype::PEM).map(drop)),
    };
    let whole_chain = X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL;
    loaded
        .and_then(|()| store.set_flags(whole_chain))
        .map_err(|_| invalid())
}

fn identify(context: &mut SslContextBuilder, identity: &Identity) -> Result<(), ConfigError> {
    for (index, der) in read_certificates("sslcert", &identity.chain)?
        .iter()
        .enumerate()
    {
        let added = X509::from_der(der).and_then(|certificate| match index {
            0 => context.set_certificate(&certificate),
            _ => context.add_extra_chain_cert(certificate),
        });
        added.map_err(|error| refuse("sslcert", "X.509 certificates", error))?;
    }
    // With no callback, OpenSSL would ask for the password on the terminal.
    let give_password = |room: &mut [u8]| {
        let password = identity.password.as_deref().unwrap_or_default().as_bytes();
        let length = password.len().min(room.len());
        room[..length].copy_from_slice(&password[..length]);
        Ok(length)
    };
    let key = PKey::private_key_from_pem_callback(&identity.key, give_password)
        .or_else(|_| PKey::private_key_from_der(&identity.key))
        .map_err(|_| {
            refuse(
                "sslkey",
                "a PEM or DER key, with its sslpassword if it has one",
                "none could be read",
            )
        })?;
    let matched = context
        .set_private_key(&key)
        .and_then(|()| context.check_private_key());
    matched.map_err(|error| refuse("sslkey", "the key of sslcert's first certificate", error))
}
