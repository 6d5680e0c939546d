//! What a Redis URL says.

use redis::{ProtocolVersion, RedisConnectionInfo};

use crate::config::ConfigError;
use crate::driver::url::{self, Url, malformed, unknown_option};
use crate::host::Host;

const DEFAULT_PORT: u16 = 6379;

pub(super) struct Location {
    pub(super) hosts: Vec<Host>,
    pub(super) login: RedisConnectionInfo,
    pub(super) wants_tls: bool,
}

impl Location {
    pub(super) fn parse(text: &str) -> Result<Self, ConfigError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let (wants_tls, is_unix) = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => (false, false),
            "rediss" | "valkeys" => (true, false),
            "unix" | "redis+unix" | "valkey+unix" => (false, true),
            _ => return Err(malformed("a redis://, rediss:// or unix:// URL")),
        };
        if rest.ends_with("#insecure") {
            let valid = "left out (give a private root to RedisDriver::tls instead)";
            return Err(ConfigError::setting(
                "#insecure",
                valid,
                format_args!("set"),
            ));
        }
        let url = Url::parse(rest)?;
        let (mut user, mut password) = (url.user, url.password);
        let (hosts, mut database) = if is_unix {
            if url.path.is_empty()
                || url
                    .hosts
                    .iter()
                    .any(|(host, _)| !["", "localhost"].contains(&&**host))
            {
                return Err(malformed(
                    "written with three slashes, as in unix:///run/redis.sock",
                ));
            }
            (vec![Host::new(format!("/{}", url.path))?], String::new())
        } else {
            let hosts = url.hosts.iter().map(|(host, port)| {
                url::address(host, url::port(port, DEFAULT_PORT)?).map(Host::from)
            });
            (hosts.collect::<Result<_, _>>()?, url.path)
        };

        let mut login = RedisConnectionInfo::default();
        let mut after_password = false;
        for (name, value) in url.query {
            match name.as_str() {
                "db" => database = value,
                "user" | "username" => user = value,
                "pass" | "password" => password = value,
                "protocol" => login = login.set_protocol(protocol(&value)?),
                _ => return Err(unknown_option(&name, after_password || value.contains('@'))),
            }
            after_password = name.starts_with("pass");
        }
        login = login.set_db(database_number(&database)?);
        if !user.is_empty() {
            login = login.set_username(&user);
        }
        // Without a password no AUTH is sent, and the session would be the default user's.
        if !user.is_empty() || !password.is_empty() {
            login = login.set_password(password);
        }
        Ok(Self {
            hosts,
            login,
            wants_tls,
        })
    }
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
