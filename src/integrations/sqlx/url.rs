//! A URL in sqlx's form, but with any number of hosts. Errors never quote it.

use std::net::IpAddr;
use std::time::Duration;

use super::HOSTADDR_OVERRIDES;
use super::dialect::{Dialect, Options};
use crate::integrations::foreign_options::{self, Protection};
use crate::integrations::sql::role::{TARGETS, Target};
use crate::integrations::url::{self, Syntax, Url, malformed};
use crate::values::address::Address;
use crate::values::config::ConfigError;

/// The options whose misspelling is an error, as writes or secrets would go to the wrong place.
const GUARDED: &[&str] = &["load_balance_hosts", "sslmode", "target_session_attrs"];
const ORDERS: &[(&str, bool)] = &[("disable", true), ("random", false)];

/// What a URL says of every host alike. A part that was left out is empty.
#[derive(Default)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: String,
    pub(super) database: String,
    /// Each address is an IP address to dial, with the name to verify beside it.
    #[allow(dead_code, reason = "only PostgreSQL has it")]
    pub(super) has_hostaddr: bool,
    pub(super) protection: Protection,
    options: Vec<(String, String)>,
}

impl Login {
    pub(super) fn options(&self) -> impl Iterator<Item = (&str, &str)> {
        self.options
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

pub(super) struct Cluster {
    pub(super) addresses: Vec<Address>,
    pub(super) login: Login,
    pub(super) target: Target,
    /// `load_balance_hosts`, if it is given.
    pub(super) is_in_order: Option<bool>,
    pub(super) dial_timeout: Option<Duration>,
}

/// The options that say where the servers are.
#[derive(Default)]
struct Places {
    hosts: Vec<String>,
    port: Option<String>,
    hostaddr: Option<String>,
}

pub(super) fn read<DB: Dialect>(text: &str) -> Result<Cluster, ConfigError> {
    let url = Url::parse(&without_scheme::<DB>(text)?, Syntax::Web)?;
    let mut cluster = Cluster {
        addresses: Vec::new(),
        login: Login {
            user: url.user,
            password: url.password,
            database: url.path.trim_start_matches('/').to_owned(),
            ..Login::default()
        },
        target: Target::Any,
        is_in_order: None,
        dial_timeout: None,
    };
    let login = &mut cluster.login;
    let mut places = Places::default();
    let mut after_password = false;
    for (name, value) in url.query {
        let may_be_secret = std::mem::replace(&mut after_password, name.ends_with("password"));
        match name.as_str() {
            "target_session_attrs" => cluster.target = choose(&name, &value, TARGETS)?,
            "load_balance_hosts" => cluster.is_in_order = Some(choose(&name, &value, ORDERS)?),
            "connect_timeout" if value.parse::<u16>().is_ok() => {
                let seconds = value.parse().ok().filter(|seconds| *seconds > 0);
                cluster.dial_timeout = seconds.map(Duration::from_secs);
            }
            "port" => places.port = Some(value),
            "hostaddr" if is_sqlx_option::<DB>(&name) => places.hostaddr = Some(value),
            _ if name == DB::HOST_OPTION => places.hosts.push(value),
            _ if is_sqlx_option::<DB>(&name) => login.options.push((name, value)),
            _ => {
                let asked = foreign_options::read(&name, &value, GUARDED, may_be_secret)?;
                login.protection = login.protection.max(asked);
            }
        }
    }
    if HOSTADDR_OVERRIDES && is_sqlx_option::<DB>("hostaddr") && places.hostaddr.is_none() {
        let variable = std::env::var("PGHOSTADDR").ok();
        places.hostaddr = variable.filter(|text| text.parse::<IpAddr>().is_ok());
    }
    cluster.addresses = addresses::<DB>(url.hosts, &places)?;
    if let Some(hostaddr) = &places.hostaddr {
        login.has_hostaddr = redirect(&mut cluster.addresses, hostaddr)?;
    }
    check_values::<DB>(login, &cluster.addresses[0])?;
    Ok(cluster)
}

/// What follows `scheme://`, less the white space that sqlx ignores.
fn without_scheme<DB: Dialect>(text: &str) -> Result<String, ConfigError> {
    let text = text.trim().replace(['\t', '\n', '\r'], "");
    let (scheme, rest) = text.split_once(':').unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase();
    let is_name = |letter: char| letter.is_ascii_alphanumeric() || "+-.".contains(letter);
    let is_wrong = DB::WRONG_SCHEMES.iter().any(|it| scheme.starts_with(it));
    match rest.strip_prefix("//") {
        Some(rest) if scheme.chars().all(is_name) && !is_wrong => Ok(rest.to_owned()),
        None if DB::URL_SCHEMES.contains(&scheme.as_str()) => Ok(format!("/{rest}")),
        _ => {
            let schemes = DB::URL_SCHEMES.join(":// or ");
            Err(malformed(&format!("a URL that starts with {schemes}://")))
        }
    }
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

/// The hosts, of which there is one at least. `listed` are those before the path.
fn addresses<DB: Dialect>(
    mut listed: Vec<(String, String)>,
    places: &Places,
) -> Result<Vec<Address>, ConfigError> {
    let (default_host, default_port) = DB::server(&DB::default_options());
    let default_port = url::port(places.port.as_deref().unwrap_or_default(), default_port)?;
    // sqlx knows of one host only, whose name and port its options override.
    if let [(host, port)] = &mut listed[..] {
        if places.port.is_some() && is_sqlx_option::<DB>("port") {
            port.clear();
        }
        if host.is_empty() || !places.hosts.is_empty() {
            let names = match &places.hosts[..] {
                [] => default_host,
                named => named.join(","),
            };
            let with_port = |name: &str| (name.to_owned(), port.clone());
            listed = names.split(',').map(with_port).collect();
        }
    } else if !places.hosts.is_empty() {
        let option = DB::HOST_OPTION;
        let valid = format!("given its hosts before the path or in {option}=, and not in both");
        return Err(malformed(&valid));
    }

    let mut addresses = Vec::new();
    for (host, port) in listed {
        let address = address::<DB>(&host, url::port(&port, default_port)?)?;
        if !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

fn address<DB: Dialect>(host: &str, port: u16) -> Result<Address, ConfigError> {
    match host.trim() {
        "" => Err(malformed("given a host on each side of each comma")),
        path if path.starts_with('/') => Ok(DB::socket_path(path, port).parse()?),
        name => url::address(name.trim_matches(['[', ']']), port),
    }
}

/// The address by which to know the server that `options` lead to. If they lead nowhere, it is a
/// stand-in, and their dial will tell why.
pub(super) fn address_of<DB: Dialect>(options: &Options<DB>) -> Address {
    let (host, port) = DB::server(options);
    let stand_in = |_| url::address("invalid", 1).expect("that is an address");
    address::<DB>(&host, port).unwrap_or_else(stand_in)
}

/// Puts `hostaddr` in the place of the one host, and tells whether it did. A socket ignores it.
fn redirect(addresses: &mut [Address], hostaddr: &str) -> Result<bool, ConfigError> {
    let ([address], Ok(_)) = (addresses, hostaddr.parse::<IpAddr>()) else {
        let valid = "given one host and one IP address, when hostaddr or PGHOSTADDR is set";
        return Err(malformed(valid));
    };
    let Some((name, port)) = address.host().zip(address.port()) else {
        return Ok(false);
    };
    *address = url::address(hostaddr, port)?.with_server_name(name);
    Ok(true)
}

/// Has sqlx read each option alone, to name the one at fault. Its own error would quote the value.
fn check_values<DB: Dialect>(login: &Login, address: &Address) -> Result<(), ConfigError> {
    for option in &login.options {
        let alone = Login {
            // With a password, sqlx reads no file for one.
            password: "none".to_owned(),
            options: vec![option.clone()],
            ..Login::default()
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
