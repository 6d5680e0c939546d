//! The scheme and authority that a service's hosts stand behind.

use std::fmt;

use http::uri::{Authority, Scheme};
use http::{HeaderValue, Uri};

use super::error::{HttpError, HttpErrorKind};
use crate::{Address, ConfigError};

#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub(super) scheme: Scheme,
    pub(super) authority: Authority,
    /// The authority as a `Host` header.
    pub(super) header: HeaderValue,
}

impl Origin {
    pub(super) fn parse(text: &str) -> Result<Self, ConfigError> {
        let refuse = |found: &str| {
            // The text is not shown, as it may hold a password or a token.
            let valid = "a scheme and a host, as in https://api.example.com or http://api:8080";
            ConfigError::setting("origin", valid, format_args!("{found}"))
        };
        let uri: Uri = text
            .trim()
            .parse()
            .map_err(|_| refuse("text that is no URL"))?;
        let (Some(scheme), Some(authority)) = (uri.scheme(), uri.authority()) else {
            return Err(refuse("one without a scheme"));
        };
        if ![Scheme::HTTP, Scheme::HTTPS].contains(scheme) {
            return Err(refuse("a scheme other than http or https"));
        }
        if authority.as_str().contains('@') {
            return Err(refuse("a URL with a user name"));
        }
        if uri.path() != "/" || uri.query().is_some() {
            return Err(refuse("a URL with a path or a query"));
        }
        port_of(scheme, authority)
            .and_then(|port| Self::new(scheme.clone(), authority.host(), port))
            .ok_or_else(|| refuse("a URL with a bad host or port"))
    }

    fn new(scheme: Scheme, host: &str, port: u16) -> Option<Self> {
        let host = bare(host).to_ascii_lowercase();
        let mut text = match host.as_str() {
            "" => return None,
            ipv6 if ipv6.contains(':') => format!("[{ipv6}]"),
            _ => host,
        };
        if port != default_port(&scheme) {
            text = format!("{text}:{port}");
        }
        Some(Self {
            scheme,
            authority: text.parse().ok()?,
            header: text.parse().ok()?,
        })
    }

    /// This scheme with a host's own name and port. A Unix socket has neither.
    pub(super) fn at(&self, address: &Address) -> Option<Self> {
        Self::new(self.scheme.clone(), address.server_name()?, address.port()?)
    }

    pub(super) fn is_secure(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub(super) fn host(&self) -> &str {
        bare(self.authority.host())
    }

    /// Passes a URI of this origin, or a bare path.
    pub(super) fn admit(&self, uri: &Uri) -> Result<(), HttpError> {
        let Some(authority) = uri.authority() else {
            return Ok(());
        };
        let Some(scheme) = uri.scheme() else {
            return Err(HttpError::invalid(
                "its URI must start with '/', http:// or https://",
            ));
        };
        if authority.as_str().contains('@') {
            return Err(HttpError::invalid(
                "its URI holds a user name; send an Authorization header instead",
            ));
        }
        if *scheme == self.scheme
            && bare(authority.host()).eq_ignore_ascii_case(self.host())
            && port_of(scheme, authority) == port_of(scheme, &self.authority)
        {
            return Ok(());
        }
        let why = format!("it is for {scheme}://{authority}, but these hosts serve {self}");
        Err(HttpError::new(HttpErrorKind::OtherOrigin, why))
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme, self.authority)
    }
}

/// A host without its brackets or its trailing dot.
fn bare(host: &str) -> &str {
    host.trim_start_matches('[').trim_end_matches([']', '.'])
}

fn default_port(scheme: &Scheme) -> u16 {
    if *scheme == Scheme::HTTPS { 443 } else { 80 }
}

/// `Authority::port` cannot tell a missing port from one that is out of range.
fn port_of(scheme: &Scheme, authority: &Authority) -> Option<u16> {
    match authority.as_str().strip_prefix(authority.host())? {
        "" | ":" => Some(default_port(scheme)),
        _ => authority.port_u16().filter(|&port| port != 0),
    }
}
