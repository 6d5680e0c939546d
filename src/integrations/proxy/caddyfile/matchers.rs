//! Works out which requests a matcher selects.
//!
//! Two kinds are understood. A matcher on the client's address becomes a set of clients. One
//! that needs a particular path, or the site's own name, selects a part of the website beside
//! the proxy. Any other is refused where it could decide who reaches the proxy.

use std::cell::Cell;

use super::Context;
use super::error::{CaddyfileError, Line, Mistake};
use super::site::Site;
use super::tree::{DEEPEST_BLOCK, Directive, same_name};
use crate::ConfigError;
use crate::integrations::proxy::clients::Clients;
use crate::integrations::proxy::guard::parse_range;

/// A matcher is counted again at each use.
const MAX_WORDS: usize = 100_000;
/// What Caddy means by `private_ranges`.
const PRIVATE_RANGES: &str = "192.168.0.0/16 172.16.0.0/12 10.0.0.0/8 127.0.0.0/8 fd00::/8 ::1";
pub(super) const ONLY_ADDRESSES: &str =
    "only remote_ip, client_ip and not can select the proxy's clients";

pub(super) enum Selection {
    Clients(Clients),
    Website,
}

pub(super) struct Matchers<'a> {
    site: &'a Site,
    trusts_proxies: bool,
    context: &'a Context<'a>,
    words_read: Cell<usize>,
}

/// One test in a matcher. It may share its line with the matcher's name, or with a `not`.
#[derive(Clone, Copy)]
struct Test<'a> {
    words: &'a [String],
    block: &'a [Directive],
    line: &'a Line,
}

impl<'a> Test<'a> {
    fn of(directive: &'a Directive) -> Self {
        Self {
            words: &directive.words,
            block: directive.children(),
            line: &directive.line,
        }
    }

    fn is(&self, name: &str) -> bool {
        (self.words.first()).is_some_and(|first| same_name(first, name))
    }

    fn arguments(&self) -> &'a [String] {
        self.words.get(1..).unwrap_or_default()
    }

    /// The tests that follow a matcher's name or a `not`, all of which must pass.
    fn inner(&self) -> Vec<Self> {
        match self.arguments() {
            [] => self.block.iter().map(Self::of).collect(),
            words => vec![Self { words, ..*self }],
        }
    }

    fn unenforced(&self, advice: &'static str) -> CaddyfileError {
        let name = "this matcher".to_owned();
        Mistake::Unenforced { name, advice }.at(self.line)
    }
}

impl<'a> Matchers<'a> {
    pub(super) fn new(site: &'a Site, trusts_proxies: bool, context: &'a Context<'a>) -> Self {
        Self {
            site,
            trusts_proxies,
            context,
            words_read: Cell::new(0),
        }
    }

    /// Whether a path matcher leaves some paths out. In Caddy 1, a path is a prefix.
    pub(super) fn is_narrow_path(&self, path: &str) -> bool {
        let is_exact = !self.site.is_caddy1 && path == "/";
        (is_exact || path.contains(|c| c != '/' && c != '*')) && !path.contains('{')
    }

    /// What the definition `@name ...` selects.
    pub(super) fn read(&self, definition: &Directive) -> Result<Selection, CaddyfileError> {
        let whole = Test::of(definition);
        let tests = whole.inner();
        tests.iter().try_for_each(|test| self.count(test))?;
        // Tests of one kind are alternatives, so each of them has to be narrow.
        let needs = |kind, is_narrow: &dyn Fn(&String) -> bool| {
            let of_kind = tests.iter().filter(|test| test.is(kind));
            let mut values = of_kind.flat_map(|test| test.arguments()).peekable();
            values.peek().is_some() && values.all(is_narrow)
        };
        let is_own_name = |name: &String| {
            let name = super::values::expand(name, self.context.environment);
            let mut own = self.site.addresses.iter();
            name.is_ok_and(|name| own.any(|address| address.host.eq_ignore_ascii_case(&name)))
        };
        if needs("path", &|path| self.is_narrow_path(path)) || needs("host", &is_own_name) {
            return Ok(Selection::Website);
        }
        self.clients(whole, 0).map(Selection::Clients)
    }

    fn count(&self, test: &Test<'_>) -> Result<(), CaddyfileError> {
        (self.words_read).set(self.words_read.get() + test.words.len().max(1));
        if self.words_read.get() > MAX_WORDS {
            Err(Mistake::limit("the words of matchers", MAX_WORDS).at(test.line))
        } else {
            Ok(())
        }
    }

    /// The clients that pass all of the tests inside `outer`.
    fn clients(&self, outer: Test<'_>, depth: usize) -> Result<Clients, CaddyfileError> {
        let tests = outer.inner();
        if depth == DEEPEST_BLOCK {
            return Err(Mistake::TooDeep.at(outer.line));
        }
        if tests.is_empty() {
            return Err(outer.unenforced("it has nothing to match; give it a remote_ip"));
        }
        // Caddy merges the lines of one kind into one list of ranges.
        let (mut remote, mut client) = (Vec::new(), Vec::new());
        let mut excluded = Vec::new();
        for test in tests {
            if depth > 0 {
                self.count(&test)?;
            }
            if test.is("not") {
                excluded.push(self.clients(test, depth + 1)?);
            } else if test.is("remote_ip") {
                remote.extend(self.ranges(test)?);
            } else if test.is("client_ip") && !self.trusts_proxies {
                client.extend(self.ranges(test)?);
            } else if test.is("client_ip") {
                return Err(test.unenforced("trusted_proxies is not supported, so use remote_ip"));
            } else {
                return Err(test.unenforced(ONLY_ADDRESSES));
            }
        }
        let lists = [remote, client].into_iter().filter(|list| !list.is_empty());
        let not_excluded = Clients::union(&excluded).complement();
        Ok(lists.fold(not_excluded, |set, list| {
            set.and(&Clients::in_ranges(&list))
        }))
    }

    fn ranges(&self, test: Test<'_>) -> Result<Vec<ipnet::IpNet>, CaddyfileError> {
        let words = self.context.expand(test.arguments(), test.line)?.join(" ");
        let words = words.replace("private_ranges", PRIVATE_RANGES);
        if words.trim().is_empty() || !test.block.is_empty() {
            let (name, takes) = ("this matcher", "one or more IP addresses or ranges");
            return Err(Mistake::Usage { name, takes }.at(test.line));
        }
        let valid = "an IP address, a range such as 10.0.0.0/8, or private_ranges";
        let invalid = |word| Mistake::from(ConfigError::setting("a client", valid, word));
        let ranges = words.split_whitespace();
        let ranges =
            ranges.map(|word| parse_range(word).ok_or_else(|| invalid(word).at(test.line)));
        ranges.collect()
    }
}
