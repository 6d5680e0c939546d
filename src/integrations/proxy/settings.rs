//! The proxy's settings as plain data, and the checks that the builder and the parser share.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use http::uri::PathAndQuery;
use ipnet::IpNet;

use super::acl::{Acl, is_name};
use super::clients::Clients;
use super::listen::Listen;
use crate::{Address, ConfigError};

pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 60 * 60);
pub(super) const SHORTEST_WAIT: Duration = Duration::from_millis(1);
pub(super) const DEFAULT_PAC_PATH: &str = "/proxy.pac";

/// Text that `Debug` does not show.
#[derive(Clone, PartialEq)]
pub(super) struct Secret(pub(super) String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Settings {
    /// Each is `user:password`.
    pub(super) credentials: Vec<Secret>,
    pub(super) ports: Option<Vec<u16>>,
    pub(super) hide_ip: bool,
    pub(super) hide_via: bool,
    pub(super) probe_resistance: bool,
    pub(super) secret_name: Option<Secret>,
    pub(super) pac_path: Option<Secret>,
    pub(super) response_timeout: Option<Duration>,
    pub(super) dial_timeout: Duration,
    pub(super) allowed: Vec<IpNet>,
    pub(super) acl: Acl,
    /// Names that plain requests are not passed on to, in lower case. `*` stands for one label.
    pub(super) own_hosts: Vec<String>,
    pub(super) clients: Clients,
    pub(super) listen: Listen,
    pub(super) source_addresses: Vec<IpAddr>,
    pub(super) policy_name: String,
    pub(super) allow_anyone: bool,
    pub(super) header_timeout: Duration,
    pub(super) idle_timeout: Duration,
    pub(super) close_deadline: Duration,
    pub(super) max_conns: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            credentials: Vec::new(),
            ports: None,
            hide_ip: false,
            hide_via: false,
            probe_resistance: false,
            secret_name: None,
            pac_path: None,
            response_timeout: None,
            dial_timeout: Duration::from_secs(20),
            allowed: Vec::new(),
            acl: Acl::default(),
            own_hosts: Vec::new(),
            clients: Clients::everyone(),
            listen: Listen::default(),
            source_addresses: Vec::new(),
            policy_name: "random".to_owned(),
            allow_anyone: false,
            header_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(600),
            close_deadline: Duration::from_secs(30),
            max_conns: 4096,
        }
    }
}

impl Settings {
    /// Whether the proxy may listen on `ip`, or serve a client there.
    pub(super) fn is_reachable_from(&self, ip: IpAddr) -> bool {
        self.allow_anyone || !self.credentials.is_empty() || ip.to_canonical().is_loopback()
    }

    pub(super) fn add_credentials(
        &mut self,
        user: &str,
        password: &str,
    ) -> Result<(), ConfigError> {
        let joined = format!("{user}:{password}");
        let (valid, given) = if user.is_empty() {
            ("a user name and a password", "an empty name")
        } else if user.contains(':') {
            ("a user name without a colon", "a name that has one")
        } else if joined.contains(|c: char| c.is_control() && c != '\t') {
            ("printable text", "text with a line break or control code")
        } else {
            self.credentials.push(Secret(joined));
            return Ok(());
        };
        Err(refused("basicauth", valid, given))
    }

    pub(super) fn set_secret_name(&mut self, name: &str) -> Result<(), ConfigError> {
        let address = format!("{name}:80").parse::<Address>();
        let Some(host) = address.as_ref().ok().and_then(Address::host) else {
            let valid = "a bare ASCII host name, as in hidden.localhost";
            return Err(refused("probe_resistance", valid, "a URL or other text"));
        };
        self.secret_name = Some(Secret(host.to_owned()));
        Ok(())
    }

    pub(super) fn set_pac_path(&mut self, path: &str) -> Result<(), ConfigError> {
        let path = match path {
            "" => DEFAULT_PAC_PATH.to_owned(),
            _ if path.starts_with('/') => path.to_owned(),
            _ => format!("/{path}"),
        };
        let is_path = PathAndQuery::try_from(path.as_str()).is_ok_and(|read| read.path() == path);
        if !is_path || !path.is_ascii() || path.contains("://") {
            let valid = "a percent-encoded path, as in /proxy.pac";
            return Err(refused("serve_pac", valid, "a URL or other text"));
        }
        self.pac_path = Some(Secret(path));
        Ok(())
    }

    pub(super) fn add_allowed(&mut self, range: &str) -> Result<(), ConfigError> {
        let valid = "an IP address or a range, as in 10.0.0.0/8";
        let net = super::guard::parse_range(range);
        self.allowed
            .push(net.ok_or_else(|| ConfigError::setting("allow", valid, range))?);
        Ok(())
    }

    pub(super) fn add_own_host(&mut self, name: &str) -> Result<(), ConfigError> {
        let host = match name.parse::<IpAddr>() {
            Ok(ip) => ip.to_canonical().to_string(),
            Err(_) if is_name(&name.replace('*', "x")) => name.to_ascii_lowercase(),
            Err(_) => return Err(ConfigError::setting("hosts", "host names", name)),
        };
        self.own_hosts.push(host);
        Ok(())
    }

    pub(super) fn is_own_host(&self, host: &str) -> bool {
        self.own_hosts.iter().any(|pattern| {
            let mut labels = pattern.split('.').zip(host.split('.'));
            pattern.split('.').count() == host.split('.').count()
                && labels.all(|(wanted, label)| wanted == "*" || wanted == label)
        })
    }

    pub(super) fn add_source_address(&mut self, ip: IpAddr) -> Result<(), ConfigError> {
        let ip = ip.to_canonical();
        let valid = if ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()) {
            "a unicast address of this machine"
        } else if self.source_addresses.contains(&ip) {
            "one that is not listed already"
        } else {
            self.source_addresses.push(ip);
            return Ok(());
        };
        Err(ConfigError::setting("a source address", valid, ip))
    }

    /// Checks what no single setter can.
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        if self.probe_resistance && self.credentials.is_empty() {
            return Err(refused("probe_resistance", "used with basicauth", "alone"));
        }
        if let Some(ports) = self
            .ports
            .as_ref()
            .filter(|p| p.is_empty() || p.contains(&0))
        {
            let valid = "one or more numbers from 1 to 65535";
            return Err(ConfigError::setting("ports", valid, ports));
        }
        if !(1..=1_000_000).contains(&self.max_conns) {
            let valid = "from 1 to 1000000";
            return Err(ConfigError::setting("max_conns", valid, self.max_conns));
        }
        let waits = [
            ("response_timeout", self.response_timeout),
            ("dial_timeout", Some(self.dial_timeout)),
            ("header_timeout", Some(self.header_timeout)),
            ("idle_timeout", Some(self.idle_timeout)),
            (
                "close_deadline",
                Some(self.close_deadline.max(SHORTEST_WAIT)),
            ),
        ];
        for (setting, wait) in waits {
            if let Some(wait) = wait.filter(|w| !(SHORTEST_WAIT..=LONGEST_WAIT).contains(w)) {
                return Err(ConfigError::setting(setting, "from 1ms to 365 days", wait));
            }
        }
        Ok(())
    }
}

/// An error that describes the value given, where showing it could reveal a secret.
pub(super) fn refused(setting: &'static str, valid: &str, given: &str) -> ConfigError {
    ConfigError::setting(setting, valid, format_args!("{given}"))
}

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn list<T: ToString>(items: &[T], empty: &str) -> String {
            let items: Vec<_> = items.iter().map(T::to_string).collect();
            match items.as_slice() {
                [] => empty.to_owned(),
                _ => items.join(" "),
            }
        }
        let switch = |on| if on { "on" } else { "off" }.to_owned();
        let wait = |wait: Option<Duration>| wait.map_or("none".to_owned(), |w| format!("{w:?}"));
        let probe_resistance = match self.secret_name {
            Some(_) => "on, with a secret name".to_owned(),
            None => switch(self.probe_resistance),
        };
        // With probe resistance, the path is all that keeps the file from giving the proxy away.
        let pac = match &self.pac_path {
            Some(path) if !self.probe_resistance => path.0.clone(),
            path => switch(path.is_some()),
        };
        // Most files have none of these, and a row with no value is left out.
        let unless = |is_unset, value| if is_unset { String::new() } else { value };
        let rows = [
            ("users", self.credentials.len().to_string()),
            ("ports", list(self.ports.as_deref().unwrap_or(&[]), "all")),
            ("hide_ip", switch(self.hide_ip)),
            ("hide_via", switch(self.hide_via)),
            ("probe_resistance", probe_resistance),
            ("serve_pac", pac),
            ("response_timeout", wait(self.response_timeout)),
            ("dial_timeout", wait(Some(self.dial_timeout))),
            ("allow", list(&self.allowed, "public destinations only")),
            (
                "acl",
                unless(self.acl.len() == 0, format!("{:?}", self.acl)),
            ),
            ("hosts", list(&self.own_hosts, "")),
            (
                "clients",
                unless(self.clients.is_everyone(), self.clients.to_string()),
            ),
            ("listen", list(&self.listen.addresses, "")),
            (
                "tls",
                unless(self.listen.https_line.is_none(), "required".to_owned()),
            ),
            ("ips", list(&self.source_addresses, "the system's choice")),
            ("policy", self.policy_name.clone()),
            ("idle_timeout", wait(Some(self.idle_timeout))),
            ("close_deadline", wait(Some(self.close_deadline))),
            ("max_conns", self.max_conns.to_string()),
        ];
        rows.iter()
            .filter(|(_, value)| !value.is_empty())
            .try_for_each(|(name, value)| writeln!(f, "{name:<17}{value}"))
    }
}
