//! A collector's address in the forms that Datadog's clients take, and Datadog's environment.

use std::net::Ipv6Addr;

use super::Statsd;
use crate::values::address::{Address, AddressError};

const DEFAULT_PORT: &str = "8125";

/// Datadog's variables for constant tags, and the tag that each gives.
const TAG_VARIABLES: [(&str, &str); 4] = [
    ("DD_ENV", "env"),
    ("DD_SERVICE", "service"),
    ("DD_VERSION", "version"),
    ("DD_ENTITY_ID", "dd.internal.entity_id"),
];

#[derive(Debug, thiserror::Error)]
pub(super) enum EndpointError {
    #[error("only udp://, unix:// and unixgram:// are supported")]
    Scheme,
    #[error(transparent)]
    Address(#[from] AddressError),
}

pub(super) fn parse(text: &str) -> Result<Address, EndpointError> {
    let text = text.trim();
    let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
    let address = match scheme.to_ascii_lowercase().as_str() {
        "" if text.contains('/') => text.to_owned(),
        "" | "udp" => with_port(rest.trim_end_matches('/'), DEFAULT_PORT),
        "unix" | "unixgram" if rest.is_empty() || rest.starts_with('/') => rest.to_owned(),
        "unix" | "unixgram" => format!("./{rest}"),
        _ => return Err(EndpointError::Scheme),
    };
    Ok(address.parse()?)
}

/// Adds `port` to a host that has none.
fn with_port(host: &str, port: &str) -> String {
    if host.parse::<Ipv6Addr>().is_ok() {
        format!("[{host}]:{port}")
    } else if host.is_empty() || host.contains('/') || (host.contains(':') && !host.ends_with(']'))
    {
        host.to_owned()
    } else {
        format!("{host}:{port}")
    }
}

/// The settings that Datadog's variables give. One that is blank counts as unset.
pub(super) fn from_datadog(variable: impl Fn(&str) -> Option<String>) -> Statsd {
    let read = |name| Some(variable(name)?.trim().to_owned()).filter(|value| !value.is_empty());
    let socket = || read("DD_DOGSTATSD_SOCKET");
    let collector = read("DD_DOGSTATSD_URL").or_else(socket).unwrap_or_else(|| {
        let host = read("DD_AGENT_HOST").unwrap_or_else(|| "127.0.0.1".to_owned());
        with_port(
            &host,
            read("DD_DOGSTATSD_PORT").as_deref().unwrap_or(DEFAULT_PORT),
        )
    });
    let mut statsd = Statsd::new(collector).tags(true);
    let listed = read("DD_TAGS").unwrap_or_default();
    for tag in listed.split([',', ' ']).filter(|tag| !tag.is_empty()) {
        let (key, value) = tag.split_once(':').unwrap_or((tag, ""));
        // A key may have several values.
        let tag = (key.to_owned(), value.to_owned());
        if !statsd.constant_tags.contains(&tag) {
            statsd.constant_tags.push(tag);
        }
    }
    for (name, key) in TAG_VARIABLES {
        if let Some(value) = read(name) {
            statsd = statsd.tag(key, value);
        }
    }
    statsd
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::statsd::Route;

    #[test]
    fn every_form_of_address_is_read() {
        for (typed, meant) in [
            ("agent", "agent:8125"),
            (" UDP://agent/ ", "agent:8125"),
            ("udp://10.0.0.1:9125", "10.0.0.1:9125"),
            ("fd00::7", "[fd00::7]:8125"),
            ("udp://[fd00::7]", "[fd00::7]:8125"),
            ("[::1]:9125", "[::1]:9125"),
            ("/run/dsd.socket", "/run/dsd.socket"),
            ("unix:///run/dsd.socket", "/run/dsd.socket"),
            ("unixgram://dsd.socket", "./dsd.socket"),
        ] {
            assert_eq!(parse(typed).unwrap().as_str(), meant);
        }
    }

    #[test]
    fn a_listed_key_keeps_all_its_values_unless_it_has_a_variable_of_its_own() {
        let statsd = from_datadog(|name| match name {
            "DD_TAGS" => Some("team:shop,team:payments team:shop,env:a,env:b".to_owned()),
            "DD_ENV" => Some("prod".to_owned()),
            _ => None,
        });
        let tags = statsd.constant_tags.iter();
        let tags: Vec<_> = tags.map(|(key, value)| format!("{key}:{value}")).collect();
        assert_eq!(tags, ["team:shop", "team:payments", "env:prod"]);
    }

    #[test]
    fn the_url_comes_before_the_socket_and_that_before_the_host() {
        let variables = [
            ("DD_DOGSTATSD_PORT", "9125", "127.0.0.1:9125"),
            ("DD_DOGSTATSD_URL", " ", "127.0.0.1:9125"),
            ("DD_AGENT_HOST", "fd00::7", "[fd00::7]:9125"),
            ("DD_AGENT_HOST", "agent:1", "agent:1"),
            ("DD_AGENT_HOST", "unix:///a", "/a"),
            ("DD_DOGSTATSD_SOCKET", "/b", "/b"),
            ("DD_DOGSTATSD_URL", "udp://c", "c:8125"),
        ];
        for (last, (.., meant)) in variables.iter().enumerate() {
            let set = |name: &str| {
                variables[..=last]
                    .iter()
                    .rfind(|variable| variable.0 == name)
            };
            let statsd = from_datadog(|name| set(name).map(|variable| variable.1.to_owned()));
            let Route::Address(text) = statsd.route else {
                unreachable!();
            };
            assert_eq!(parse(&text).unwrap().as_str(), *meant);
        }
    }
}
