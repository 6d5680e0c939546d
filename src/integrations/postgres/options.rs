//! The options in a libpq connection string or URL, and in the environment behind it.

use std::collections::HashMap;

use super::service_file;
use crate::integrations::url::{Syntax, Url, malformed, unknown_option};
use crate::values::config::ConfigError;

/// Each option of libpq 18, with the variable that stands in for it.
const OPTIONS: &[(&str, Option<&str>, Support)] = &[
    ("application_name", Some("PGAPPNAME"), Full),
    ("channel_binding", Some("PGCHANNELBINDING"), Full),
    (
        "client_encoding",
        Some("PGCLIENTENCODING"),
        Only(&["utf8", "utf-8", "unicode", "auto"]),
    ),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT"), Full),
    ("dbname", Some("PGDATABASE"), Full),
    ("fallback_application_name", None, Full),
    ("gssdelegation", Some("PGGSSDELEGATION"), Only(&["0"])),
    (
        "gssencmode",
        Some("PGGSSENCMODE"),
        Only(&["disable", "prefer"]),
    ),
    ("gsslib", Some("PGGSSLIB"), Moot),
    ("host", Some("PGHOST"), Full),
    ("hostaddr", Some("PGHOSTADDR"), Full),
    ("keepalives", None, Full),
    ("keepalives_count", None, Full),
    ("keepalives_idle", None, Full),
    ("keepalives_interval", None, Full),
    ("krbsrvname", Some("PGKRBSRVNAME"), Moot),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS"), Full),
    ("max_protocol_version", Some("PGMAXPROTOCOLVERSION"), Moot),
    (
        "min_protocol_version",
        Some("PGMINPROTOCOLVERSION"),
        Only(&["3.0"]),
    ),
    ("oauth_client_id", None, REFUSED),
    ("oauth_client_secret", None, REFUSED),
    ("oauth_issuer", None, REFUSED),
    ("oauth_scope", None, REFUSED),
    ("options", Some("PGOPTIONS"), Full),
    ("passfile", Some("PGPASSFILE"), Full),
    ("password", Some("PGPASSWORD"), Full),
    ("port", Some("PGPORT"), Full),
    ("replication", None, Only(&["false", "off", "no", "0"])),
    ("require_auth", Some("PGREQUIREAUTH"), Full),
    ("requirepeer", Some("PGREQUIREPEER"), REFUSED),
    ("requiressl", Some("PGREQUIRESSL"), Full),
    ("scram_client_key", None, REFUSED),
    ("scram_server_key", None, REFUSED),
    ("service", Some("PGSERVICE"), Full),
    (
        "ssl_max_protocol_version",
        Some("PGSSLMAXPROTOCOLVERSION"),
        Full,
    ),
    (
        "ssl_min_protocol_version",
        Some("PGSSLMINPROTOCOLVERSION"),
        Full,
    ),
    ("sslcert", Some("PGSSLCERT"), Full),
    (
        "sslcertmode",
        Some("PGSSLCERTMODE"),
        Only(&["allow", "disable"]),
    ),
    ("sslcompression", Some("PGSSLCOMPRESSION"), Moot),
    ("sslcrl", Some("PGSSLCRL"), Full),
    ("sslcrldir", Some("PGSSLCRLDIR"), Full),
    ("sslkey", Some("PGSSLKEY"), Full),
    ("sslkeylogfile", None, REFUSED),
    ("sslmode", Some("PGSSLMODE"), Full),
    ("sslnegotiation", Some("PGSSLNEGOTIATION"), Full),
    ("sslpassword", None, Full),
    ("sslrootcert", Some("PGSSLROOTCERT"), Full),
    ("sslsni", Some("PGSSLSNI"), Full),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS"), Full),
    ("tcp_user_timeout", None, Full),
    ("user", Some("PGUSER"), Full),
];

enum Support {
    Full,
    /// Whatever its value, nothing that this driver does would break it.
    Moot,
    Only(&'static [&'static str]),
}

use Support::{Full, Moot, Only};

const REFUSED: Support = Only(&[]);

/// Not `Debug`, since it holds the password.
#[derive(Default)]
pub(super) struct Options(HashMap<&'static str, String>);

impl Options {
    pub(super) fn parse(
        text: &str,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, ConfigError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        if text.contains('\0') {
            return Err(malformed("free of NUL characters"));
        }
        let mut options = Self::default();
        let schemes = ["postgresql://", "postgres://"];
        match schemes.iter().find_map(|scheme| text.strip_prefix(scheme)) {
            Some(rest) => options.read_url(Url::parse(rest, Syntax::Libpq)?)?,
            None => options.read_pairs(text)?,
        }
        let service = options.get("service").map(str::to_owned);
        if let Some(service) =
            service.or_else(|| variable("PGSERVICE").filter(|name| !name.is_empty()))
        {
            let known = |name: &str| {
                OPTIONS
                    .iter()
                    .map(|(known, ..)| *known)
                    .find(|known| *known == name)
            };
            for (name, value) in service_file::look_up(&service, &variable, known)? {
                options.0.entry(name).or_insert(value);
            }
        }
        for (name, variable_name, support) in OPTIONS {
            if let Some(value) = variable_name.and_then(&variable) {
                options.0.entry(name).or_insert(value);
            }
            if let (Some(value), Only(allowed)) = (options.get(name), support)
                && !allowed.iter().any(|one| one.eq_ignore_ascii_case(value))
            {
                return Err(unsupported(name, *variable_name, allowed));
            }
        }
        Ok(options)
    }

    fn set(&mut self, name: &str, value: String, may_be_secret: bool) -> Result<(), ConfigError> {
        // tokio-postgres has a name of its own for this one.
        let name = match name {
            "keepalives_retries" => "keepalives_count",
            name => name,
        };
        let known = OPTIONS.iter().find(|(known, ..)| *known == name);
        let (name, ..) = known.ok_or_else(|| unknown_option(name, may_be_secret))?;
        // The old spelling takes its place among the settings of sslmode: the last one wins.
        if *name == "requiressl" {
            let mode = if value.starts_with('1') {
                "require"
            } else {
                "prefer"
            };
            self.0.insert("sslmode", mode.to_owned());
        } else if self.0.insert(name, value).is_some()
            && matches!(*name, "host" | "hostaddr" | "port")
        {
            // tokio-postgres keeps them all, so a string written for it would lose hosts.
            tracing::warn!(
                "the connection string gives {name} more than once, and only the last counts, as \
                 in libpq; to use them all, write one list, as in {name}=first,second"
            );
        }
        Ok(())
    }

    fn read_url(&mut self, url: Url) -> Result<(), ConfigError> {
        let (hosts, ports): (Vec<_>, Vec<_>) = url.hosts.into_iter().unzip();
        let parts = [
            ("user", url.user),
            ("password", url.password),
            ("host", hosts.join(",")),
            ("port", ports.join(",")),
            ("dbname", url.path),
        ];
        self.0
            .extend(parts.into_iter().filter(|(_, value)| !value.is_empty()));
        let mut after_password = false;
        for (name, value) in url.query {
            if name == "ssl" && value == "true" {
                self.0.insert("sslmode", "require".to_owned());
            } else {
                let may_be_secret = after_password || value.contains('@');
                self.set(&name, value, may_be_secret)?;
            }
            after_password = name.ends_with("password");
        }
        Ok(())
    }

    fn read_pairs(&mut self, mut text: &str) -> Result<(), ConfigError> {
        let mut after_bare_password = false;
        while !text.is_empty() {
            let pair = text
                .split_once('=')
                .map(|(name, rest)| (name.trim_end(), rest.trim_start()));
            let is_name = |name: &str| !name.contains([' ', ':', '/']);
            let (name, rest) = pair.filter(|(name, _)| is_name(name)).ok_or_else(|| {
                malformed("a postgresql:// URL, or name=value pairs with spaces only in 'quotes'")
            })?;
            let (value, remainder) = read_value(rest)?;
            self.set(name, value, after_bare_password)?;
            after_bare_password = name.ends_with("password") && !rest.starts_with('\'');
            text = remainder.trim_start();
        }
        Ok(())
    }

    /// An option's value, unless it is missing or empty.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
    }

    /// What the option's value stands for among `choices`.
    pub(super) fn choice<T: Copy>(
        &self,
        name: &'static str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, ConfigError> {
        let Some(value) = self.get(name) else {
            return Ok(None);
        };
        match choices.iter().find(|(word, _)| *word == value) {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
                Err(bad_value(
                    name,
                    &format!("one of {}", words.join(", ")),
                    value,
                ))
            }
        }
    }

    pub(super) fn integer(&self, name: &'static str) -> Result<Option<i32>, ConfigError> {
        let parse = |value: &str| {
            let parsed = value.trim().parse();
            parsed.map_err(|_| bad_value(name, "a whole number", value))
        };
        self.get(name).map(parse).transpose()
    }

    /// A number, unless it is zero or less, which asks for the default.
    pub(super) fn positive(&self, name: &'static str) -> Result<Option<u32>, ConfigError> {
        let number = self.integer(name)?.filter(|number| *number > 0);
        Ok(number.map(i32::unsigned_abs))
    }
}

/// Takes one value, quoted or not, from the front of `text`.
fn read_value(text: &str) -> Result<(String, &str), ConfigError> {
    let quoted = text.starts_with('\'');
    let mut chars = text[usize::from(quoted)..].chars();
    let mut value = String::new();
    loop {
        match chars.next() {
            None if quoted => return Err(malformed("written with each opening ' closed")),
            None => break,
            Some('\\') => value.extend(chars.next()),
            Some('\'') if quoted => break,
            Some(space) if !quoted && space.is_ascii_whitespace() => break,
            Some(other) => value.push(other),
        }
    }
    Ok((value, chars.as_str()))
}

pub(super) fn bad_value(name: &'static str, valid: &str, value: &str) -> ConfigError {
    // In "sslmode= password=x" the password is the value of sslmode.
    if value.contains(['=', '@']) {
        return ConfigError::setting(name, valid, format_args!("what follows it"));
    }
    ConfigError::setting(name, valid, value)
}

fn unsupported(name: &'static str, variable: Option<&str>, allowed: &[&str]) -> ConfigError {
    let mut valid = "left out".to_owned();
    valid.extend(variable.map(|variable| format!(" (and {variable} unset)")));
    valid.extend(allowed.iter().map(|value| format!(" or {value}")));
    ConfigError::setting(
        name,
        valid,
        format_args!("as given, which is not supported"),
    )
}
