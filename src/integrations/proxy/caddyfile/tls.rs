//! Whether the site needs TLS, and the certificate that its `tls` directive names.

use std::fmt;

use super::Context;
use super::error::{CaddyfileError, Mistake};
use super::files::{self, Budget};
use super::notes::Notes;
use super::site::{Site, is_off};
use super::tree::Directive;
use crate::integrations::proxy::listen::Listen;
use crate::integrations::proxy::tls;

const CERTIFICATE_MEBIBYTES: usize = 2;

/// These say only where a certificate comes from.
const FOR_ISSUING: &str = "ca ca_root key_type dns propagation_delay propagation_timeout \
    resolvers dns_ttl dns_challenge_override_domain on_demand reuse_private_keys force_automate \
    eab issuer get_certificate renewal_window_ratio load max_certs ask must_staple wildcard \
    no_redirect";

/// A certificate chain and its key, in PEM.
pub(in crate::integrations::proxy) struct Certificate {
    pub(in crate::integrations::proxy) chain: Vec<u8>,
    pub(in crate::integrations::proxy) key: Vec<u8>,
}

impl fmt::Debug for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certificate").finish_non_exhaustive()
    }
}

/// The inner error says why the certificate's files cannot be used.
pub(super) fn apply(
    site: &Site,
    listen: &mut Listen,
    context: &Context<'_>,
    notes: &mut Notes,
) -> Result<Option<Result<Certificate, CaddyfileError>>, CaddyfileError> {
    let (off, on): (Vec<_>, Vec<_>) = site.all("tls").partition(|tls| is_off(tls));
    let by_address = site.addresses.iter().any(|address| address.is_https);
    let line = match on.first() {
        Some(tls) => Some(&tls.line),
        None => by_address.then_some(&site.line),
    };
    for tls in off {
        match line {
            Some(_) => notes.ignored(tls, "another line asks for TLS"),
            None => notes.applied(tls, "so the proxy speaks plain HTTP"),
        }
    }
    if let Some(line) = line {
        listen.https_line = Some(line.to_string());
    }

    let mut certificate = None;
    for tls in on {
        for setting in tls.children() {
            listen.needs_tls13 |= needs_tls13(setting, context)?;
        }
        match tls.arguments().len() {
            0 | 1 => notes.applied(tls, "so the proxy needs to be given a certificate"),
            2 if certificate.is_none() => {
                certificate = Some(read_certificate(tls, context));
                notes.applied(tls, "as the default certificate");
            }
            2 => notes.ignored(tls, "the proxy has one certificate, and uses the first"),
            _ => return Err(tls.misused("tls", "the files of a certificate and of its key")),
        }
    }
    Ok(certificate)
}

/// Reads a line of a `tls` block.
fn needs_tls13(setting: &Directive, context: &Context<'_>) -> Result<bool, CaddyfileError> {
    if setting.is_any(FOR_ISSUING) {
        return Ok(false);
    }
    if !setting.is("protocols") {
        return Err(
            setting.unenforced(if setting.is_any("client_auth clients") {
                "client certificates are not supported, so use basic_auth or remote_ip"
            } else {
                "remove it to accept the defaults of TLS 1.2 and 1.3"
            }),
        );
    }
    let versions = context.list(setting)?.join(" ").to_ascii_lowercase();
    let (oldest, newest) = versions.split_once(' ').unwrap_or((&versions, "tls1.3"));
    match (oldest, newest) {
        ("tls1.0" | "tls1.1" | "tls1.2", "tls1.3") => Ok(false),
        ("tls1.3", "tls1.3") => Ok(true),
        _ => Err(setting.misused("protocols", "tls1.2 or tls1.3, and then at most tls1.3")),
    }
}

fn read_certificate(tls: &Directive, context: &Context<'_>) -> Result<Certificate, CaddyfileError> {
    let at = |mistake: Mistake| mistake.at(&tls.line);
    let mut budget = Budget::new("a certificate and its key", CERTIFICATE_MEBIBYTES);
    let paths = context.arguments(tls)?;
    let mut read = |index: usize| {
        // A variable may hold the key itself, which the error must not show as a path.
        if paths[index].contains("-----") {
            return Err(tls.misused("tls", "the paths of files, and not their text"));
        }
        let path = files::locate(&paths[index], context.folder);
        budget.read(&path).map_err(at)
    };
    let (chain, key) = (read(0)?, read(1)?);
    tls::acceptor(&chain, &key, false).map_err(|error| at(error.into()))?;
    Ok(Certificate { chain, key })
}
