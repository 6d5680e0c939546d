//! The host and port that a request names.

use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use http::Method;
use http::header::HOST;
use http::request::Parts;
use http::uri::Scheme;

use super::reply::Refusal;

#[derive(Debug, PartialEq)]
pub(super) enum Place<'a> {
    Ip(IpAddr),
    /// Letters, digits, `-`, `_` and dots, in lower case.
    Name(Cow<'a, str>),
}

#[derive(Debug, PartialEq)]
pub(super) struct Target<'a> {
    pub(super) place: Place<'a>,
    pub(super) port: u16,
}

impl<'a> Target<'a> {
    /// Where a request asks to be passed on to.
    pub(super) fn destination(request: &'a Parts) -> Result<Self, Refusal> {
        let uri = &request.uri;
        let authority = uri.authority().map_or("", |a| a.as_str());
        let (default_port, usage) = if request.method == Method::CONNECT {
            (None, "CONNECT takes host:port, with no scheme or path")
        } else if uri.scheme() == Some(&Scheme::HTTP) {
            (Some(80), "the URL's host or port is not valid")
        } else {
            let usage = "only http URLs are forwarded; use CONNECT for the others";
            return Err(Refusal::BadRequest(usage));
        };
        let is_well_formed = default_port.is_some() || uri.scheme().is_none();
        Self::parse(authority, default_port)
            .filter(|_| is_well_formed)
            .ok_or(Refusal::BadRequest(usage))
    }

    /// The site that a web server would take a request to be for.
    pub(super) fn site(request: &'a Parts, default_port: u16) -> Option<Self> {
        let authority = match request.uri.authority() {
            Some(authority) => authority.as_str(),
            None => request.headers.get(HOST)?.to_str().ok()?,
        };
        Self::parse(authority, Some(default_port))
    }

    fn parse(authority: &'a str, default_port: Option<u16>) -> Option<Self> {
        let authority = without_user(authority);
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, port),
            _ => (authority, ""),
        };
        let port = match port {
            "" => default_port?,
            _ if port.starts_with('+') => return None,
            _ => port.parse().ok().filter(|&port| port != 0)?,
        };
        let place = if let Some(inside) = host.strip_prefix('[') {
            let ip: Ipv6Addr = inside.strip_suffix(']')?.parse().ok()?;
            Place::Ip(ip.to_canonical())
        } else if let Ok(ip) = host.parse() {
            Place::Ip(IpAddr::V4(ip))
        } else {
            Place::Name(name(host)?)
        };
        Some(Self { place, port })
    }

    pub(super) fn is(&self, address: SocketAddr) -> bool {
        self.port == address.port() && self.place == Place::Ip(address.ip().to_canonical())
    }

    pub(super) fn host(&self) -> Cow<'_, str> {
        match &self.place {
            Place::Ip(ip) => ip.to_string().into(),
            Place::Name(name) => name.trim_end_matches('.').into(),
        }
    }
}

impl fmt::Display for Target<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::Ip(ip) => SocketAddr::new(*ip, self.port).fmt(f),
            Place::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}

pub(super) fn without_user(authority: &str) -> &str {
    authority.rsplit('@').next().unwrap_or(authority)
}

fn name(host: &str) -> Option<Cow<'_, str>> {
    let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"-_.".contains(&b);
    // Resolvers disagree on which address "127.1" or "010.0.0.1" is.
    let is_numeric = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    if is_numeric || host.len() > 254 || !host.bytes().all(is_allowed) {
        return None;
    }
    if host.bytes().any(|b| b.is_ascii_uppercase()) {
        return Some(host.to_ascii_lowercase().into());
    }
    Some(host.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn authorities_are_read_or_refused_but_never_guessed() {
        let read = |text| Target::parse(text, Some(80)).map(|target| target.to_string());
        for (text, expected) in [
            ("Example.COM", "example.com:80"),
            ("example.com.:", "example.com.:80"),
            ("user:pass@example.com:81", "example.com:81"),
            ("[0::1]", "[::1]:80"),
            ("[::ffff:127.0.0.1]:81", "127.0.0.1:81"),
        ] {
            assert_eq!(read(text).as_deref(), Some(expected));
        }
        for text in [
            "",
            ":80",
            "a:0",
            "a:65616",
            "a:+80",
            "a:http",
            "::1",
            "[::1",
            "[fe80::1%25lo]",
            "127.1",
            "2130706433",
            "010.0.0.1",
            "a\"b",
        ] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
