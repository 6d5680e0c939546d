//! Reading DNS names, and the order in which search domains are tried.

use hickory_resolver::proto::rr::Name;

use crate::values::address::Address;
use crate::values::config::ConfigError;

pub(super) fn parse(setting: &'static str, text: &str) -> Result<Name, ConfigError> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    let is_label = |label: &str| !label.is_empty() && label != "_";
    let mut labels = text.strip_suffix('.').unwrap_or(text).split('.');
    let name = (text.chars().all(is_plain) && labels.all(is_label))
        .then(|| Name::from_str_relaxed(text).ok())
        .flatten();
    name.ok_or_else(|| {
        let valid = "a DNS name with no port, as in _db._tcp.example.com";
        ConfigError::setting(setting, valid, shown(text))
    })
}

/// Text given as a name, cut short if it may be a connection string with a password.
pub(super) fn shown(text: &str) -> String {
    match text.split_once([':', '@', '=']) {
        Some((start, rest)) if rest.parse::<u16>().is_err() => format!("{start}..."),
        _ => text.to_owned(),
    }
}

/// Reads `name:port`. Unlike an [`Address`], the name keeps its final dot.
pub(super) fn parse_with_port(text: &str) -> Result<(Name, u16), ConfigError> {
    match (text.parse::<Address>()?.port(), text.rsplit_once(':')) {
        (Some(port), Some((name, _))) => Ok((parse("name", name)?, port)),
        _ => Err(ConfigError::setting("name", "a DNS name and a port", text)),
    }
}

/// The `proto` of `_service._proto.name`.
pub(super) fn protocol(srv_name: &str) -> Option<&str> {
    srv_name.split('.').nth(1)?.strip_prefix('_')
}

/// The `name` of `_service._proto.name`.
pub(super) fn domain_of(srv_name: &Name) -> Name {
    let labels = srv_name.iter().skip_while(|label| label.starts_with(b"_"));
    let mut domain = srv_name.trim_to(labels.count());
    domain.set_fqdn(srv_name.is_fqdn());
    domain
}

/// A name as a certificate or a message has it: in lower case, with no final dot.
pub(super) fn plain(name: &Name) -> String {
    let text = name.to_ascii().to_ascii_lowercase();
    text.strip_suffix('.').unwrap_or(&text).to_owned()
}

/// The full names to try for `name`, by the rule of resolv.conf: one with at least `ndots`
/// dots is first tried as it is, and any other last.
pub(super) fn candidates(name: &Name, domains: &[Name], ndots: usize) -> Vec<Name> {
    let mut as_it_is = name.clone();
    as_it_is.set_fqdn(true);
    if name.is_fqdn() || as_it_is.is_localhost() {
        return vec![as_it_is];
    }
    let under = |domain| name.clone().append_domain(domain).ok();
    let mut names: Vec<Name> = domains.iter().filter_map(under).collect();
    let is_first = name.iter().count() > ndots;
    names.insert(if is_first { 0 } else { names.len() }, as_it_is);
    names
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tried(name: &str, ndots: usize) -> Vec<String> {
        let domains = ["prod.test", "test"].map(|domain| parse("domain", domain).unwrap());
        let names = candidates(&parse("name", name).unwrap(), &domains, ndots);
        names.iter().map(plain).collect()
    }

    #[test]
    fn search_domains_come_first_only_for_names_with_few_dots() {
        assert_eq!(tried("db", 1), ["db.prod.test", "db.test", "db"]);
        assert_eq!(
            tried("db.eu", 1),
            ["db.eu", "db.eu.prod.test", "db.eu.test"]
        );
        assert_eq!(
            tried("db.eu", 5),
            ["db.eu.prod.test", "db.eu.test", "db.eu"]
        );
        assert_eq!(tried("db.", 5), ["db"]);
        assert_eq!(tried("localhost", 5), ["localhost"]);
    }
}
