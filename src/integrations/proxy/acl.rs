//! The `acl` of Caddy's forwardproxy plugin: an ordered list of rules on destinations.
//!
//! For each address that could be dialled, the first rule that matches it or its name decides.
//! As in the plugin, a name whose first name rule denies it is refused whatever came before.
//! Unlike there, only a rule that names an address or a range opens the guard: whoever runs a
//! name's DNS could otherwise point it at our own network.
//!
//! Block lists run to many thousands of lines, so rules are kept in maps by what they match,
//! each with its position in the list, and the first match is the one with the lowest position.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::guard;
use crate::ConfigError;

const LONGEST_LABEL: usize = 63;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    position: usize,
    allows: bool,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Acl {
    count: usize,
    all: Option<Rule>,
    names: HashMap<Box<str>, Rule>,
    /// Each matches itself and every name under it.
    domains: HashMap<Box<str>, Rule>,
    ranges: HashMap<IpNet, Rule>,
    prefix_lengths: BTreeSet<u8>,
    first_allowed_range: Option<Rule>,
}

/// What the list says of one address.
#[derive(Debug, PartialEq)]
pub(super) enum Verdict {
    Denied,
    /// The guard decides.
    NotDenied,
    /// It may be dialled even if it is not public.
    Exempt,
}

impl Acl {
    /// The number of rules.
    pub(super) fn len(&self) -> usize {
        self.count
    }

    /// Appends a rule for `all`, an address, a range, a name or `*.domain`.
    pub(super) fn add(&mut self, subject: &str, allows: bool) -> Result<(), ConfigError> {
        let position = self.count;
        let rule = Rule { position, allows };
        let lower_case = subject.to_ascii_lowercase();
        if lower_case == "all" {
            self.all.get_or_insert(rule);
        } else if let Some(range) = guard::parse_range(subject) {
            self.ranges.entry(range).or_insert(rule);
            self.prefix_lengths.insert(range.prefix_len());
            self.first_allowed_range = self.first_allowed_range.or(allows.then_some(rule));
        } else {
            let (map, name) = match lower_case.strip_prefix("*.") {
                Some(domain) => (&mut self.domains, domain),
                None => (&mut self.names, lower_case.as_str()),
            };
            let name = name.strip_suffix('.').unwrap_or(name);
            if !is_name(name) {
                return Err(ConfigError::setting("an acl rule", SUBJECTS, subject));
            }
            map.entry(name.into()).or_insert(rule);
        }
        self.count += 1;
        Ok(())
    }

    /// Whether `name`, in lower case, is denied whatever it resolves to.
    pub(super) fn denies_name(&self, name: &str) -> bool {
        let by_name = self.name_rule(name);
        let first = [by_name, self.all, self.first_allowed_range];
        [by_name, first.into_iter().flatten().min()]
            .iter()
            .any(|rule| rule.is_some_and(|rule| !rule.allows))
    }

    /// Judges `ip`, which `name` resolved to if there is one.
    pub(super) fn judge(&self, name: Option<&str>, ip: IpAddr) -> Verdict {
        let ip = ip.to_canonical();
        // An address that leads to a denied one is denied too.
        let by_alias = guard::leads_to(ip).and_then(|alias| self.range_rule(alias));
        let by_range = [self.range_rule(ip), by_alias.filter(|rule| !rule.allows)];
        let by_range = by_range.into_iter().flatten().min();
        let by_name = name.and_then(|name| self.name_rule(name));
        match [by_range, by_name, self.all].into_iter().flatten().min() {
            Some(first) if !first.allows => Verdict::Denied,
            _ if by_range.is_some_and(|rule| rule.allows) => Verdict::Exempt,
            _ => Verdict::NotDenied,
        }
    }

    fn name_rule(&self, name: &str) -> Option<Rule> {
        let name = name.trim_matches('.');
        let domains = std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1));
        let by_domain = domains.filter_map(|domain| self.domains.get(domain));
        by_domain.chain(self.names.get(name)).min().copied()
    }

    fn range_rule(&self, ip: IpAddr) -> Option<Rule> {
        let ranges = self.prefix_lengths.iter();
        let ranges = ranges.filter_map(|&length| IpNet::new(ip, length).ok());
        let rules = ranges.filter_map(|range| self.ranges.get(&range.trunc()));
        rules.min().copied()
    }
}

pub(super) const SUBJECTS: &str = "all, an IP address, a range, a host name or *.domain";

/// Whether `text` is a host name, and not a mistyped address such as `10.0.0`.
pub(super) fn is_name(text: &str) -> bool {
    let is_label = |label: &str| {
        let is_allowed = |b: u8| b.is_ascii_alphanumeric() || b"-_".contains(&b);
        (1..=LONGEST_LABEL).contains(&label.len()) && label.bytes().all(is_allowed)
    };
    text.split('.').all(is_label) && !text.bytes().all(|b| b.is_ascii_digit() || b == b'.')
}

impl fmt::Debug for Acl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rules", self.count)
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    /// `+` allows and `-` denies.
    fn acl(rules: &str) -> Acl {
        let mut acl = Acl::default();
        for rule in rules.split(' ') {
            acl.add(&rule[1..], rule.starts_with('+')).unwrap();
        }
        acl
    }

    #[test]
    fn the_first_rule_that_matches_the_name_or_the_address_decides() {
        for (rules, name, ip, verdict) in [
            ("+*.a.test -all", "a.test", "1.0.0.1", NotDenied),
            ("+*.A.test -all", "x.y.a.test.", "1.0.0.1", NotDenied),
            ("+*.a.test -all", "xa.test", "1.0.0.1", Denied),
            ("+a.test -all", "x.a.test", "1.0.0.1", Denied),
            ("-1.0.0.0/8 +a.test", "a.test", "1.0.0.1", Denied),
            ("+a.test -1.0.0.0/8", "a.test", "1.0.0.1", NotDenied),
            ("+10.0.0.1 -10.0.0.0/8", "a.test", "10.0.0.1", Exempt),
            ("-10.0.0.0/8 +10.0.0.1", "a.test", "10.0.0.1", Denied),
            ("-all +10.0.0.1", "a.test", "10.0.0.1", Denied),
            ("+a.test +10.0.0.0/8", "a.test", "10.0.0.1", Exempt),
            ("+all", "a.test", "10.0.0.1", NotDenied),
        ] {
            let judged = acl(rules).judge(Some(name), ip.parse().unwrap());
            assert_eq!(judged, verdict, "{rules}: {name}");
        }
    }

    #[test]
    fn a_denied_address_is_denied_in_its_other_forms() {
        let acl = acl("-1.2.3.4 -127.0.0.0/8 -::1 +0.0.0.0/0 +::/0");
        for ip in "::ffff:1.2.3.4 64:ff9b::1.2.3.4 2002:102:304::1 0.0.0.0 ::".split(' ') {
            assert_eq!(acl.judge(None, ip.parse().unwrap()), Denied, "{ip}");
        }
    }

    #[test]
    fn a_name_is_refused_unresolved_only_if_no_address_could_pass() {
        assert!(acl("+a.test -all").denies_name("b.test"));
        assert!(acl("+all -b.test").denies_name("b.test."));
        assert!(!acl("+a.test -all").denies_name("a.test"));
        assert!(!acl("+10.0.0.0/8 -all").denies_name("b.test"));
    }

    #[test]
    fn a_subject_that_would_never_match_is_refused() {
        for subject in "* a.*.test 10.0.0 10.0.0.0/33 a.test:80 http://a.test a..test é".split(' ')
        {
            assert!(Acl::default().add(subject, false).is_err(), "{subject}");
        }
    }
}
