//! A site's address, such as `:443`, `proxy.example.com` or `http://127.0.0.1:3128`.

use std::net::{IpAddr, Ipv4Addr};

use super::options::Options;
use super::values;
use crate::integrations::proxy::acl::is_name;

const CADDY1_PORT: u16 = 2015;

pub(super) struct SiteAddress {
    /// In lower case. It is empty for any host, and may start with `*`.
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) is_https: bool,
    pub(super) has_path: bool,
}

impl SiteAddress {
    /// `None` for a word that is no address. `tls` is what the site's `tls` directive says.
    pub(super) fn parse(
        text: &str,
        tls: Option<bool>,
        is_caddy1: bool,
        options: &Options,
    ) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let (scheme, rest) = text.split_once("://").unwrap_or(("", &text));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, Some(port.parse().ok()?)),
            _ => (authority, None),
        };
        let is_host = host.is_empty()
            || local_ip(host).is_some()
            || is_name(&host.trim_end_matches('.').replace('*', "x"));
        if !is_host || (scheme.is_empty() && authority.is_empty()) {
            return None;
        }
        // Caddy 1 gets no certificate for these, where Caddy 2 makes its own.
        let is_exempt = is_caddy1 && local_ip(host).is_some();
        let is_named = !host.is_empty() && !is_exempt;
        let is_https = match (scheme, port) {
            ("http", _) => false,
            ("https", _) => true,
            ("", Some(port)) if port == options.http_port => false,
            ("", port) => tls.unwrap_or(is_named || port == Some(options.https_port)),
            _ => return None,
        };
        let default_port = match (is_https, scheme) {
            (true, _) => options.https_port,
            (false, "http") => options.http_port,
            (false, _) => CADDY1_PORT,
        };
        Some(Self {
            host: host.to_owned(),
            port: port.unwrap_or(default_port),
            is_https,
            has_path: !path.is_empty(),
        })
    }
}

/// The address to listen on for `host`, if it is an IP address or `localhost`.
pub(super) fn local_ip(host: &str) -> Option<IpAddr> {
    if host.eq_ignore_ascii_case("localhost") {
        Some(Ipv4Addr::LOCALHOST.into())
    } else {
        values::ip(host).ok().map(|ip| ip.to_canonical())
    }
}
