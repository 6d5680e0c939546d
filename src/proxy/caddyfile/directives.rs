//! What each directive of the `forwardproxy` block means.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use super::tree::Directive;
use super::{CaddyfileError, Environment, Mistake};
use crate::ConfigError;
use crate::proxy::policy::{Policies, Policy};
use crate::proxy::settings::{DEFAULT_PAC_PATH, LONGEST_WAIT, SHORTEST_WAIT, Settings};

/// Each directive's name, and what it takes.
type Table = [(&'static str, &'static str)];

const PROXY: &Table = &[
    (
        "basicauth",
        "a user name and a password; quote one that is empty or has a space, or starts with #",
    ),
    ("ports", "one or more port numbers"),
    ("hide_ip", "no value"),
    ("hide_via", "no value"),
    ("probe_resistance", "at most one host name"),
    ("serve_pac", "at most one path"),
    ("response_timeout", "one number of seconds"),
    ("dial_timeout", "one number of seconds"),
    ("allow", "one or more IP addresses or ranges"),
    ("outgoing", "no value, only a { ... } block"),
];
const OUTGOING: &Table = &[
    ("ips", "one or more IP addresses"),
    ("policy", "the name of a policy"),
];
const REPEATABLE: [&str; 3] = ["basicauth", "allow", "ips"];

/// What `dial_timeout 0` means: longer than any system tries to connect.
const SYSTEM_DIAL_LIMIT: Duration = Duration::from_secs(600);

fn find(table: &Table, directive: &Directive) -> Option<(&'static str, &'static str)> {
    table.iter().copied().find(|(name, _)| directive.is(name))
}

/// The directive's name, if it is one of the proxy's.
pub(super) fn proxy_name(directive: &Directive) -> Option<&'static str> {
    find(PROXY, directive).map(|(name, _)| name)
}

pub(super) fn apply(
    block: &Directive,
    settings: Settings,
    policies: &Policies,
    environment: Environment<'_>,
) -> Result<(Settings, Option<Policy>), CaddyfileError> {
    if block.words.len() > 1 {
        let (name, takes) = ("forwardproxy", "no value, only a { ... } block");
        return Err(Mistake::Usage { name, takes }.at(block.line));
    }
    let mut reader = Reader {
        settings,
        policy: None,
        first_lines: HashMap::new(),
        policies,
        environment,
    };
    reader.read_block(block, "forwardproxy", PROXY)?;
    if let Some(&line) = reader.first_lines.get("probe_resistance")
        && reader.settings.credentials.is_empty()
    {
        let checked = reader.settings.validate();
        checked.map_err(|error| Mistake::from(error).at(line))?;
    }
    Ok((reader.settings, reader.policy))
}

struct Reader<'a> {
    settings: Settings,
    policy: Option<Policy>,
    first_lines: HashMap<&'static str, usize>,
    policies: &'a Policies,
    environment: Environment<'a>,
}

impl Reader<'_> {
    fn read_block(
        &mut self,
        parent: &Directive,
        block: &'static str,
        table: &Table,
    ) -> Result<(), CaddyfileError> {
        for directive in parent.children() {
            let at = |mistake: Mistake| mistake.at(directive.line);
            let (name, takes) =
                find(table, directive).ok_or_else(|| at(unknown(directive, block, table)))?;
            if let Some(first) = self.first_lines.insert(name, directive.line)
                && !REPEATABLE.contains(&name)
            {
                return Err(at(Mistake::Repeated { name, first }));
            }
            self.read(directive, name, takes).map_err(at)?;
            if name == "outgoing" {
                self.read_block(directive, name, OUTGOING)?;
                if self.settings.source_addresses.is_empty() {
                    return Err(at(Mistake::NoIps));
                }
            }
        }
        Ok(())
    }

    fn read(
        &mut self,
        directive: &Directive,
        name: &'static str,
        takes: &'static str,
    ) -> Result<(), Mistake> {
        if directive.block.is_some() != (name == "outgoing") {
            return Err(Mistake::Usage { name, takes });
        }
        let values = directive.words.iter().skip(1);
        let values: Vec<String> = values
            .map(|word| expand(word, self.environment))
            .collect::<Result<_, _>>()?;
        let values: Vec<&str> = values.iter().map(String::as_str).collect();
        // One variable may hold a whole list.
        let list: Vec<&str> = values.iter().flat_map(|v| v.split_whitespace()).collect();
        let settings = &mut self.settings;
        match (name, values.as_slice()) {
            ("basicauth", [user, password]) => settings.add_credentials(user, password)?,
            ("ports", _) if !list.is_empty() => {
                settings.ports = Some(list.into_iter().map(port).collect::<Result<_, _>>()?);
            }
            ("hide_ip", []) => settings.hide_ip = true,
            ("hide_via", []) => settings.hide_via = true,
            ("probe_resistance", []) => settings.probe_resistance = true,
            ("probe_resistance", [secret_name]) => {
                settings.probe_resistance = true;
                settings.set_secret_name(secret_name)?;
            }
            ("serve_pac", []) => settings.set_pac_path(DEFAULT_PAC_PATH)?,
            ("serve_pac", [path]) => settings.set_pac_path(path)?,
            ("response_timeout", [value]) => settings.response_timeout = timeout(name, value)?,
            ("dial_timeout", [value]) => {
                settings.dial_timeout = timeout(name, value)?.unwrap_or(SYSTEM_DIAL_LIMIT);
            }
            ("allow", _) if !list.is_empty() => {
                list.iter()
                    .try_for_each(|range| settings.add_allowed(range))?;
            }
            ("outgoing", []) => {}
            ("ips", _) if !list.is_empty() => {
                list.iter()
                    .try_for_each(|text| settings.add_source_address(ip(text)?))?;
            }
            ("policy", [policy, arguments @ ..]) => {
                let policy = self.policies.make(policy, arguments)?;
                settings.policy_name.clone_from(&policy.name);
                self.policy = Some(policy);
            }
            _ => return Err(Mistake::Usage { name, takes }),
        }
        Ok(())
    }
}

fn unknown(directive: &Directive, block: &'static str, table: &Table) -> Mistake {
    if let Some((name, _)) = find(OUTGOING, directive) {
        return Mistake::Misplaced(name, "outgoing");
    }
    // Anything but a plain word may hold a password, as in `basicauth=alice:s3cret`.
    let is_plain = |word: &&String| {
        word.len() <= 24
            && word
                .bytes()
                .all(|b| b.is_ascii_alphabetic() || b"_-".contains(&b))
    };
    let word = directive.words.first().filter(is_plain);
    let names: Vec<_> = table.iter().map(|(name, _)| *name).collect();
    Mistake::Unknown {
        shown: word.map(|word| format!(" {word:?}")).unwrap_or_default(),
        block,
        known: names.join(", "),
    }
}

/// Replaces Caddy's `{$NAME}`, `{$NAME:default}` and `{%NAME%}`. A value is not searched again.
fn expand(word: &str, environment: Environment<'_>) -> Result<String, Mistake> {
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

fn port(text: &str) -> Result<u16, ConfigError> {
    let valid = "numbers from 1 to 65535, separated by spaces";
    let port = text.parse().ok().filter(|&port| port != 0);
    port.ok_or_else(|| ConfigError::setting("ports", valid, text))
}

fn ip(text: &str) -> Result<IpAddr, ConfigError> {
    let bare = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
    let valid = "IP addresses with no port, separated by spaces";
    let ip = bare.unwrap_or(text).parse();
    ip.map_err(|_| ConfigError::setting("ips", valid, text))
}

/// Seconds, unless a unit follows. As in Caddy, 0 is no timeout.
fn timeout(name: &'static str, text: &str) -> Result<Option<Duration>, ConfigError> {
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match text[number.len()..].to_ascii_lowercase().as_str() {
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" => 60.0,
        "h" => 3600.0,
        _ => f64::NAN,
    };
    let seconds = number.parse().unwrap_or(f64::NAN) * unit;
    match Duration::try_from_secs_f64(seconds) {
        Ok(Duration::ZERO) => Ok(None),
        Ok(wait) if (SHORTEST_WAIT..=LONGEST_WAIT).contains(&wait) => Ok(Some(wait)),
        _ => {
            let valid = "a number of seconds, as in 30 or 0.5, up to a year";
            Err(ConfigError::setting(name, valid, text))
        }
    }
}
