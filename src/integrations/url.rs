//! The URLs of database clients, which may list several hosts.
//!
//! Errors never quote a URL: one wrong character can move a password into any part of it.

use percent_encoding::percent_decode_str;

use crate::values::address::Address;
use crate::values::config::ConfigError;

/// What follows `scheme://` in `[user[:password]@][host[:port],...][/path][?name=value&...]`,
/// percent-decoded. A part that was left out is empty.
#[derive(Default)]
pub(super) struct Url {
    pub(super) user: String,
    pub(super) password: String,
    pub(super) hosts: Vec<(String, String)>,
    pub(super) path: String,
    pub(super) query: Vec<(String, String)>,
}

pub(super) fn malformed(valid: &str) -> ConfigError {
    let given = format_args!("the one given (which may hold a password, so is not shown)");
    ConfigError::setting("the connection string", valid, given)
}

const UNESCAPED: &str =
    "written with %2F for '/', %3F for '?' and %40 for '@' in a password or name";

const ONE_LOGIN: &str = "written with one scheme and one login before all its hosts, as in \
    scheme://user:password@a,b (and with %2C for ',' in a password)";

/// Whose reading of a URL to follow, where they differ.
#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(
    dead_code,
    reason = "each driver has a feature of its own, and uses one"
)]
pub(super) enum Syntax {
    Libpq,
    /// That of the `url` crate, which sqlx and the redis crate use. A `+` in an option is a space,
    /// an option needs no value, and `#` begins a fragment.
    Web,
}

impl Url {
    pub(super) fn parse(text: &str, syntax: Syntax) -> Result<Self, ConfigError> {
        let (login, mut rest) = split_login(text, syntax);
        if holds_a_host(login) || is_list_of_urls(text) {
            return Err(malformed(ONE_LOGIN));
        }
        if syntax == Syntax::Web {
            rest = rest.split('#').next().unwrap_or(rest);
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let is_misplaced = |pair: &str| {
            pair.split('=')
                .next()
                .is_some_and(|name| name.contains('@'))
        };
        // "user:12/34@host" would be read as a host, a port and a database.
        let may_have_password = hosts.contains(':') || !password.is_empty();
        if (may_have_password && path.contains('@')) || pairs.clone().any(is_misplaced) {
            return Err(malformed(UNESCAPED));
        }
        // "host?password=a@b" would be read as a user and the host "b".
        if login.split(['?', '&']).skip(1).any(is_login_option) {
            return Err(malformed(UNESCAPED));
        }
        Ok(Self {
            user: decode(user)?,
            password: decode(password)?,
            hosts: hosts.split(',').map(split_host).collect::<Result<_, _>>()?,
            path: decode(path)?,
            query: pairs
                .map(|pair| split_pair(pair, syntax))
                .collect::<Result<_, _>>()?,
        })
    }
}

fn is_login_option(pair: &str) -> bool {
    matches!(
        pair.split_once('='),
        Some(("user" | "username" | "pass" | "password", _))
    )
}

/// Whether what was read as the login is really a list of hosts that each have their own, as
/// in `:pw@a,:pw@b`. A password may hold ',' and '@' too, so both sides of a comma must fit.
fn holds_a_host(login: &str) -> bool {
    let first_login = login.split('@').next().unwrap_or(login);
    login.match_indices(',').any(|(comma, _)| {
        let (before, after) = (&login[..comma], &login[comma + 1..]);
        let is_login =
            after.contains(':') || (before.contains('@') && first_login.ends_with(after));
        is_login && before.rsplit('@').next().is_some_and(looks_like_host)
    })
}

fn looks_like_host(text: &str) -> bool {
    split_host(text).is_ok_and(|(host, digits)| {
        !host.is_empty() && port(&digits, 1).is_ok_and(|port| address(&host, port).is_ok())
    })
}

fn is_list_of_urls(text: &str) -> bool {
    let before_query = text.split('?').next().unwrap_or(text);
    let second_scheme = before_query.split_once("://");
    second_scheme.is_some_and(|(before, _)| before.contains(','))
}

fn split_login(text: &str, syntax: Syntax) -> (&str, &str) {
    let authority = text.split('/').next().unwrap_or(text);
    let Some(first) = authority.find('@') else {
        let is_cut_password = syntax == Syntax::Libpq && cannot_be_hosts(authority);
        let split = text.split_once('@').filter(|_| is_cut_password);
        return split.unwrap_or(("", text));
    };
    // In "host?user=a@b" the '@' belongs to an option.
    if let Some((hosts, options)) = authority[..first].split_once('?')
        && syntax == Syntax::Web
        && options.contains('=')
        && hosts.split(',').all(looks_like_host)
    {
        return ("", text);
    }
    // No host holds an '@', so any before the query belongs to the password.
    let before_query = authority[first..].split('?').next().unwrap_or("");
    let last = first + before_query.rfind('@').unwrap_or(0);
    (&text[..last], &text[last + 1..])
}

/// Whether it begins as `ann:pa` does, in `ann:pa/ss@db`. libpq refuses that for its port, and
/// tokio-postgres reads a password that holds a '/'.
fn cannot_be_hosts(authority: &str) -> bool {
    let first = authority.split([',', '?']).next().unwrap_or(authority);
    let is_number = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    !first.starts_with('[')
        && first
            .split_once(':')
            .is_some_and(|(_, port)| !is_number(port))
}

fn split_host(text: &str) -> Result<(String, String), ConfigError> {
    let (host, port) = match text.strip_prefix('[') {
        None => text.split_once(':').unwrap_or((text, "")),
        Some(rest) => (rest.split_once("]:"))
            .or_else(|| Some((rest.strip_suffix(']')?, "")))
            .ok_or_else(|| malformed("written with an IPv6 host as in [::1]:5432"))?,
    };
    Ok((decode(host)?, decode(port)?))
}

fn split_pair(pair: &str, syntax: Syntax) -> Result<(String, String), ConfigError> {
    let pair = match syntax {
        Syntax::Web => &pair.replace('+', " "),
        Syntax::Libpq if pair.contains('=') => pair,
        Syntax::Libpq => return Err(malformed("written with name=value after '?' and '&'")),
    };
    let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
    Ok((decode(name)?, decode(value)?))
}

/// A '%' that is not followed by two hex digits stands for itself, as it does for the clients.
fn decode(text: &str) -> Result<String, ConfigError> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into_owned()),
        _ => Err(malformed(
            "UTF-8 with no %00, once it is decoded; write %25 for '%'",
        )),
    }
}

/// Reads a port, or gives `default` for none.
pub(super) fn port(text: &str, default: u16) -> Result<u16, ConfigError> {
    match text.trim().parse() {
        Ok(port @ 1..) => Ok(port),
        _ if text.is_empty() => Ok(default),
        _ => Err(malformed(&format!(
            "given ports from 1 to 65535, and {UNESCAPED}"
        ))),
    }
}

/// Joins a name or an IP address, with no brackets, to its port.
pub(super) fn address(host: &str, port: u16) -> Result<Address, ConfigError> {
    let host = host.trim();
    let text = if host.contains(':') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    };
    let valid = "given hosts that are DNS names or IP addresses, with their ports apart";
    text.parse().map_err(|_| malformed(valid))
}

/// Refuses an option that has no meaning here, by name unless that may be part of a password.
pub(super) fn unknown_option(name: &str, may_be_secret: bool) -> ConfigError {
    if may_be_secret || !is_word(name) {
        return malformed("made of known options, with the password quoted or percent-encoded");
    }
    ConfigError::setting("an option of the connection string", "a known one", name)
}

pub(super) fn is_word(name: &str) -> bool {
    name.len() < 40
        && name
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b"_-.".contains(&b))
}
