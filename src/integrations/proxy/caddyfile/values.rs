//! Reads single values: placeholders for the environment, ports, addresses and durations.

use std::net::IpAddr;
use std::time::Duration;

use super::Environment;
use super::error::Mistake;
use crate::ConfigError;
use crate::integrations::proxy::settings::{LONGEST_WAIT, SHORTEST_WAIT};

/// Replaces Caddy's `{$NAME}`, `{$NAME:default}` and `{%NAME%}`. A value is not searched again.
pub(super) fn expand(word: &str, environment: Environment<'_>) -> Result<String, Mistake> {
    let mut expanded = String::new();
    for piece in word.split_inclusive('}') {
        let Some((before, name, default)) = placeholder(piece) else {
            expanded.push_str(piece);
            continue;
        };
        // Deployment tools pass a missing secret as an empty one.
        let value = environment(name)
            .filter(|value| !value.is_empty())
            .or(default.map(str::to_owned));
        expanded.push_str(before);
        expanded.push_str(&value.ok_or_else(|| Mistake::Unset(name.to_owned()))?);
    }
    Ok(expanded)
}

/// Splits text that ends in a placeholder into what precedes it, its name and its default.
fn placeholder(piece: &str) -> Option<(&str, &str, Option<&str>)> {
    let (before, inside) = piece.strip_suffix('}')?.rsplit_once('{')?;
    let (name, default) = match inside.strip_prefix('$') {
        Some(rest) => rest
            .split_once(':')
            .map_or((rest, None), |(name, default)| (name, Some(default))),
        None => (inside.strip_prefix('%')?.strip_suffix('%')?, None),
    };
    let is_name = !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    is_name.then_some((before, name, default))
}

pub(super) fn port(text: &str) -> Result<u16, ConfigError> {
    let valid = "numbers from 1 to 65535, separated by spaces";
    let port = text.parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| ConfigError::setting("ports", valid, text))
}

pub(super) fn ip(text: &str) -> Result<IpAddr, ConfigError> {
    let bare = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
    let valid = "IP addresses with no port, separated by spaces";
    let ip = bare.unwrap_or(text).parse();
    ip.map_err(|_| ConfigError::setting("ips", valid, text))
}

/// A duration as Go writes it (`1m30s`), with Caddy's `d` for days, or a number of seconds.
/// As in Caddy, 0 is no timeout.
pub(super) fn timeout(name: &'static str, text: &str) -> Result<Option<Duration>, ConfigError> {
    let seconds = text.parse().ok().or_else(|| seconds(&text.to_lowercase()));
    match seconds.map(Duration::try_from_secs_f64) {
        Some(Ok(Duration::ZERO)) => Ok(None),
        Some(Ok(wait)) if (SHORTEST_WAIT..=LONGEST_WAIT).contains(&wait) => Ok(Some(wait)),
        _ => {
            let valid = "a number of seconds or a duration, as in 30, 500ms or 1m30s, \
                from 1ms up to a year";
            Err(ConfigError::setting(name, valid, text))
        }
    }
}

/// The sum of one or more numbers, each with its unit.
fn seconds(mut text: &str) -> Option<f64> {
    // No unit has an `e`, which marks an exponent.
    let is_unit = |c: char| c.is_alphabetic() && c != 'e';
    let mut total = 0.0;
    loop {
        let (number, rest) = text.split_at(text.find(is_unit)?);
        let (unit, rest) = rest.split_at(rest.find(|c| !is_unit(c)).unwrap_or(rest.len()));
        let unit = match unit {
            "ns" => 1e-9,
            "us" | "µs" | "μs" => 1e-6,
            "ms" => 1e-3,
            "s" => 1.0,
            "m" => 60.0,
            "h" => 3600.0,
            "d" => 86_400.0,
            _ => return None,
        };
        total += unit * number.parse().ok().filter(|n: &f64| *n >= 0.0)?;
        if rest.is_empty() {
            return Some(total);
        }
        text = rest;
    }
}
