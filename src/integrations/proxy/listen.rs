//! What a Caddyfile's site says of the listener, and the check of a listener against it.

use std::net::{IpAddr, SocketAddr};

use super::settings::refused;
use crate::ConfigError;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Listen {
    /// Where the site listens, unless the user says otherwise.
    pub(super) addresses: Vec<SocketAddr>,
    /// A listener must satisfy each of these. There is at most one from each file.
    pub(super) bindings: Vec<Binding>,
    /// The line that makes it an HTTPS site.
    pub(super) https_line: Option<String>,
    pub(super) needs_tls13: bool,
}

/// The only local addresses that a site may be reached at.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Binding {
    pub(super) ips: Vec<IpAddr>,
    pub(super) line: String,
}

impl Listen {
    /// Checks a listener on `ip`. Loopback reaches fewer clients than any `bind` allows.
    pub(super) fn check(&self, ip: IpAddr, has_tls: bool) -> Result<(), ConfigError> {
        let ip = ip.to_canonical();
        let is_broken = |binding: &&Binding| !ip.is_loopback() && !binding.ips.contains(&ip);
        if let Some(Binding { ips, line }) = self.bindings.iter().find(is_broken) {
            let others = ips.iter().filter(|ip| !ip.is_loopback());
            let others: String = others.map(|ip| format!(" or {ip}")).collect();
            let valid = format!("on loopback{others}, as {line} of the Caddyfile requires");
            return Err(ConfigError::setting("listen", valid, ip));
        }
        match &self.https_line {
            Some(line) if !has_tls => {
                let given = format!(
                    "left out: {line} of the Caddyfile makes this an HTTPS site, and automatic \
                     certificates are not supported. Write `tls CERT_FILE KEY_FILE` in the site, \
                     or pass --tls-cert and --tls-key. For plain HTTP, start the site's address \
                     with http:// and remove any tls line"
                );
                Err(refused("a TLS certificate", "given", &given))
            }
            _ => Ok(()),
        }
    }

    /// Whether only this machine can reach the site.
    pub(super) fn is_local(&self) -> bool {
        let mut bindings = self.bindings.iter();
        bindings.any(|binding| binding.ips.iter().all(IpAddr::is_loopback))
    }
}
