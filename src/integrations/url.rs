//! The URLs of database clients, which may list several hosts.
//!
//! Errors never quote a URL: one wrong character can move a password into any part of it.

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

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, ConfigError> {
        let (login, rest) = split_login(text);
        if holds_a_host(login) || is_list_of_urls(text) {
            return Err(malformed(ONE_LOGIN));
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
            query: pairs.map(split_pair).collect::<Result<_, _>>()?,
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

fn split_login(text: &str) -> (&str, &str) {
    let authority = text.split('/').next().unwrap_or(text);
    let Some(first) = authority.find('@') else {
        return ("", text);
    };
    // No host holds an '@', so any before the query belongs to the password.
    let before_query = authority[first..].split('?').next().unwrap_or("");
    let last = first + before_query.rfind('@').unwrap_or(0);
    (&text[..last], &text[last + 1..])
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

fn split_pair(pair: &str) -> Result<(String, String), ConfigError> {
    let split = pair.split_once('=');
    let (name, value) =
        split.ok_or_else(|| malformed("written with name=value after '?' and '&'"))?;
    Ok((decode(name)?, decode(value)?))
}

fn decode(text: &str) -> Result<String, ConfigError> {
    let invalid =
        || malformed("UTF-8, with two hex digits (not 00) after each '%'; write %25 for '%'");
    let mut bytes = text.bytes();
    let mut decoded = Vec::with_capacity(text.len());
    while let Some(mut byte) = bytes.next() {
        if byte == b'%' {
            let mut digit = || char::from(bytes.next()?).to_digit(16);
            let (high, low) = digit().zip(digit()).ok_or_else(invalid)?;
            byte = (high * 16 + low) as u8;
        }
        if byte == 0 {
            return Err(invalid());
        }
        decoded.push(byte);
    }
    String::from_utf8(decoded).map_err(|_| invalid())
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
    let text = match host.contains(':') {
        true => format!("[{host}]:{port}"),
        false => format!("{host}:{port}"),
    };
    let valid = "given hosts that are DNS names or IP addresses, with their ports apart";
    text.parse().map_err(|_| malformed(valid))
}

/// Refuses an option that has no meaning here, by name unless that may be part of a password.
pub(super) fn unknown_option(name: &str, may_be_secret: bool) -> ConfigError {
    let is_word = name.len() < 40 && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    if may_be_secret || !is_word {
        return malformed("made of known options, with the password quoted or percent-encoded");
    }
    ConfigError::setting("an option of the connection string", "a known one", name)
}
