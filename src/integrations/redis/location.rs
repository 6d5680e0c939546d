//! What a Redis URL says.

use redis::{ProtocolVersion, RedisConnectionInfo};

use crate::integrations::foreign_options::{self, Protection};
use crate::integrations::url::{self, Syntax, Url, malformed};
use crate::values::config::ConfigError;
use crate::values::host::Host;

const SERVER_PORT: u16 = 6379;
const SENTINEL_PORT: u16 = 26379;
/// The options whose misspelling is an error.
const OPTIONS: &[&str] = &[
    "password",
    "protocol",
    "sentinel_password",
    "sentinel_tls",
    "sentinel_user",
    "sentinel_username",
    "username",
];

pub(super) struct Location {
    /// The servers, or the Sentinels if there is a `sentinel`.
    pub(super) hosts: Vec<Host>,
    pub(super) login: RedisConnectionInfo,
    pub(super) wants_tls: bool,
    /// The URL ends in `#insecure`.
    pub(super) trusts_anyone: bool,
    pub(super) sentinel: Option<SentinelLocation>,
}

#[derive(Default)]
pub(super) struct SentinelLocation {
    pub(super) primary_name: String,
    pub(super) login: Login,
    /// `None` to do as for the servers.
    pub(super) wants_tls: Option<bool>,
}

#[derive(Default)]
pub(super) struct Login {
    user: String,
    password: String,
}

impl Login {
    pub(super) fn into_info(self) -> RedisConnectionInfo {
        let mut info = RedisConnectionInfo::default();
        if !self.user.is_empty() {
            info = info.set_username(&self.user);
        }
        // Without a password no AUTH is sent, and the session would be the default user's.
        if !self.user.is_empty() || !self.password.is_empty() {
            info = info.set_password(self.password);
        }
        info
    }
}

#[derive(Clone, Copy)]
enum Scheme {
    Servers,
    Sentinels,
    Unix,
}

impl Location {
    pub(super) fn parse(text: &str) -> Result<Self, ConfigError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let (scheme, mut wants_tls) = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => (Scheme::Servers, false),
            "rediss" | "valkeys" => (Scheme::Servers, true),
            "redis+sentinel" | "valkey+sentinel" => (Scheme::Sentinels, false),
            "rediss+sentinel" | "valkeys+sentinel" => (Scheme::Sentinels, true),
            "unix" | "redis+unix" | "valkey+unix" => (Scheme::Unix, false),
            _ => {
                let valid = "a redis://, rediss://, redis+sentinel:// or unix:// URL";
                return Err(malformed(valid));
            }
        };
        let rest = match (rest.strip_prefix("//"), scheme) {
            (Some(rest), _) => rest,
            (None, Scheme::Unix) if rest.starts_with('/') => rest,
            (None, _) => {
                return Err(malformed(
                    "written with // after its scheme, as in redis://",
                ));
            }
        };
        let trusts_anyone = wants_tls && rest.ends_with("#insecure");
        let url = Url::parse(rest, Syntax::Web)?;
        let (hosts, mut database, mut sentinel) = match scheme {
            Scheme::Servers => (hosts(&url, SERVER_PORT)?, url.path, None),
            Scheme::Unix => (vec![socket_path(&url)?], String::new(), None),
            Scheme::Sentinels => {
                let (name, database) = url.path.split_once('/').unwrap_or((&url.path, ""));
                if name.is_empty() {
                    return Err(malformed(
                        "given the primary's name, as in redis+sentinel://s1,s2/mymaster",
                    ));
                }
                let sentinel = SentinelLocation {
                    primary_name: name.to_owned(),
                    ..SentinelLocation::default()
                };
                let hosts = hosts(&url, SENTINEL_PORT)?;
                (hosts, database.to_owned(), Some(sentinel))
            }
        };

        let mut login = Login {
            user: url.user,
            password: url.password,
        };
        let mut version = ProtocolVersion::RESP2;
        // The redis crate reads these three from the query for a socket only, and otherwise from
        // before it. So for a host, an option only fills in for what was left out.
        let is_open = |given: &str| matches!(scheme, Scheme::Unix) || given.is_empty();
        let takes_database = is_open(database.trim_matches('/'));
        let takes_user = is_open(&login.user);
        let takes_password = is_open(&login.password);
        let mut after_password = false;
        for (name, value) in url.query {
            match (name.as_str(), &mut sentinel) {
                ("db", _) if takes_database => database = value,
                ("user" | "username", _) if takes_user => login.user = value,
                ("pass" | "password", _) if takes_password => login.password = value,
                ("db" | "user" | "username" | "pass" | "password", _) => {
                    tracing::warn!("ignoring the option {name}, as the URL gives that already");
                }
                ("protocol", _) => version = protocol(&value)?,
                ("sentinel_user" | "sentinel_username", Some(it)) => it.login.user = value,
                ("sentinel_password", Some(it)) => it.login.password = value,
                ("sentinel_tls", Some(it)) => {
                    let invalid = |_| malformed("given a sentinel_tls of true or false");
                    it.wants_tls = Some(value.parse().map_err(invalid)?);
                }
                _ => {
                    let asked = foreign_options::read(&name, &value, OPTIONS, after_password)?;
                    wants_tls |= asked > Protection::None && !matches!(scheme, Scheme::Unix);
                }
            }
            after_password = name.contains("pass");
        }
        let login = login.into_info().set_protocol(version);
        Ok(Self {
            hosts,
            login: login.set_db(database_number(&database)?),
            wants_tls,
            trusts_anyone,
            sentinel,
        })
    }
}

fn hosts(url: &Url, default_port: u16) -> Result<Vec<Host>, ConfigError> {
    let to_host = |(host, port): &(String, String)| {
        url::address(host, url::port(port, default_port)?).map(Host::from)
    };
    url.hosts.iter().map(to_host).collect()
}

fn socket_path(url: &Url) -> Result<Host, ConfigError> {
    let is_local = |(host, _): &(String, String)| ["", "localhost"].contains(&&**host);
    if url.path.is_empty() || !url.hosts.iter().all(is_local) {
        let valid = "written with three slashes, as in unix:///run/redis.sock";
        return Err(malformed(valid));
    }
    Ok(Host::new(format!("/{}", url.path))?)
}

fn protocol(text: &str) -> Result<ProtocolVersion, ConfigError> {
    match text {
        "2" | "resp2" => Ok(ProtocolVersion::RESP2),
        "3" | "resp3" => Ok(ProtocolVersion::RESP3),
        _ => Err(malformed("given a protocol of resp2 or resp3")),
    }
}

fn database_number(text: &str) -> Result<i64, ConfigError> {
    match text.trim_matches('/') {
        "" => Ok(0),
        digits => (digits.parse::<u32>().map(i64::from))
            .map_err(|_| malformed("given a database that is a number, as in redis://host/2")),
    }
}
