//! A URL in sqlx's form, but with any number of hosts. Errors never quote it.

use super::dialect::Dialect;
use crate::integrations::sql::role::{TARGETS, Target};
use crate::integrations::url::{self, Url, malformed};
use crate::values::address::Address;
use crate::values::config::ConfigError;

const ORDERS: &[(&str, bool)] = &[("disable", true), ("random", false)];

/// What a URL says of every host alike. A part that was left out is empty.
pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: String,
    pub(super) database: String,
    options: Vec<(String, String)>,
}

impl Login {
    pub(super) fn options(&self) -> impl Iterator<Item = (&str, &str)> {
        (self.options.iter()).map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

pub(super) struct Cluster {
    pub(super) addresses: Vec<Address>,
    pub(super) login: Login,
    pub(super) target: Target,
    /// `load_balance_hosts`, if it is given.
    pub(super) is_in_order: Option<bool>,
}

pub(super) fn read<DB: Dialect>(text: &str) -> Result<Cluster, ConfigError> {
    let is_known = |scheme: &str| DB::URL_SCHEMES.contains(&&*scheme.to_ascii_lowercase());
    let Some((_, rest)) = (text.trim().split_once("://")).filter(|(scheme, _)| is_known(scheme))
    else {
        let schemes = DB::URL_SCHEMES.join(":// or ");
        return Err(malformed(&format!("a URL that starts with {schemes}://")));
    };
    let url = Url::parse(rest, url::Syntax::Web)?;
    let query = url.query;
    let may_be_secret = query.iter().any(|(name, _)| name == "password");

    let mut login = Login {
        user: url.user,
        password: url.password,
        database: url.path,
        options: Vec::new(),
    };
    let (mut target, mut is_in_order) = (Target::Any, None);
    let (mut named_hosts, mut port) = (Vec::new(), None);
    for (name, value) in query {
        match name.as_str() {
            "target_session_attrs" => target = choose("target_session_attrs", &value, TARGETS)?,
            "load_balance_hosts" => {
                is_in_order = Some(choose("load_balance_hosts", &value, ORDERS)?);
            }
            "port" => port = Some(value),
            _ if name == DB::HOST_OPTION => named_hosts.push(value),
            _ if is_sqlx_option::<DB>(&name) => login.options.push((name, value)),
            _ => return Err(url::unknown_option(&name, may_be_secret)),
        }
    }
    let addresses = addresses::<DB>(url.hosts, &named_hosts, port)?;
    check_values::<DB>(&login, &addresses[0])?;
    Ok(Cluster {
        addresses,
        login,
        target,
        is_in_order,
    })
}

fn is_sqlx_option<DB: Dialect>(name: &str) -> bool {
    let is_setting = name.starts_with("options[") && name.ends_with(']');
    DB::OPTIONS.contains(&if is_setting { "options" } else { name })
}

fn choose<T: Copy>(name: &str, value: &str, choices: &[(&str, T)]) -> Result<T, ConfigError> {
    let chosen = choices.iter().find(|(word, _)| *word == value);
    chosen.map(|&(_, choice)| choice).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
        malformed(&format!("given a {name} of {}", words.join(", ")))
    })
}

/// The hosts, of which there is one at least. `listed` come before the path, and `named` in options.
fn addresses<DB: Dialect>(
    mut listed: Vec<(String, String)>,
    named: &[String],
    port: Option<String>,
) -> Result<Vec<Address>, ConfigError> {
    let (default_host, default_port) = DB::default_server();
    let default_port = url::port(&port.unwrap_or_default(), default_port)?;
    // sqlx needs a host before the path even when an option overrides it.
    let placeholder = match &listed[..] {
        [(host, port)] if host.is_empty() || (host == "localhost" && !named.is_empty()) => {
            Some(port.clone())
        }
        _ => None,
    };
    if let Some(port) = placeholder {
        let names = match named.is_empty() {
            true => default_host,
            false => named.join(","),
        };
        listed = (names.split(',').map(|name| (name.to_owned(), port.clone()))).collect();
    } else if !named.is_empty() {
        let option = DB::HOST_OPTION;
        let valid = format!("given its hosts before the path or in {option}=, and not in both");
        return Err(malformed(&valid));
    }

    let mut addresses = Vec::new();
    for (host, port) in listed {
        let port = url::port(&port, default_port)?;
        let address = match host.trim() {
            "" => return Err(malformed("given a host on each side of each comma")),
            path if path.starts_with('/') => DB::socket_path(path, port).parse()?,
            name => url::address(name, port)?,
        };
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

/// Has sqlx read each option alone, to name the one at fault. Its own error would quote the value.
fn check_values<DB: Dialect>(login: &Login, address: &Address) -> Result<(), ConfigError> {
    for option in &login.options {
        let alone = Login {
            user: String::new(),
            // With a password, sqlx reads no file for one.
            password: "none".to_owned(),
            database: String::new(),
            options: vec![option.clone()],
        };
        if DB::options(&alone, address).is_err() {
            let name = &option.0;
            return Err(malformed(&format!("given a {name} that sqlx knows")));
        }
    }
    Ok(())
}

pub(super) fn encode_query<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let encode = |text: &str| -> String { text.bytes().map(|b| format!("%{b:02X}")).collect() };
    let pairs = pairs.map(|(name, value)| format!("{}={}", encode(name), encode(value)));
    pairs.collect::<Vec<_>>().join("&")
}
